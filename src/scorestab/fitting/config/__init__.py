"""Configs: from YAML files, overrides and Python arguments to an experiment.

`preparation` takes each config and override in turn. It moves short keys to their sections
(`short_keys`), turns registered names into import paths (`component_names`) and refuses unknown
keys (`key_check`). `parser` hands the result to jsonargparse, which merges it and builds the
components. Last come the settings that no text gave: Python objects (`objects`), and what the data
files say (`from_data`).
"""
