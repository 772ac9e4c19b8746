# What the configs in paper/ and score/ build on. It is stated, so that they follow no defaults.
extends: ../../burgers.yaml

data:
  # One initial condition in 500 peaks above 2.9. Those blow up, so training draws more.
  train_initial:
    class_path: Mixture
    init_args:
      families: [PDEBench, {class_path: PDEBench, init_args: {peak: [2.4, 3.5]}}]
      weights: [3, 1]
  train: 512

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
