# What the configs in paper/ and score/ build on. It is stated, so that they follow no defaults.
extends: ../../advection_two_box.yaml

data:
  train: 256

model:
  network: {channels: [8, 16, 16]}
  dsm:
    steps: 2000
    after: [Clamp, {class_path: Projection, init_args: {invariants: [mass], iterations: 1}}]
  finetune: {steps: 2000, epochs: 4, unroll: [1, 8], start_noise: [1e-4, 5e-2]}

search: {interval: [4, 8, 16, 32], samples: 8, trials: 25}
