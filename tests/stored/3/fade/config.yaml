# The settings of this run, as scorestab resolved them.
seed_everything: 0
problem:
  equation:
    class_path: scorestab:Euler
    init_args:
      ndim: null
      gamma: 1.4
  grid:
    points: 24
    length: 1.0
    origin: 0.0
    boundary:
      x-: wall
      x+: outflow
    centring: null
  dt: 0.1
  precision: float64
integrator:
  class_path: scorestab:FiniteVolume
  init_args:
    reconstruction: mc
    flux: hllc
    cfl: 0.9
data:
  field: null
  axes: null
  frame_dt: null
  endpoint: null
  files: null
  decimal: null
  path: null
  check: true
  initial:
    class_path: scorestab:EulerRegions
    init_args:
      regions: 3
      density_ratio: 1.2
      pressure_ratio: 1.3
      mach: 1.2
      speed: 0.2
      gamma: 1.4
  train_initial: null
  fixed: {}
  reference:
    integrator:
      class_path: scorestab:FiniteVolume
      init_args:
        reconstruction: mc
        flux: hllc
        cfl: 0.9
    stabilizers: []
    dt: null
    points: 48
    refine: null
    truncate: false
    coarse_start: false
    extrapolate: false
  reference_error: null
  times:
  - 0.4
  train_until: null
  train_points: null
  frame_steps: null
  warmup: 0.0
  warmup_scheme: null
  train: 8
  validation: 2
  test: 2
  pool: 1
  cases: {}
  seed: 0
  tolerance: 0.2
  check_until: null
  max_frames: null
  workers: 0
model:
  network:
    kind: local
    channels:
    - 4
    kernel: 3
    patch: 1
    points: null
    previous: true
    keeps_still: true
    zero_mean: false
    predicts: noise
  dsm:
    steps: 6
    epochs: 1
    batch: 2
    lr: 0.003
    schedule: cosine
    noise:
    - 0.01
    - 1.0
    spread: 1.0
    after: []
  finetune:
    steps: 12
    epochs: 2
    batch: 2
    lr: 0.003
    schedule: cosine
    interval: 1
    sigma: 0.1
    unroll:
    - 1
    - 2
    before: []
    after: []
    train_projection: false
    start_noise:
    - 1.0e-05
    - 0.001
    norm: 2
    dsm_weight: 0.0
    early: 1.0
  optimizer: soap
  scale: null
search:
  sigma:
  - 0.02
  - 0.05
  - 0.1
  - 0.3
  - 0.8
  gain:
  - 0.03
  - 0.1
  - 0.3
  - 1.0
  - 3.0
  - 12.0
  eta: null
  interval:
  - 1
  repeats:
  - 1
  cutoff:
  - 1.0
  order:
  - 4.0
  trials: 2
  samples: 16
  until: null
compare:
  methods: {}
  metrics: []
  long_run: 2.0
  refine: 1.0
  native: true
  stationary: false
  long_reference: null
calls: null
ranges: {}
constrain: null
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 20
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: false
  use_distributed_sampler: false
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 1
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
