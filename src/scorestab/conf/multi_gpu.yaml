# Add after an experiment's config to train on every GPU of each node. Untested: it has never met a GPU.
trainer:
  accelerator: gpu
  devices: -1
  num_nodes: 1
  precision: 32-true  # bf16-mixed is faster, and limits the network to about three digits
