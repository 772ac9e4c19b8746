# As burgers.yaml, but the denoiser also sees the state after its last correction.
extends: burgers.yaml
data: {frame_steps: 1}

model:
  network: {channels: [32, 32], patch: 4, previous: true}
  dsm: {steps: 10000, noise: [0.15, 0.27], spread: 1}
  finetune: {interval: 2}  # how far back the previous state lies in training

search: {sigma: [0.18, 0.2, 0.23, 0.27], gain: [1], interval: [2]}
