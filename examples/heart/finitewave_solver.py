"""Finitewave's Luo–Rudy model as a step. This module runs in Finitewave's own environment."""

import math
from functools import cache

import finitewave
import luo_rudy
import numpy as np

# Finitewave moves the gates by Euler's method, which for m at rest is unstable beyond 0.011 ms.
INNER_DT = 0.01


def make_step(grid, diffusivity=luo_rudy.DIFFUSIVITY, gna=luo_rudy.CONDUCTANCES["gna"]):
    """Return Finitewave's step on a grid, for that diffusivity and sodium conductance."""
    model = _model(tuple(grid.points))
    inside = (slice(1, -1),) * len(grid.points)

    def step(u, dt, fluid=1):
        """Advance the state `u` by `dt`. `fluid` is 1 in living tissue and 0 in scars."""
        model.dr, model.dt = grid.spacing[0], dt / math.ceil(dt / INNER_DT - 1e-9)
        model.D_model, model.gna = float(diffusivity), float(gna)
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


@cache  # each new model compiles for seconds, and `calibrate` asks for many steps on one grid
def _model(points):
    """A model of that many living cells. Finitewave keeps a layer of dead ones round them."""
    model = finitewave.LuoRudy91()
    model.cardiac_tissue = finitewave.CardiacTissue([n + 2 for n in points])
    model.dr, model.dt, model.prog_bar = 1.0, INNER_DT, False
    model.gsi, model.gk = luo_rudy.CONDUCTANCES["gsi"], luo_rudy.CONDUCTANCES["gk"]
    model.initialize()
    return model
