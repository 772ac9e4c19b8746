# KdV_sine.mat is in Data/ of github.com/maziarraissi/DeepHPMs (MIT). It is one trajectory.
problem:
  equation: {class_path: KdV, init_args: {dispersion: 1}}
  grid: {points: 96, length: 40, origin: -20}
  dt: 0.02
integrator: LeapFrog
data:
  path: KdV_sine.mat
model:
  network: {channels: [12, 16]}
  dsm: {steps: 300, after: [Restart]}
  finetune: {steps: 1500, interval: 10, after: [Restart]}
