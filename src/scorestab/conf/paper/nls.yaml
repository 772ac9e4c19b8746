# The published network widths, training and correction. Sized for a GPU; never trained in full.
extends: base/nls.yaml
model:
  network: {channels: [64, 128, 256], points: null}
  optimizer: adam
  scale: 1
  dsm:
    steps: 39063
    epochs: 10
    batch: 64
    lr: 2e-4
    schedule: constant
    noise: [0.02, 0.8]
    after: []
  finetune: {steps: 0}
search: {sigma: [0.05], eta: [0.001], interval: [1]}
