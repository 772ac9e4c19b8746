# The paper's two boxes by score matching alone, with its clamp and its projection of mass.
extends: ../paper/base/advection_two_box.yaml
model:
  network: {channels: [24, 32], patch: 2}
  scale: 1
  dsm: {steps: 8000, batch: 8, noise: [0.1, 0.5]}
  finetune: {steps: 0}

search: {sigma: [0.1, 0.13, 0.17], gain: [1, 1.15, 1.3], interval: [4, 8], repeats: [1, 2, 3]}
