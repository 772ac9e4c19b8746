"""A solver that scorestab can only call: Burgers' equation by FTCS, in plain NumPy."""

import numpy as np

VISCOSITY = 0.01 / np.pi


def step(u: np.ndarray, dt: float, dx: float) -> np.ndarray:
    ahead, behind = np.roll(u, -1, axis=-1), np.roll(u, 1, axis=-1)
    convection = (ahead**2 - behind**2) / (4 * dx)
    return u + dt * (VISCOSITY * (ahead - 2 * u + behind) / dx**2 - convection)
