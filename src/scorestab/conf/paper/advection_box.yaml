# The published network widths, training and correction. Sized for a GPU; never trained in full.
extends: base/advection_box.yaml
model:
  network: {channels: [32, 64, 128]}
  optimizer: adam
  scale: 1
  dsm:
    steps: 29297
    epochs: 10
    batch: 512
    lr: 2e-4
    schedule: cosine
    noise: [0.02, 0.8]
    after: [{class_path: Clamp, init_args: {lower: 0, upper: 1}}]
  finetune: {steps: 0}
search: {sigma: [0.05], eta: [0.03], interval: [10]}
