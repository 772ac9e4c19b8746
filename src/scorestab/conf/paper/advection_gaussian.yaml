# The published network widths, training and correction. Sized for a GPU; never trained in full.
extends: base/advection_gaussian.yaml
model:
  network: {channels: [16, 32, 64]}
  optimizer: adam
  scale: 1
  dsm:
    steps: 9766
    epochs: 10
    batch: 512
    lr: 2e-4
    schedule: cosine
    noise: [0.02, 0.8]
    after: []
  finetune: {steps: 0}
search: {sigma: [0.1], eta: [0.003], interval: [5]}
