"""The settings that a config leaves open, chosen from short runs on validation samples.

`rules.py` lists the rules in their order. Each rule is a function of a `Situation` that returns a
`Choice`, and takes its measurements from `probes.py`. `forecast.py` then says what to expect.
"""
