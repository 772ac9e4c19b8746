"""Random patches of heart wall, as two arrays: points [node, axis] in mm, and cells [cell, corner].

They stand in for the meshes that you would make with Gmsh.
"""

import numpy as np
from scipy.spatial import Delaunay

SPACING = 1.0
"""The typical length of a triangle's edge, in mm."""

_LOBES = np.arange(2, 6)  # the outline is a circle with waves of these numbers around it
_WAVINESS = 0.08  # the greatest height of each wave, as a share of the radius
_VEIN_RADII = 1.5, 3
_JITTER = 0.2  # in spacings, so that no two triangles are alike


def patch(width: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A lobed patch of about that width, with the round opening of a vein."""
    rng = np.random.default_rng(seed)
    heights = rng.uniform(0, _WAVINESS, len(_LOBES))
    phases = rng.uniform(0, 2 * np.pi, len(_LOBES))
    vein, vein_radius = width / 5 * np.exp(2j * np.pi * rng.random()), rng.uniform(*_VEIN_RADII)

    # Points are complex numbers here.
    def radius(angles):
        return width / 2 * (1 + np.cos(angles[:, None] * _LOBES + phases) @ heights)

    def depth(z):
        return np.minimum(radius(np.angle(z)) - abs(z), abs(z - vein) - vein_radius)

    angles = np.linspace(0, 2 * np.pi, 1000)
    circle, inner = np.exp(1j * angles), _lattice(2 * width, rng)
    rims = [_nodes_along(curve) for curve in (radius(angles) * circle, vein + vein_radius * circle)]
    z = np.concatenate([*rims, inner[depth(inner) > SPACING / 2]])

    points = np.column_stack([z.real, z.imag])
    cells = Delaunay(points).simplices
    # A triangle whose corners all lie on a rim fills the vein, or a bay of the outline.
    return points, cells[cells.max(axis=1) >= sum(map(len, rims))]


def _nodes_along(curve: np.ndarray) -> np.ndarray:
    """Evenly spaced points on a closed curve."""
    arc = np.cumsum(abs(np.diff(curve, prepend=curve[0])))
    return np.interp(np.linspace(0, arc[-1], round(arc[-1] / SPACING), endpoint=False), arc, curve)


def _lattice(width: float, rng: np.random.Generator) -> np.ndarray:
    """A triangular lattice around the origin, turned and shaken at random."""
    steps = np.arange(-width / 2, width / 2, SPACING)
    z = (steps[:, None] + steps * np.exp(1j * np.pi / 3)).ravel()
    shake = rng.uniform(-_JITTER, _JITTER, (len(z), 2)) @ [1, 1j]
    return (z + SPACING * shake) * np.exp(2j * np.pi * rng.random())
