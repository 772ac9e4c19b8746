# Ablation: a denoising autoencoder, trained at one noise level, replaces the state.
extends: kdv_score_only.yaml
model:
  network: {predicts: state}
  dsm: {noise: [0.05, 0.05]}
search: {sigma: [0.05], gain: [1], interval: [40]}
