# A box, advected by upwinding at a CFL number of 0.5: stable, but its edges smear.
problem:
  equation: Advection
  grid: {points: 256}
  dt: 0.001953125  # 0.5 / 256
integrator: Upwind

data:
  initial: {class_path: Box, init_args: {start: [0, 1], width: [0.15, 0.35]}}
  cases: {paper: Box}
  reference: {integrator: ExactShift, dt: 1}
  times: [1, 2]
  train_until: 0.5

compare:
  methods:
    classical_best: {integrator: ExactShift, dt: 1}
