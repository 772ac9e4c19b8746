# The published network widths, training and correction. Sized for a GPU; never trained in full.
extends: base/kdv.yaml
model:
  network: {channels: [64, 128, 256], previous: true}
  optimizer: adam
  scale: 1
  dsm:
    steps: 23438
    epochs: 10
    batch: 256
    lr: 2e-4
    schedule: constant
    noise: [0.02, 0.8]
    after: [{class_path: Projection, init_args: {invariants: [mass, energy, hamiltonian_central]}}]
  finetune: {steps: 0, interval: 1}
search: {sigma: [0.05], eta: [3e-4], interval: [1]}
