# The FiPy script in spinodal.py, at a step where it is stable but 44% wrong. It needs FiPy.
problem:
  equation: CahnHilliard
  grid: {points: [48, 48], length: 48, boundary: wall}
  dt: 8
  precision: float64
integrator:
  class_path: Function
  init_args: {factory: spinodal.make_step}
calls: 6000

data:
  initial: {class_path: Noise, init_args: {amplitude: 0.1, mean: [-0.3, 0.3]}}
  reference: {integrator: ForwardEuler, dt: 0.02}
  warmup: 40
  times: [80]
  train_points: [32, 32]
  train_until: 160
  train: 256
  validation: 6
  test: 16
  tolerance: 0.01

model:
  network: {kind: local, channels: [32, 32, 32], kernel: 3, patch: 2, previous: true}
  dsm: {steps: 50, batch: 4, noise: [0.003, 0.05]}
  finetune: {steps: 8000, epochs: 2, batch: 6, lr: 6e-3, interval: 1, sigma: 0.01, unroll: [2, 10], early: 2}

search: {sigma: [0.003, 0.03], gain: [0.3, 1], interval: [1], cutoff: [0.5, 1, 1.5], trials: 4, samples: 2}

compare:
  refine: 64
  methods:
    classical_best: {integrator: ForwardEuler, dt: 0.02}
