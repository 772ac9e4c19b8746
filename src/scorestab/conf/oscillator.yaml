# A first example, in seconds: forward Euler spirals off the circle, and a learned score holds it.
problem:
  equation: Oscillator
  grid: {points: 1}
  dt: 0.2
integrator: ForwardEuler

data:
  initial: {class_path: Circle, init_args: {angle: [0, 6.2832]}}
  times: [6, 20]
  train: 64

model:
  dsm: {steps: 400, batch: 64, lr: 1e-2}
  finetune: {steps: 400, epochs: 2, batch: 32, after: [], unroll: [1, 3], start_noise: [1e-4, 0.05]}

search: {interval: [1, 2], cutoff: [1], order: [2], trials: 15}
