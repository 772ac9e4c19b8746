# A Gaussian, advected by upwinding at a CFL number of 0.5, which loses 38% of its peak by t = 2.
problem:
  equation: Advection
  grid: {points: 256}
  dt: 0.001953125  # 0.5 / 256
integrator: Upwind

data:
  initial:
    class_path: Gaussian
    init_args: {centre: [0, 1], width: [0.04, 0.06], amplitude: [0.8, 1.2]}
  cases: {paper: Gaussian}
  reference: {integrator: ExactShift, dt: 1}
  times: [1, 2]
  train_until: 0.5

compare:
  methods:
    classical_best: {integrator: ExactShift, dt: 1}
