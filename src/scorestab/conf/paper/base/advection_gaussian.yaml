# What the configs in paper/ and score/ build on. It is stated, so that they follow no defaults.
extends: ../../advection_gaussian.yaml

data:
  train: 64

model:
  network: {channels: [8, 8, 16]}
  finetune: {steps: 1200, epochs: 4, interval: 16, unroll: [1, 6], after: []}

search: {interval: [4, 8, 16, 32], samples: 8, trials: 25}
