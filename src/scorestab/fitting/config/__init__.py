"""Configs: from YAML files, flags and Python arguments to an experiment."""
