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
    tested: [0.00078125, 0.001953125, 0.003125, 0.004296875, 0.005859375]

data:
  initial: PDEBench
  reference: {integrator: ExactShift, dt: 1}
  times: [2]
  train_until: 0.375
  train: 2048
  validation: 24
  test: 100
  pool: 1

model:
  network: {channels: [12, 16], kernel: 5, patch: 2, previous: false}
  dsm: {steps: 200}
  finetune:
    steps: 5000
    epochs: 3
    batch: 8
    lr: 5e-3
    interval: 8
    unroll: [1, 6]
    before: [{class_path: ExponentialFilter, init_args: {cutoff: 0.58, order: 2}}]
    after: []

search: {samples: 6, trials: 12, interval: [4, 8], order: [2, 4]}
compare:
  refine: 2
  methods:
    classical_best: {integrator: ExactShift, dt: 1}
