# Burgers' equation by FTCS, at a step where that blows up within twenty steps.
problem:
  equation: Burgers
  grid: {points: 256}
  dt: 4e-3
integrator: FTCS

data:
  initial: PDEBench
  cases:
    pulse: {class_path: Gaussian, init_args: {width: 0.08}}
    sine: Sine
    smooth: {class_path: RandomModes, init_args: {highest: 3, mean: [-0.3, 0.3]}}
  reference: {integrator: ETDRK4, dt: 5e-4, points: 1024}
  times: [0.05, 0.5]
  validation: 64
  test: 100

# The shipped corrector acts every 5 steps.
model: {finetune: {interval: 5}}

compare:
  methods:
    classical_best: {integrator: ETDRK4, dt: 2e-3}
