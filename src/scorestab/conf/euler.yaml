# Shocks in a gas between walls, by MUSCL with the MC limiter and HLLC: stable, but it smears.
problem:
  equation: Euler
  grid: {points: 128, boundary: wall}
  dt: 0.0234375  # 3 / 128. The solver takes about four steps of its own in each
integrator: FiniteVolume

data:
  initial: EulerRegions
  cases: {sod: {class_path: EulerCase, init_args: {name: sod, speed: 0.8}}}
  times: [0.375, 0.75]
  train_points: 64
  train: 512
  validation: 32
  test: 100
  tolerance: 0.05  # the reference chooses its own steps, so a shorter dt only moves its shocks

model: {finetune: {epochs: 4}}

search: {sigma: [0.003, 0.01, 0.03], gain: [0.3, 1], interval: [1], cutoff: [0.5, 1, 1.5], trials: 8}

compare:
  refine: 8
  methods:
    classical_best: {integrator: FiniteVolume, points: 512}
