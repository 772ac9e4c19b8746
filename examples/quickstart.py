"""From a NumPy step to a corrector and a verdict: python quickstart.py"""

import numpy as np

import scorestab


def step(u, dt, dx):
    """Burgers' equation, u_t + u u_x = 0.005 u_xx, by the Lax–Friedrichs method, which smears."""
    ahead, behind = np.roll(u, -1), np.roll(u, 1)
    curvature = ahead - 2 * u + behind
    return u + dt * ((0.5 * dx + 0.005) * curvature / dx**2 - (ahead**2 - behind**2) / (4 * dx))


def initial(grid, rng):
    x = grid.coordinates()[0].numpy()
    return sum(rng.uniform(0, 0.4) * np.sin(2 * np.pi * (k * x + rng.uniform())) for k in (1, 2, 3))


run = scorestab.fit(step, grid=scorestab.Grid(64), dt=0.005, until=0.5, initial=initial)
print(run)
run.corrector.save("burgers.safetensors")
