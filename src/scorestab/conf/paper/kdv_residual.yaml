# Ablation: supervised regression on one interval's error, from the states before and after it.
extends: kdv_score_only.yaml
model:
  network: {previous: true}
  dsm: {steps: 0}
  finetune: {steps: 2000, epochs: 1, unroll: [1, 1], after: [Restart]}
