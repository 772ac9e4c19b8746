"""Small irregular meshes for tests."""

from itertools import permutations

import numpy as np

from scorestab.grid import Mesh

KINDS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
_VTK_CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)


def box(
    kind="triangle",
    n=8,
    *,
    centring="node",
    length=1.0,
    jitter=0.2,
    grading=1.0,
    hole=False,
    slit=False,
    seed=0,
):
    """A mesh of the box from 0 to `length`, with its nodes and cells in random order.

    With `n` a multiple of 4 and no grading, the region is the same for every `n` and `seed`.

    Args:
        kind: One of KINDS.
        n: The number of intervals along each axis.
        centring: "node" or "cell".
        length: The side of the box.
        jitter: How far nodes move at random, in spacings. Those on a boundary stay on it.
        grading: The last spacing over the first, along each axis.
        hole: Leave out the middle, from 1/4 to 1/2 of each axis. In 1D that makes two pieces.
        slit: Cut along x = 3/4 from y = 1/2 up, by duplicating nodes. In 1D it cuts right through.
        seed: Of the jitter and the order.
    """
    ndim, rng = KINDS[kind], np.random.default_rng(seed)
    lattice = np.indices([n + 1] * ndim).reshape(ndim, -1).T
    lowest = lattice[(lattice < n).all(1)]
    if hole:
        lowest = lowest[~((n // 4 <= lowest) & (lowest < n // 2)).all(1)]
    if kind in ("quadrilateral", "hexahedron"):
        pattern = _VTK_CUBE[None, : 2**ndim, :ndim]
    else:
        staircase = np.tri(ndim + 1, ndim, -1, dtype=int)
        pattern = np.stack([staircase[:, order] for order in permutations(range(ndim))])
    corners = (lowest[:, None, None] + pattern).reshape(-1, *pattern.shape[1:])
    cells = np.ravel_multi_index(tuple(np.moveaxis(corners, 2, 0)), [n + 1] * ndim)

    fixed = [0, n] + [n // 4, n // 2] * hole + [n // 2, 3 * n // 4] * slit
    moves = rng.uniform(-jitter, jitter, lattice.shape) * ~np.isin(lattice, fixed)
    points = (lattice + moves) / n
    if grading != 1:
        points = (grading**points - 1) / (grading - 1)
    if slit:
        x, beyond_tip = corners[..., 0], (corners[..., 1:2] > n // 2).all(2)
        is_right = (x > 3 * n // 4).any(1, keepdims=True)
        cells = cells + len(points) * ((x == 3 * n // 4) & beyond_tip & is_right)
        points = np.concatenate([points, points])
    used, cells = np.unique(cells, return_inverse=True)
    cells = cells.reshape(len(corners), -1)
    return renumbered(Mesh(length * points[used], cells, centring), seed)[0]


def disc(n=8, *, centring="node", seed=0):
    """Triangles in the unit disc, with 4 n nodes on its circle."""
    square = box("triangle", n, seed=seed, jitter=0.05)  # more would fold it along the diagonals
    x = 2 * square.points - 1
    radius = np.linalg.norm(x, axis=1, keepdims=True).clip(min=1e-12)
    return Mesh(x * np.abs(x).max(1, keepdims=True) / radius, square.cells, centring)


def renumbered(mesh, seed=0):
    """The same mesh in another order, and that order: `u[..., order]` is the state on it."""
    rng = np.random.default_rng(seed)
    nodes, cells = rng.permutation(len(mesh.points)), rng.permutation(len(mesh.cells))
    other = Mesh(mesh.points[nodes], np.argsort(nodes)[mesh.cells[cells]], mesh.centring)
    return other, nodes if mesh.centring == "node" else cells
