# Two solitons of the nonlinear Schrödinger equation, at a step where splitting turns them to noise.
problem:
  equation: NLS
  grid: {points: 1000, length: 100, origin: -20}
  dt: 0.5
integrator: SplitStep

data:
  initial:
    class_path: NLSSolitons
    init_args:
      amplitude: [0.85, 1.15]
      first_wavenumber: [0.3, 0.6]
      second_wavenumber: [-0.2, 0.1]
      separation: [15, 35]
      phase: [0, 6.2832]
  cases: {paper: NLSSolitons}
  reference: {integrator: ETDRK4, dt: 0.02, points: 400}
  times: [20, 100, 200, 400]
  train_until: 50
  train: 192
  validation: 12
  test: 32

compare:
  refine: 2
  metrics: [StateL2]
  methods:
    spectral_filter:
      integrator: SplitStep
      stabilizers: [{class_path: ExponentialFilter, init_args: {strength: 36, order: 16}}]
    classical_best: {integrator: ETDRK4, dt: 0.05, points: 500}
