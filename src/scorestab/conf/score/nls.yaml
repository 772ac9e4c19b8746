# The paper's NLS experiment by score matching alone, with no projection.
extends: ../paper/base/nls.yaml
data:
  # The paper trains on the pair that it reports. These share only its amplitude and its speeds.
  initial:
    class_path: NLSSolitons
    init_args:
      amplitude: 1
      first_wavenumber: 0.5
      second_wavenumber: 0.05
      separation: [10, 50]
      phase: [0, 6.2832]
  times: [100, 200, 400]
  train: 64
  validation: 8
  test: 8

model:
  network: {patch: 2, points: 256}
  scale: 1
  dsm: {steps: 8000, epochs: 2, batch: 8, noise: [0.05, 0.2], after: []}
  finetune: {steps: 0, after: []}

search:
  until: null  # a soliton may last a while and still be lost
  samples: 4
  sigma: [0.08, 0.09, 0.1]
  gain: [0.9, 1, 1.1]
  interval: [1, 2]
  order: [4, 16]
  trials: 15

compare: {long_run: 2}
