# wandb sweep --project scorestab cluster/sweep.yaml, then wandb agent with the id that it prints.
method: bayes
metric: {name: val/saved_cost, goal: minimize}
run_cap: 24
parameters:
  model.finetune.lr: {distribution: log_uniform_values, min: 0.0005, max: 0.01}
  model.finetune.sigma: {distribution: log_uniform_values, min: 0.02, max: 0.5}
  model.finetune.batch: {values: [4, 8, 16]}
command: ["${env}", scorestab, fit, --config, conf/nls.yaml, --wandb, online, "${args}"]
