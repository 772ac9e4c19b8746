# The paper's advection of PDEBench's waves by score matching alone, with its projection of mass
# and energy.
extends: ../advection.yaml
data: {train: 1024}

model:
  network: {channels: [16, 16, 24, 24], patch: 4}
  scale: 1
  dsm: {steps: 3000, noise: [0.03, 0.5]}
  finetune: {steps: 0, before: []}

search: {sigma: [0.05, 0.1, 0.2, 0.3, 0.5], gain: [0.3, 1, 1.3], interval: [3, 5, 10, 20], samples: 32}
