# The paper's advection of PDEBench's waves by score matching alone, with its projection of mass
# and energy.
extends: ../advection.yaml
data: {train: 1024}

model:
  network: {channels: [16, 24, 32], patch: 4}
  scale: 1
  dsm: {steps: 3000, noise: [0.05, 0.05], spread: 7}
  finetune: {steps: 0, before: []}

search: {sigma: [0.05], gain: [0.5, 0.75, 1], interval: [1, 2, 5, 10, 20]}
