# Cahn–Hilliard in a box, by Eyre's convex splitting at a step where it is stable and far off.
problem:
  equation: CahnHilliard
  grid: {points: [48, 48, 48], length: 48, boundary: wall}
  dt: 4
integrator: StabilisedSplitting
calls: 2400

data:
  initial: {class_path: Noise, init_args: {amplitude: 0.1, mean: [-0.3, 0.3]}}
  reference: {integrator: ForwardEuler, dt: 0.01}
  warmup: 40
  warmup_scheme: {integrator: StabilisedSplitting, dt: 0.25}
  times: [40]
  train_points: [16, 16, 16]
  train_until: 60
  train: 128
  validation: 2
  test: 4
  tolerance: 0.01
  check_until: 8

model:
  network: {channels: [32, 32], kernel: 3, patch: 2, previous: true}
  dsm: {steps: 20, batch: 2, noise: [0.003, 0.05]}
  finetune: {steps: 4000, epochs: 1, batch: 2, lr: 6e-3, interval: 1, sigma: 0.01, unroll: [2, 10], early: 2, before: [], after: []}

search: {sigma: [0.003, 0.03], gain: [0.3, 1], interval: [1], cutoff: [0.5, 1, 1.5], order: [4], trials: 4, samples: 1}

compare:
  refine: 16
  methods:
    classical_best: {integrator: ForwardEuler, dt: 0.01}
