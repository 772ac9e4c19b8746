# Burgers' equation by FTCS, with one corrector for a range of viscosities.
problem:
  equation: Burgers
  grid: {points: 256}
  dt: 4e-3
integrator: FTCS
ranges:
  viscosity: {low: 0.0016, high: 0.004, log: true}

data:
  initial: PDEBench
  reference: {integrator: ETDRK4, dt: 5e-4, points: 1024}
  times: [0.5]
  train: 512
  validation: 48
  test: 100

model:
  finetune: {steps: 5000, batch: 16, lr: 5e-3, interval: 5, unroll: [1, 5], early: 2}

search: {samples: 12, trials: 20}

compare:
  methods:
    classical_best: {integrator: ETDRK4, dt: 1e-3}
