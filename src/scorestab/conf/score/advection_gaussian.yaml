# The paper's Gaussian by score matching alone, with no projection.
extends: ../paper/base/advection_gaussian.yaml
data:
  initial: {class_path: Gaussian, init_args: {centre: [0, 1], width: 0.05, amplitude: 1}}

model:
  network: {channels: [16, 24, 32], patch: 4}
  scale: 1
  dsm: {steps: 4000, noise: [0.05, 0.15]}
  finetune: {steps: 0}

search: {sigma: [0.05, 0.07, 0.1], gain: [0.85, 1, 1.15], interval: [8, 16, 32, 64]}
