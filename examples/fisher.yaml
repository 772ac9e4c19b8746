problem:
  equation: {class_path: fisher.Fisher, init_args: {growth: 5}}
  grid: {points: 128}
  dt: 0.05  # forward Euler is stable up to 0.03
integrator: ForwardEuler

data:
  initial:
    class_path: Gaussian
    init_args: {centre: [0, 1], width: [0.03, 0.08], amplitude: [0.1, 1], background: 0.001}
  times: [0.5, 1.5]

model:
  network: {channels: [8, 12]}
  dsm: {steps: 200}
  finetune:
    steps: 800
    interval: 2
    before: [{class_path: ExponentialFilter, init_args: {cutoff: 0.6, order: 4}}]
