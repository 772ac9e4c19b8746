# The paper's KdV experiment by score matching alone. As there, the denoiser sees the previous
# state, and mass, energy and the Hamiltonian are projected.
extends: ../paper/base/kdv.yaml
data:
  initial: {class_path: Cosine, init_args: {amplitude: [0.85, 1.05], phase: [0, 6.2832]}}
  train_until: 10
  train: 32

model:
  network: {channels: [32, 32], patch: 2, previous: true}
  scale: 1
  dsm: {steps: 14000, epochs: 2, batch: 8, noise: [0.03, 0.03]}
  finetune: {steps: 0}

search:
  until: null
  sigma: [0.03]
  gain: [0.95, 0.98, 1]
  interval: [40]
  cutoff: [0.3, 0.5, 0.8, 1.5]
  trials: 12

compare: {long_run: 2}
