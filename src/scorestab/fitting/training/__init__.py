"""Training, on Lightning.

The `Learner` (module.py) follows a `Plan` of steps, on `Batches` from the data module `Solutions`.
The callback `Rollouts` has a `Judge` validate it, and concludes the run on test.
"""
