# The smallest example: forward Euler spirals off the circle, and the correction holds it there.
problem:
  equation: Oscillator
  grid: {points: 1}
  dt: 0.2
integrator: ForwardEuler

data:
  initial: {class_path: Circle, init_args: {angle: [0, 6.2832]}}
  times: [6, 20]
