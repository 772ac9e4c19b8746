# Ablation: the score step with no projection.
extends: base/kdv.yaml
model:
  dsm: {steps: 2000, after: [Restart]}
  finetune: {steps: 0}
compare:
  long_run: 1
  methods: {tvd: null, weno5: null, spectral_filter: null, classical_best: null}
