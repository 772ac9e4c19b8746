# The settings of this run, as scorestab resolved them.
seed_everything: 0
problem:
  equation:
    class_path: scorestab:KdV
    init_args:
      convection: 1.0
      dispersion: 0.002
  grid:
    points: 64
    length: 2.0
    origin: 0.0
  dt: 0.001
  precision: float64
integrator:
  class_path: scorestab:LeapFrog
  init_args:
    start: midpoint
data:
  field: null
  axes: null
  frame_dt: null
  endpoint: null
  path: null
  check: true
  initial:
    class_path: scorestab:Mixture
    init_args:
      families:
      - class_path: scorestab:Cosine
        init_args:
          mode: 1
          amplitude:
          - 0.85
          - 1.05
          phase:
          - 0.0
          - 6.2832
      - class_path: scorestab:RandomModes
        init_args:
          highest: 3
          amplitude:
          - 0.7
          - 1.3
          mean:
          - -0.1
          - 0.1
      weights: null
  train_initial: null
  reference:
    integrator:
      class_path: scorestab:ETDRK4
    stabilizers: []
    dt: 0.0005
    points: 128
    truncate: false
  times:
  - 0.2
  train_until: 0.2
  frame_steps: null
  warmup: 0.0
  warmup_scheme: null
  train: 4
  validation: 2
  test: 2
  cases: {}
  seed: 0
  tolerance: 0.001
  check_until: null
  max_frames: null
  workers: 0
model:
  network:
    channels:
    - 4
    - 4
    kernel: 3
    patch: 1
    points: null
    previous: false
    zero_mean: false
    predicts: noise
  dsm:
    steps: 10
    epochs: 1
    batch: 2
    lr: 0.003
    schedule: cosine
    noise:
    - 0.01
    - 1.0
    after:
    - class_path: scorestab:Restart
      init_args:
        every: 1
    - class_path: scorestab:Projection
      init_args:
        invariants: null
        iterations: 1
        every: 1
  finetune:
    steps: 20
    epochs: 2
    batch: 2
    lr: 0.003
    schedule: cosine
    interval: 10
    sigma: 0.1
    unroll:
    - 1
    - 3
    before: []
    after:
    - class_path: scorestab:Restart
      init_args:
        every: 1
    - class_path: scorestab:Projection
      init_args:
        invariants: null
        iterations: 1
        every: 1
    train_projection: false
    start_noise:
    - 1.0e-05
    - 0.001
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
  - 10
  repeats:
  - 1
  cutoff:
  - 0.6
  order:
  - 4.0
  trials: 3
  samples: 4
  until: 0.2
compare:
  methods:
    baseline:
      integrator:
        class_path: scorestab:LeapFrog
        init_args:
          start: copy
      stabilizers: []
      dt: null
      points: null
      truncate: false
    spectral_filter:
      integrator:
        class_path: scorestab:IFRK4
      stabilizers:
      - class_path: scorestab:SharpFilter
        init_args:
          cutoff: 0.9
          every: 1
      dt: null
      points: null
      truncate: false
    classical_best:
      integrator:
        class_path: scorestab:ETDRK4
      stabilizers: []
      dt: 0.001
      points: null
      truncate: false
  metrics: []
  long_run: 2.0
  stationary: false
  long_reference: null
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
