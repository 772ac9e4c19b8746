# The published network widths, training and correction. Sized for a GPU; never trained in full.
extends: base/burgers.yaml
model:
  network: {channels: [32, 64, 128, 256], kernel: 5, patch: 1}
  optimizer: adam
  scale: 1
  dsm:
    steps: 1171875
    epochs: 100
    batch: 512
    lr: 2e-4
    schedule: cosine
    noise: [0.02, 0.8]
    after: []
  finetune: {steps: 0}
search: {sigma: [0.1], eta: [0.01], interval: [5]}
