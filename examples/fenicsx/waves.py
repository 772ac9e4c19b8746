"""Random initial conditions: spirals, broken fronts, and plain waves that enter resting tissue.

Each is formed by finite differences on a fine rectangle, from which the mesh is then cut.
"""

import mitchell_schaeffer as cell
import numpy as np
from scipy import ndimage

_SPACING = 0.25  # mm, which resolves a front
_SHARES = {"stimulus": 0.2, "broken front": 0.3, "spiral": 0.5}
_AGES = {"stimulus": (4, 12), "broken front": (8, 30), "spiral": (60, 160)}  # ms
_TAIL = 12  # mm of refractory tissue behind a broken front
_UPSTROKE = 0.1  # per ms, about a fifth of the fastest rise
_SHARE_IN_A_FRONT = 0.004


def initial(mesh, rng: np.random.Generator) -> np.ndarray:
    """Draw a state [channel, node] in which some front is moving."""
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    x, y = np.meshgrid(*map(np.arange, low, high + _SPACING, [_SPACING] * 2), indexing="ij")
    nodes = (mesh.points - low).T / _SPACING
    kind = rng.choice(list(_SHARES), p=list(_SHARES.values()))
    while True:
        # Seen from a point in the middle half of the mesh, and facing any way.
        centre = low + (high - low) * rng.uniform(0.25, 0.75, 2)
        z = (x - centre[0] + 1j * (y - centre[1])) * np.exp(2j * np.pi * rng.random())
        v, h = _stimulus(z, rng) if kind == "stimulus" else _broken_front(z, rng)
        _advance(v, h, rng.uniform(*_AGES[kind]))
        state = np.stack([ndimage.map_coordinates(u, nodes, order=1) for u in (v, h)])
        if has_front(state):
            return state


def has_front(state: np.ndarray) -> bool:
    """Whether the voltage is shooting up at enough nodes to make a few mm of front."""
    return bool(np.mean(cell.current(*state) > _UPSTROKE) > _SHARE_IN_A_FRONT)


def _stimulus(z: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Resting tissue that has just been excited within a disc, or behind a line."""
    excited = abs(z) < rng.uniform(1.5, 4) if rng.random() < 0.5 else z.real < -rng.uniform(2, 8)
    return excited.astype(float), np.ones(z.shape)


def _broken_front(z: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A straight front that ends at the origin, where it will curl into a spiral."""
    behind = (z.real < 0) & (z.imag * rng.choice([-1, 1]) < 0)
    v = behind & (z.real > -rng.uniform(0.3, 0.8) * _TAIL)
    h = np.where(behind, np.exp(2 * np.maximum(z.real, -_TAIL) / _TAIL), 1)
    return v.astype(float), h * rng.uniform(0.7, 1)


def _advance(v: np.ndarray, h: np.ndarray, time: float) -> None:
    for _ in range(round(time / cell.INNER_DT)):
        cell.react(v, h, cell.INNER_DT)
        v += cell.INNER_DT * cell.DIFFUSIVITY / _SPACING**2 * ndimage.laplace(v)
