"""Settings for which a config is silent, chosen from short probes on validation."""
