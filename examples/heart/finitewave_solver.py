"""Finitewave's Luo–Rudy model as a step. This module runs in Finitewave's own environment."""

import math
import os

os.environ["NUMBA_NUM_THREADS"] = "1"  # scorestab starts a worker for each core

import finitewave
import luo_rudy
import numpy as np

# Finitewave moves the gates by Euler's method, which for m at rest is unstable beyond 0.0115 ms.
INNER_DT = 0.01


def make_step(grid):
    """Set Finitewave up on a grid, and return its step."""
    inside = (slice(1, -1),) * len(grid.points)  # Finitewave keeps a dead cell at each edge
    model = finitewave.LuoRudy91()
    model.cardiac_tissue = finitewave.CardiacTissue([n + 2 for n in grid.points])
    model.dr, model.dt, model.prog_bar = grid.spacing[0], INNER_DT, False
    model.gsi, model.gk = luo_rudy.CONDUCTANCES["gsi"], luo_rudy.CONDUCTANCES["gk"]
    model.initialize()

    def step(u, dt, fluid=1, diffusivity=luo_rudy.DIFFUSIVITY, gna=luo_rudy.CONDUCTANCES["gna"]):
        """Advance the state `u` by `dt`. `fluid` is 1 in living tissue and 0 in scars."""
        steps = math.ceil(dt / INNER_DT - 1e-9)
        model.dt, model.D_model, model.gna = dt / steps, float(diffusivity), float(gna)
        model.cardiac_tissue.mesh[inside] = fluid
        model.compute_weights()
        for name, channel in zip(luo_rudy.CHANNELS, u, strict=True):
            getattr(model, name)[inside] = channel
        model.u_new[:] = model.u  # or else a scar would keep the voltage of an earlier call
        # Half a step short, since Finitewave rounds the number of steps up.
        model.t, model.step, model.t_max = 0, 0, dt - model.dt / 2
        model.run(initialize=False)
        return np.array([getattr(model, name)[inside] for name in luo_rudy.CHANNELS])

    return step
