# The published network widths, training and correction. Sized for a GPU; never trained in full.
extends: base/advection_two_box.yaml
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
    after: [Clamp, {class_path: Projection, init_args: {invariants: [mass]}}]
  finetune: {steps: 0}
search: {sigma: [0.2], eta: [0.05], interval: [20]}
