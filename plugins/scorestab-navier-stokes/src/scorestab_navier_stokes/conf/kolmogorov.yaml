# Turbulent Kolmogorov flow on 64² points, where central differences alone blow up.
problem:
  equation: KolmogorovFlow
  grid: {points: [64, 64], length: 6.283185307179586}
  dt: 0.02
integrator: Midpoint

data:
  initial: {class_path: RandomModes, init_args: {highest: 6, amplitude: 15}}
  reference: {integrator: ETDRK4, dt: 0.00667, points: 192, truncate: true}
  warmup: 16
  warmup_scheme: {integrator: ETDRK4, dt: 0.0134, points: 96, truncate: true}
  check_until: 2
  tolerance: 1e-2
  times: [2, 4, 8, 12]
  frame_steps: 5
  train: 18
  validation: 4
  test: 8

model:
  network: {channels: [24, 32], kernel: 3, patch: 2, previous: true, zero_mean: true}
  dsm: {steps: 200, batch: 4}
  finetune:
    steps: 10000
    epochs: 12
    batch: 2
    interval: 10
    unroll: [1, 3]
    before: [{class_path: ExponentialFilter, init_args: {cutoff: 0.8, order: 8, strength: 2, every: 2}}]

search:
  until: 2
  interval: [2, 5, 10]
  cutoff: [0.4, 0.5, 0.6, 0.75, 0.9, 1.0, 1.2]
  trials: 25

compare:
  long_run: 5
  stationary: true
  methods:
    classical_best: {integrator: ETDRK4, dt: 0.02}
    spectral_96: {integrator: ETDRK4, dt: 0.0143, points: 96, truncate: true}
    spectral_112: {integrator: ETDRK4, dt: 0.0125, points: 112, truncate: true}
    spectral_128: {integrator: ETDRK4, dt: 0.0112, points: 128, truncate: true}
