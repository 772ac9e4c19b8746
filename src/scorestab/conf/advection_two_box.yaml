# Two boxes of opposite sign, advected by upwinding at a CFL number of 0.5.
problem:
  equation: Advection
  grid: {points: 256}
  dt: 0.001953125  # 0.5 / 256
integrator: Upwind

data:
  initial: {class_path: TwoBoxes, init_args: {start: [0, 1], width: [0.1, 0.2], gap: [0.05, 0.25]}}
  reference: {integrator: ExactShift, dt: 1}
  times: [1, 2]
  train_until: 0.5

compare:
  methods:
    classical_best: {integrator: ExactShift, dt: 1}
