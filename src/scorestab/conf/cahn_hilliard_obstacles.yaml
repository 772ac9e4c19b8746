# Cahn–Hilliard round discs and bars, with a mobility that varies, by a stable and crude step.
problem:
  equation: ObstructedCahnHilliard
  grid: {points: [48, 48], length: 48, boundary: wall}
  dt: 8
  precision: float64
integrator: ConvexSplitting
calls: 10000

data:
  initial: {class_path: Noise, init_args: {amplitude: 0.1, mean: [-0.3, 0.3]}}
  fixed: {fluid: Obstacles, mobility: SmoothField}
  reference: {integrator: ForwardEuler, dt: 0.02}
  warmup: 72
  times: [80]
  train_points: [32, 32]
  train_until: 80
  train: 512
  validation: 6
  test: 16
  tolerance: 0.01

model:
  network: {channels: [32, 32, 32, 32], kernel: 3, patch: 2}
  dsm: {steps: 50, batch: 4, noise: [0.003, 0.05]}
  finetune: {steps: 16000, epochs: 1, batch: 4, lr: 4e-3, interval: 1, sigma: 0.01, unroll: [1, 5], early: 1.5}

search: {sigma: [0.003, 0.03], gain: [0.3, 1], interval: [1], cutoff: [0.5, 1, 1.5], trials: 4, samples: 2}

compare:
  refine: 24
  methods:
    classical_best: {integrator: ForwardEuler, dt: 0.02}
