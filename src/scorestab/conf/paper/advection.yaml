# The published network widths, training and correction. Sized for a GPU; never trained in full.
extends: ../advection.yaml
model:
  network: {channels: [32, 64, 128, 256, 512]}
  optimizer: adam
  scale: 1
  dsm:
    steps: 9668
    epochs: 10
    batch: 512
    lr: 2e-4
    schedule: cosine
    noise: [0.02, 0.8]
    after: [Projection]
  finetune: {steps: 0}
search: {sigma: [0.05], eta: [0.003], interval: [10]}
