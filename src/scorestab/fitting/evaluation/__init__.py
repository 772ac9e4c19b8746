"""Judging schemes against reference solutions: tuning, the comparison and its verdict.

`bench` runs and grades one scheme. `tune` and `calibrate` use it on validation samples, and
`compare` on test samples. What `compare` finds has the types in `results`, and `verdict` puts it
into words.
"""
