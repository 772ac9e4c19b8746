# The paper's Burgers experiment by score matching alone: no filter, and no projection.
extends: ../paper/base/burgers.yaml
data: {train_initial: null, train: 1024, validation: 256}

model:
  network: {channels: [16, 24, 32], kernel: 5, patch: 2}
  scale: 1
  # FTCS fails in bursts at the shocks, for which white noise of one size is no preparation.
  dsm: {steps: 6000, epochs: 2, noise: [0.14, 0.14], spread: 7}
  finetune: {steps: 0, before: [], early: 2}

search: {sigma: [0.14], gain: [0.9, 1, 1.1], interval: [1, 2, 3], samples: 64}
