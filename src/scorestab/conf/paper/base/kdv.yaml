# What the configs in paper/ and score/ build on. It is stated, so that they follow no defaults.
extends: ../../kdv.yaml

data:
  train: 64

model:
  network: {channels: [16, 24, 32]}
  dsm: {steps: 500}
  finetune: {steps: 3000, interval: 40, unroll: [1, 3]}

search: {until: 2, samples: 4, interval: [20, 40, 100], trials: 20, order: [2, 8]}
