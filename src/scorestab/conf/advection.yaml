# Linear advection by upwinding at a CFL number of 1.5, where each step doubles the shortest wave.
problem:
  equation: Advection
  grid: {points: 256}
  dt: 0.005859375  # 1.5 / 256
integrator: Upwind

data:
  initial: PDEBench
  reference: {integrator: ExactShift}
  times: [1.03125, 2]
  train_until: 1
  train: 2048
  validation: 64
  test: 100

model:
  network: {channels: [8, 8, 16]}
  dsm:
    steps: 500
    after: [{class_path: Projection, init_args: {iterations: 1}}]
  finetune:
    steps: 3000
    batch: 16
    interval: 11  # t = 2 is 31 × 11 steps
    unroll: [1, 6]
    # This cut-off about cancels the growth that upwinding has at this step.
    before: [{class_path: ExponentialFilter, init_args: {cutoff: 0.58, order: 2}}]

compare:
  methods:
    classical_best: {integrator: ExactShift, dt: 0.005859375}
