# Kuramoto–Sivashinsky by forward Euler on central differences, at three times its stable step.
problem:
  equation: KuramotoSivashinsky
  grid: {points: 128, length: 64}
  dt: 0.025
integrator: FTCS

data:
  initial: {class_path: RandomModes, init_args: {highest: 10, amplitude: 2}}
  reference: {integrator: ETDRK4, dt: 0.03125}
  warmup: 100
  check_until: 40
  times: [20, 50, 150]
  train: 256
  validation: 32
  test: 256  # a few runs in a hundred settle into a steady pattern, which sways the spectrum

model:
  network: {channels: [16, 24], previous: false}
  dsm: {steps: 500}
  finetune:
    steps: 3000
    batch: 16
    interval: 10
    unroll: [1, 4]
    before: [Hyperviscosity]
    after: [{class_path: Projection, init_args: {iterations: 1}}]
    train_projection: true

search:
  until: 40
  cutoff: [0.4, 0.45, 0.5, 0.55, 0.6, 0.65, 0.7, 0.8]
  order: [4, 8, 16, 32]
  trials: 30

compare:
  long_run: 8  # to t = 1200, over 100 Lyapunov times of about 11
  stationary: true
  long_reference: {integrator: ETDRK4, dt: 0.125}
  metrics: [EnergyRatio]
  methods:
    semi_implicit: {integrator: SemiImplicitEuler}
    classical_best: {integrator: ETDRK4, dt: 0.0625}
