"""All that the network knows of a mesh. `correction/native/meshes/layout.c` repeats this."""

import itertools
import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array, vstack
from torch import Tensor

from scorestab.grid import Mesh
from scorestab.networks.meshes.raster import raster_shape
from scorestab.networks.meshes.sparse import Sparse, selection


class Raster(NamedTuple):
    """The uniform grid on which a local network runs, whatever mesh it is laid over.

    Attributes:
        spacing: The distance between its points, in the mesh's unit of length.
        ghosts: The points at each end of each axis that the network reads and does not return.
        patch: The network's stride.
    """

    spacing: float
    ghosts: int
    patch: int


class Layout(NamedTuple):
    """The matrices and the features of one mesh under one raster. Lengths are in raster spacings.

    Attributes:
        shape: The raster's points along each axis, with its ghosts.
        to_raster: [raster point with ghosts, site] interpolates. Rows outside the mesh are empty.
        inside: [raster point with ghosts, 1] is 1 in the mesh, and 0 outside.
        from_raster: [site, raster point] interpolates back.
        stencils: [site × stencil, site]. Each site has 1 + ndim rows: the mean of how far its
            neighbours lie above it, and then that mean weighted by their offset along each axis.
        surroundings: [site, feature] describes the mesh round each site.
        to_pieces: [piece, site], in float64, takes the mean by volume over each connected part.
        from_pieces: [site, piece], in float64, copies each part's entry to its sites.
    """

    shape: tuple[int, ...]
    to_raster: Sparse
    inside: Tensor
    from_raster: Sparse
    stencils: Sparse
    surroundings: Tensor
    to_pieces: Sparse
    from_pieces: Sparse


_LAYOUTS: WeakKeyDictionary[Mesh, dict[tuple[Raster, torch.device], Layout]] = WeakKeyDictionary()


def layout_of(mesh: Mesh, raster: Raster, device: torch.device) -> Layout:
    """The layout of a mesh. It is kept for as long as the mesh is."""
    known = _LAYOUTS.setdefault(mesh, {})
    if (raster, device) not in known:
        with torch.inference_mode(False):  # it may later meet autograd
            known[raster, device] = _lay_out(mesh, raster, device)
    return known[raster, device]


def surrounding_features(ndim: int) -> int:
    """How many numbers describe the mesh round a site."""
    return 1 + ndim + ndim * (ndim + 1) // 2


def _lay_out(mesh: Mesh, raster: Raster, device: torch.device) -> Layout:
    shape = np.array(raster_shape(mesh.length, raster.spacing, raster.patch))
    # The raster is centred on the mesh, so that a mirror image of one is a mirror image of both.
    first_point = np.add(mesh.origin, (mesh.length - raster.spacing * (shape - 1)) / 2)
    coordinates = np.stack([x.numpy() for x in mesh.coordinates()], 1)
    positions = (coordinates - first_point) / raster.spacing

    padded = shape + 2 * raster.ghosts
    indices = np.indices(padded, np.int32).reshape(mesh.ndim, -1).T - raster.ghosts
    to_raster, inside = mesh.interpolation(first_point + raster.spacing * indices)
    neighbours = _Neighbours(mesh, positions)
    sizes = np.log(mesh.volumes / raster.spacing**mesh.ndim)
    from_pieces = selection(mesh.pieces, mesh.pieces.max() + 1)
    shares = mesh.volumes / np.bincount(mesh.pieces, mesh.volumes)[mesh.pieces]

    def features(columns: list[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack(columns, 1, dtype=np.float32)).to(device)

    return Layout(
        shape=tuple(padded.tolist()),
        to_raster=Sparse.of(to_raster, torch.float32, device),
        inside=features([inside]),
        from_raster=Sparse.of(_multilinear(positions, shape), torch.float32, device),
        stencils=Sparse.of(neighbours.stencils(), torch.float32, device),
        surroundings=features([sizes, *neighbours.moments()]),
        to_pieces=Sparse.of(from_pieces.T * shares, torch.float64, device),
        from_pieces=Sparse.of(from_pieces, torch.float64, device),
    )


def _multilinear(positions: np.ndarray, shape: np.ndarray) -> csr_array:
    """The matrix that interpolates from a raster to `positions`, which are in its indices."""
    corners = np.array(list(itertools.product((0, 1), repeat=len(shape))))
    below = np.floor(positions).astype(int)
    weights = [np.abs(1 - corner - (positions - below)).prod(1) for corner in corners]
    columns = [np.ravel_multi_index((below + corner).T, shape) for corner in corners]
    starts = len(corners) * np.arange(len(positions) + 1)
    entries = np.stack(weights, 1).ravel(), np.stack(columns, 1).ravel(), starts
    return csr_array(entries, (len(positions), math.prod(shape)))


class _Neighbours:
    """Each site's neighbours, and where they lie. It is in float32, to spare a large mesh memory.

    Attributes:
        mean: [site, site] takes the mean over each site's neighbours.
        offsets: For each axis, how far ahead the neighbour of each of that matrix's entries lies.
    """

    def __init__(self, mesh: Mesh, positions: np.ndarray) -> None:
        first, second = mesh.edges.astype(np.int32).T
        one_way = csr_array((np.ones(len(first), np.float32), (first, second)), mesh.shape * 2)
        self.mean = csr_array(one_way + one_way.T)
        counts = np.diff(self.mean.indptr)
        self.mean.data /= counts.repeat(counts)
        self.offsets = [
            (x[self.mean.indices] - x.repeat(counts)).astype(np.float32) for x in positions.T
        ]

    def moments(self) -> list[np.ndarray]:
        """The mean offset to the neighbours, and the mean products of its components."""
        pairs = itertools.combinations_with_replacement(self.offsets, 2)
        factors = itertools.chain(self.offsets, (a * b for a, b in pairs))
        return [self._mean_weighted_by(factor).sum(1) for factor in factors]

    def stencils(self) -> csr_array:
        """The matrix `Layout.stencils`."""
        means = map(self._mean_weighted_by, [1, *self.offsets])
        stacked = vstack([mean - diags_array(mean.sum(1)) for mean in means], format="csr")
        by_value = np.arange(stacked.shape[0]).reshape(1 + len(self.offsets), -1).T
        return stacked[by_value.ravel()]

    def _mean_weighted_by(self, factor: np.ndarray | int) -> csr_array:
        mean = self.mean
        return csr_array((mean.data * factor, mean.indices, mean.indptr), mean.shape)
