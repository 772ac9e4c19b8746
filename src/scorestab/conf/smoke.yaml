# Add after any other config to shrink its run to a trial of under a minute:
#   lightning fit --config conf/nls.yaml --config conf/smoke.yaml
# The figures that come out mean nothing.
calls: null
data: {train: 4, validation: 2, test: 3, max_frames: 4}
model:
  dsm: {steps: 10, epochs: 1, batch: 2}
  finetune: {steps: 10, epochs: 2, batch: 2}
search: {trials: 3, cutoff: [0.3, 0.6], order: [4]}
compare: {long_run: 2, refine: 1}
