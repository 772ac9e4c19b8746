import numpy as np
import pytest

import scorestab

TRIAL = {
    "data": {"train": 6, "validation": 2, "test": 3, "max_frames": 4},
    "model": {
        "network": {"channels": [8]},
        "dsm": {"steps": 4, "batch": 2},
        "finetune": {"steps": 8, "epochs": 1, "batch": 2, "interval": 2},
    },
    "search": {"trials": 2, "cutoff": [0.6], "order": [4]},
    "compare": {"long_run": 1, "refine": 2, "native": False},
}


def upwind(u, dt, dx):
    return u - dt / dx * (u - np.roll(u, 1, -1))


def wave(grid, rng):
    return np.sin(2 * np.pi * (grid.coordinates()[0].numpy() + rng.uniform()))


@pytest.fixture
def trial():
    """`scorestab.fit` at the size of a trial, by default of upwinding for a wave."""

    def fit(step=upwind, config=None, **arguments):
        defaults = {"grid": scorestab.Grid(16), "dt": 1 / 32}
        if "solutions" not in arguments:
            defaults |= {"until": 0.25, "initial": wave, "reference": {"refine": 4, "dt": 1 / 128}}
        return scorestab.fit(step, config=[TRIAL, config or {}], **defaults | arguments)

    return fit
