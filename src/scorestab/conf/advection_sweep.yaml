# Linear advection by upwinding, with one corrector for CFL numbers from 0.2 to 1.5.
problem:
  equation: Advection
  grid: {points: 256}
  dt: 0.00390625  # 1 / 256, so each dt below is a CFL number over 256
integrator: Upwind
ranges:
  dt:
    low: 0.00078125
    high: 0.005859375
    log: true
    tested: [0.00078125, 0.001953125, 0.003125, 0.004296875, 0.005859375]

data:
  initial: PDEBench
  reference: {integrator: ExactShift, dt: 1}
  times: [2]
  train_until: 0.5
  train: 2048
  validation: 48
  test: 100
  pool: 4

model:
  network: {channels: [16, 24], kernel: 5, patch: 2, previous: false}
  dsm: {steps: 100}
  finetune:
    steps: 9000
    epochs: 2
    batch: 12
    lr: 4e-3
    interval: 16
    unroll: [1, 5]
    start_noise: [5e-5, 1e-2]
    before:
      # With this, every step is a little diffusive, and none much more so than the others.
      - class_path: ExponentialFilter
        init_args: {cutoff: 1.18, order: 2, every: 8, strength: 8, onset_dt: 0.001953125}
      - {class_path: ExponentialFilter, init_args: {cutoff: 0.6, order: 4, every: 16}}
    after: [{class_path: Projection, init_args: {iterations: 1}}]

search: {samples: 6, trials: 4, interval: [16], order: [2], cutoff: [0.4, 0.5, 0.6, 0.8]}
compare:
  refine: 2
  methods:
    classical_best: {integrator: ExactShift, dt: 1}
