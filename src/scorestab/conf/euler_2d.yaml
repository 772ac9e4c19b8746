# Shocks, contacts and shear layers in a box of gas, by MUSCL with the MC limiter and HLLC.
problem:
  equation: Euler
  grid: {points: [64, 64], boundary: wall}
  dt: 0.046875  # 3 / 64. The solver takes about four steps of its own in each
integrator: FiniteVolume
calls: 30000

data:
  initial: {class_path: EulerRegions, init_args: {density_ratio: 12, pressure_ratio: 1000}}
  reference: {integrator: FiniteVolume, points: [384, 384]}
  times: [0.375]
  train_points: [32, 32]
  train_until: 0.5625
  train: 320
  validation: 12
  test: 16
  tolerance: 0.05  # the reference chooses its own steps, so a shorter dt only moves its shocks
  check_until: 0.1

model:
  network: {kind: local, channels: [32, 32], kernel: 3, previous: true, keeps_still: true}
  dsm: {steps: 50, batch: 8, noise: [0.003, 0.05]}
  finetune: {steps: 14000, epochs: 3, batch: 4, lr: 6e-3, sigma: 0.01, unroll: [2, 8], norm: 1}

search: {sigma: [0.003, 0.03], gain: [0.3, 1], interval: [1], cutoff: [0.5, 1, 1.5], trials: 4, samples: 4}

compare:
  refine: 8
  methods:
    classical_best: {integrator: FiniteVolume, points: [128, 128]}
