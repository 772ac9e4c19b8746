"""Mitchell and Schaeffer's heart cell, as modified by Corrado and Niederer (Math. Biosci., 2016).

It has a voltage `v`, which is 0 at rest and near 1 when excited, and a gate `h`, which is 1 at
rest. Times are in ms. They are shorter than the paper's, so that a spiral fits in 20 mm of tissue.
"""

import numpy as np

TAU_IN, TAU_OUT, TAU_OPEN, TAU_CLOSE = 0.2, 4.0, 30.0, 15.0
V_GATE = 0.13
DIFFUSIVITY = 0.06  # mm²/ms. With TAU_IN, the voltage rises from 10% to 90% within 0.7 mm
INNER_DT = 0.1  # half of the upstroke's time constant, on any mesh


def current(v, h, tau_in=TAU_IN):
    """The rate at which a cell's own currents raise its voltage."""
    return v * (h * (v - V_GATE) * (1 - v) / tau_in - (1 - h) / TAU_OUT)


def react(v, h, dt, tau_in=TAU_IN):
    """Take a forward Euler step of each cell, in place."""
    gating = np.where(v < V_GATE, (1 - h) / TAU_OPEN, -h / TAU_CLOSE)
    v += dt * current(v, h, tau_in)
    h += dt * gating
