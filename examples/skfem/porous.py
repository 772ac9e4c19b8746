"""Random meshes of a porous material, as two arrays: points [node, axis] and cells [cell, corner].

They stand in for the meshes that you would make with Gmsh.
"""

import numpy as np
import skfem
from scipy.spatial import Delaunay, KDTree

FINEST, COARSEST = 0.44, 1.1
"""The spacing of the nodes at the rim of a hole, and far from any."""

_GRADING = 0.15  # how much the spacing grows with each unit of distance from a hole
_SIDE_PER_HOLE = 16
_RADII = 2, 4.5
_WEB = 2  # the least material between two holes
_CANDIDATES = 40  # for each unit of area. That fills even the finest part
_ELBOW_ROOM = 0.78  # in spacings. Random points this far apart lie about one to a square spacing
_JITTER = 0.15  # in spacings, which is too little to turn a tetrahedron inside out


def plate(side: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A square with round holes, in triangles that shrink towards the holes."""
    rng = np.random.default_rng(seed)
    centres, radii = _holes(side, rng)

    def distance_from_holes(points):
        return (np.linalg.norm(points[:, None] - centres, axis=-1) - radii).min(axis=1)

    inner = rng.uniform(COARSEST / 2, side - COARSEST / 2, (round(_CANDIDATES * side**2), 2))
    inner = inner[distance_from_holes(inner) > FINEST / 2]
    points = np.vstack([_square(side), *map(_circle, centres, radii), inner])
    spacing = np.minimum(FINEST + _GRADING * distance_from_holes(points), COARSEST)
    points = _thinned(points, _ELBOW_ROOM * spacing)

    cells = Delaunay(points).simplices
    cells = cells[distance_from_holes(points[cells].mean(axis=1)) > 0]
    mesh = skfem.MeshTri(points.T.copy(), cells.T.copy()).smoothed().smoothed()
    return mesh.p.T, mesh.t.T


def block(side: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A cube with a rough cavity, in irregular tetrahedra."""
    rng = np.random.default_rng(seed)
    ticks = np.linspace(0, side, round(side / COARSEST) + 1)
    mesh = skfem.MeshTet.init_tensor(ticks, ticks, ticks)
    centre, radius = side * rng.uniform(0.4, 0.6, (3, 1)), side * rng.uniform(0.15, 0.25)
    mesh = mesh.restrict(lambda x: np.linalg.norm(x - centre, axis=0) > radius)
    points = mesh.p.T
    may_move = (points > 0) & (points < side)  # a node on a face stays on it
    return points + may_move * COARSEST * rng.uniform(-_JITTER, _JITTER, points.shape), mesh.t.T


def _holes(side: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw the centres and the radii of holes that keep clear of the edge and of each other."""
    count, margin = max(1, int(side // _SIDE_PER_HOLE)), min(8, side / 2)
    while True:
        centres = rng.uniform(margin, side - margin, (count, 2))
        radii = rng.uniform(*_RADII, count)
        webs = np.linalg.norm(centres[:, None] - centres, axis=-1) - radii[:, None] - radii
        if (webs[np.triu_indices(count, 1)] > _WEB).all():
            return centres, radii


def _square(side: float) -> np.ndarray:
    ticks = np.linspace(0, side, round(side / COARSEST) + 1)
    lattice = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    return lattice[np.isin(lattice, [0, side]).any(axis=1)]


def _circle(centre: np.ndarray, radius: float) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * radius / FINEST), endpoint=False)
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def _thinned(points: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Go through the points in order, and keep each that lies in no kept point's `room`."""
    tree, crowded, kept = KDTree(points), np.zeros(len(points), bool), []
    for index, point in enumerate(points):
        if not crowded[index]:
            kept.append(point)
            crowded[tree.query_ball_point(point, room[index])] = True
    return np.array(kept)
