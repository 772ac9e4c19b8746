# What the configs in paper/ and score/ build on. It is stated, so that they follow no defaults.
extends: ../../nls.yaml

data:
  train: 192

model:
  dsm: {steps: 1000, noise: [0.03, 0.3]}
  finetune: {steps: 2200, epochs: 3, interval: 1, unroll: [1, 6]}

search: {until: 50, samples: 6, sigma: [0.05, 0.1, 0.2], interval: [1, 2, 5]}
