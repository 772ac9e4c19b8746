# Burgers' equation by FTCS, at a step where that blows up within twenty steps.
problem:
  equation: Burgers
  grid: {points: 256}
  dt: 4e-3
integrator: FTCS

data:
  initial: PDEBench
  # One start in 500 peaks above 2.9. Those are the ones that blow up, so training draws more.
  train_initial:
    class_path: Mixture
    init_args:
      families: [PDEBench, {class_path: PDEBench, init_args: {peak: [2.4, 3.5]}}]
      weights: [3, 1]
  cases:
    pulse: {class_path: Gaussian, init_args: {width: 0.08}}
    sine: Sine
    smooth: {class_path: RandomModes, init_args: {highest: 3, mean: [-0.3, 0.3]}}
  reference: {integrator: ETDRK4, dt: 5e-4, points: 1024}
  times: [0.05, 0.5]
  train: 512
  validation: 64
  test: 100

model:
  network: {channels: [16, 16, 24], kernel: 3, patch: 4}
  dsm: {steps: 500}
  finetune:
    steps: 6000
    epochs: 8
    batch: 16
    lr: 5e-3
    interval: 5
    unroll: [1, 5]
    early: 2
    before: [{class_path: ExponentialFilter, init_args: {cutoff: 0.3, order: 2}}]

search: {samples: 32}

compare:
  methods:
    classical_best: {integrator: ETDRK4, dt: 2e-3}
