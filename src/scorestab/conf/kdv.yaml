# Zabusky and Kruskal's KdV problem by their leap-frog scheme, which blows up at t = 2.34.
problem:
  equation: KdV
  grid: {points: 200, length: 2}
  dt: 5e-4
  precision: float64  # over 20,000 steps, float32 rounding would spoil the spectral rows
integrator: LeapFrog

data:
  initial:
    class_path: Mixture
    init_args:
      families:
        - {class_path: Cosine, init_args: {amplitude: [0.85, 1.05], phase: [0, 6.2832]}}
        - {class_path: RandomModes, init_args: {highest: 3, amplitude: [0.7, 1.3], mean: [-0.1, 0.1]}}
  cases:
    paper: Cosine
    cos_2pi: {class_path: Cosine, init_args: {mode: 2}}
    solitons: KdVSolitons
    low_modes: {class_path: RandomModes, init_args: {highest: 3}}
  reference: {integrator: ETDRK4, dt: 5e-4, points: 256}
  times: [2, 10]
  train_until: 4
  validation: 8
  test: 16

# The shipped corrector acts every 40 steps.
model: {finetune: {interval: 40}}

compare:
  methods:
    baseline: {integrator: {class_path: LeapFrog, init_args: {start: copy}}}
    spectral_filter: {integrator: IFRK4, stabilizers: [SharpFilter]}
    classical_best: {integrator: ETDRK4, dt: 1e-3}
