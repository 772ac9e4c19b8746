"""The class `Mesh`."""

import hashlib
import math
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NoReturn, final
from weakref import WeakKeyDictionary

import numpy as np
import scipy
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from scorestab.errors import InputError, NotApplicableError, require_positive
from scorestab.grid.domain import Domain
from scorestab.grid.mesh import locating, topology
from scorestab.grid.mesh.cells import Cells
from scorestab.grid.mesh.checks import checked_cells
from scorestab.grid.mesh.kinds import CellKind
from scorestab.grid.mesh.on_device import Constant, SparseMap
from scorestab.grid.mesh.refining import refine
from scorestab.grid.mesh.sharpening import sharpened
from scorestab.grid.mesh.transfer import positions, transfer_matrix


@final
class Mesh(Domain):
    """An unstructured mesh in one to three dimensions. It goes wherever a `Grid` does.

    States on it are [sample, channel, node] or [sample, channel, cell], in your own order. Where
    either is meant, its methods speak of a *value*: each node, or each cell, holds one.

    Its cells are all intervals, triangles, quadrilaterals, tetrahedra or hexahedra, in either
    orientation. The corners of quadrilaterals and hexahedra may come in the order of VTK and Gmsh,
    of FEniCSx, or of scikit-fem. Cells are joined only through the nodes that they share, so nodes
    that are duplicated along a line make a slit. So do hanging nodes.

    Args:
        points: The nodes' coordinates, as [node, 1 to 3]. A z that is the same everywhere is
            dropped, and then likewise y.
        cells: The nodes at each cell's corners, as [cell, corner], numbered from 0.
        centring: `node` for values at the nodes, `cell` for cell averages.

    Attributes:
        points: The coordinates, as [node, ndim]. Like all of a mesh's arrays, it is read-only.
        cells: The cells, as they were given.

    Raises:
        InputError: A cell is flat, twisted, duplicated, folded over another or names a missing
            node. A coordinate is not finite, or a node that holds a value belongs to no cell. The
            cells are of higher order, or form a surface in 3D. There are over ten million nodes.

    Example:
        >>> square = Mesh([[0, 0], [3, 0], [3, 2], [0, 2]], [[0, 1, 2], [0, 2, 3]])
        >>> square.volumes.round(6).tolist()
        [2.0, 1.0, 2.0, 1.0]
        >>> fine = square.refined()
        >>> print(fine)
        a mesh of 9 nodes
        >>> x, y = square.coordinates()
        >>> square.resample(x, fine).tolist()
        [0.0, 3.0, 3.0, 0.0, 1.5, 1.5, 0.0, 3.0, 1.5]
    """

    points: np.ndarray
    cells: np.ndarray
    geometry: Cells
    centring: Literal["cell", "node"]
    ndim: int
    periodic: tuple[bool, ...]
    size: int
    shape: tuple[int, ...]
    dims: tuple[int, ...]

    def __init__(
        self, points: ArrayLike, cells: ArrayLike, centring: Literal["cell", "node"] = "node"
    ) -> None:
        if centring not in ("cell", "node"):
            raise InputError(f"centring is 'cell' or 'node', not {centring!r}.")
        geometry = checked_cells(points, cells, values_at_nodes=centring == "node")
        ndim, size = geometry.kind.ndim, len(geometry.points if centring == "node" else geometry)
        # A mesh refuses assignment, so its attributes are set through its dictionary.
        vars(self).update(geometry=geometry, points=geometry.points, cells=geometry.nodes)
        vars(self).update(centring=centring, ndim=ndim, periodic=(False,) * ndim)
        vars(self).update(size=size, shape=(size,), dims=(-1,))

    @classmethod
    def read(cls, path: str | PathLike[str], centring: Literal["cell", "node"] = "node") -> "Mesh":
        """Read a mesh from a file, such as one of Gmsh, VTU or XDMF.

        Args:
            path: The file.
            centring: `node` for values at the nodes, `cell` for cell averages.

        Returns:
            The mesh of the file's cells of the highest dimension.

        Raises:
            InputError: The file cannot be read, or holds no mesh that is supported.
        """
        from scorestab.grid.mesh_files import read_mesh  # late, since it loads HDF5

        stored = read_mesh(Path(path))
        try:
            return cls(stored.points, stored.cells, centring)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A mesh cannot be changed. Make another to set its {name}.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and other._digest == self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __fingerprint__(self, lasting: bool) -> object:
        return self._digest

    def __reduce__(self) -> tuple[Any, ...]:
        return Mesh, (self.points, self.cells, self.centring)

    def __deepcopy__(self, memo: object) -> "Mesh":
        return self

    def __str__(self) -> str:
        return f"a mesh of {self.size:,} {self.centring}{'s' if self.size > 1 else ''}"

    def __repr__(self) -> str:
        counts = f"nodes={len(self.points)}, cells={len(self.cells)}"
        return f"Mesh({self.kind.name}, {counts}, centring={self.centring!r})"

    @property
    def kind(self) -> CellKind:
        """The kind of its cells, with its `name` and the unit cell's `corners`."""
        return self.geometry.kind

    @cached_property
    def origin(self) -> tuple[float, ...]:
        """The lowest corner of the box that holds the cells."""
        return tuple(self._box[0].tolist())

    @cached_property
    def length(self) -> tuple[float, ...]:
        """The extent of that box in each dimension."""
        return tuple((self._box[1] - self._box[0]).tolist())

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        """The mean spacing: that of a uniform mesh with as many such cells in the same volume."""
        box_volume = float(self.geometry.volumes.mean()) / self.kind.volume
        return (box_volume ** (1 / self.ndim),) * self.ndim

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volume of each value: that of its cell, or the integral of its hat function."""
        if self.centring == "cell":
            return _read_only(self.geometry.volumes)
        return _read_only(np.bincount(self.cells.ravel(), self.geometry.shares.ravel()))

    @cached_property
    def edges(self) -> np.ndarray:
        """The sorted pairs [edge, 2] of nodes that share an edge, or cells that share a face."""
        if self.centring == "cell":
            return _read_only(topology.cell_pairs(self.geometry))
        return _read_only(topology.node_pairs(self.geometry))

    @cached_property
    def pieces(self) -> np.ndarray:
        """The connected part to which each value belongs, numbered from 0."""
        return _read_only(topology.find_pieces(self.edges, self.size))

    @property
    def vtk_cells(self) -> np.ndarray:
        """The cells, with their corners in VTK's order."""
        return self.cells.take(self.kind.vtk_order, axis=1)

    def coordinates(self, like: Tensor | None = None) -> tuple[Tensor, ...]:
        """Give the positions of the nodes, or of the cells' centroids.

        Args:
            like: A state whose precision and device they take. By default float64, on the CPU.

        Returns:
            x, y and z, as far as the mesh has them, each with one entry for each value.
        """
        like = torch.empty(0, dtype=torch.float64, device="cpu") if like is None else like
        return tuple(x.clone() for x in self._positions.like(like))

    def weighted(self, density: Tensor) -> Tensor:
        """Weight values so that their plain mean is a mean by volume.

        Args:
            density: [..., value], or anything that broadcasts against that.

        Returns:
            Each value times its volume, over the mean volume.
        """
        return density * self._relative_volumes.like(density)

    def integrate(self, density: Tensor) -> Tensor:
        """Integrate over the mesh.

        Args:
            density: [sample, channel, value].

        Returns:
            The integral [sample], summed over the channels.
        """
        self._require_state(density)
        return self.weighted(density).flatten(1).sum(1) * self._mean_volume

    def differences(self, u: Tensor, order: int = 1) -> list[Tensor]:
        """Take differences between neighbouring values, without dividing by their distance.

        Args:
            u: Values [..., value].
            order: 1 gives the difference along each of `edges`, 2 the `laplacian`, 3 the
                Laplacian's difference along each edge, and so on.

        Returns:
            A list of one tensor: [..., edge] for an odd order, and [..., value] for an even one.
            It is empty if no value has a neighbour.
        """
        self._require_state(u)
        if not len(self.edges):
            return []
        for _ in range(order // 2):
            u = self.laplacian(u)
        return [self._along_edges(u) if order % 2 else u]

    def laplacian(self, u: Tensor) -> Tensor:
        """Take a second difference, which on a uniform line is `u[j + 1] - 2 u[j] + u[j - 1]`.

        Neighbours exchange their difference times a conductance, and each divides what it gains by
        its volume. So the result's total is zero, and all eigenvalues lie between -4 and 0.

        Args:
            u: Values [..., value].

        Returns:
            The second difference [..., value].
        """
        self._require_state(u)
        first, second = self._edge_ends.on(u.device, torch.int64)
        flux = self._along_edges(u) * self._conductances.like(u)
        gains = flux.new_zeros(u.shape).index_add(-1, first, flux).index_add(-1, second, -flux)
        return gains / self._relative_volumes.like(u)

    def refined(self, *factors: float) -> "Mesh":
        """Cut each edge in equal parts. A curved boundary stays the same polygon.

        Args:
            *factors: One whole number, which may be repeated for each axis. By default 2.

        Returns:
            A mesh whose first nodes are this one's, with the same kind of cell and the same order
            of corners. It is cached, so asking for it again costs nothing.

        Raises:
            NotApplicableError: The factor is not whole, or differs between axes.
            InputError: The mesh would have more than ten million nodes.
        """
        factor, *others = factors or [2]
        require_positive(factor=factor)
        if factor != int(factor) or any(other != factor for other in others):
            raise NotApplicableError(
                "A mesh is refined by one whole factor for all axes, not by "
                f"{', '.join(f'{f:g}' for f in factors)}."
            )
        if factor == 1:
            return self
        if factor not in self._relatives:
            self._relatives[factor] = Mesh(*refine(self.geometry, int(factor)), self.centring)
        return self._relatives[factor]

    def nearest_factor(self, factor: float) -> int:
        """Give the factor nearest to `factor` that `refined` accepts: a whole number, from 1."""
        return max(1, math.floor(factor + 0.5))

    def mirrored(self, axis: int) -> "Mesh":
        """Reflect the mesh within its box, along 0 for x, 1 for y or 2 for z."""
        if ("mirrored", axis) not in self._relatives:
            points = self.points.copy()
            points[:, axis] = self._box[:, axis].sum() - points[:, axis]
            self._relatives["mirrored", axis] = Mesh(points, self.cells, self.centring)
        return self._relatives["mirrored", axis]

    def swapped(self) -> "Mesh":
        """Exchange x and y."""
        if self.ndim == 1:
            raise NotApplicableError("A mesh in 1D has no y to exchange with x.")
        if "swapped" not in self._relatives:
            points = self.points[:, [1, 0, 2][: self.ndim]]
            self._relatives["swapped"] = Mesh(points, self.cells, self.centring)
        return self._relatives["swapped"]

    def interpolation(self, where: ArrayLike) -> tuple["scipy.sparse.csr_array", np.ndarray]:
        """Find how to interpolate the mesh's values to any points.

        Values at nodes are linear in a triangle or a tetrahedron, and multilinear in other cells.
        Cell averages are constant. A point on a face takes the mean of the cells that meet there.

        Args:
            where: The points, as [point, ndim].

        Returns:
            A sparse matrix [point, value], and whether each point is inside the mesh. The rows of
            the others are empty.
        """
        points = np.asarray(where, float)
        if points.ndim != 2 or points.shape[1] != self.ndim:
            raise InputError(f"The points must be [point, {self.ndim}], not {points.shape}.")
        places, at_nodes = locating.locate(self.geometry, points), self.centring == "node"
        matrix = locating.interpolation_matrix(self.geometry, places, len(points), at_nodes)
        return matrix, np.diff(matrix.indptr) > 0

    def gaps(self, width: float) -> np.ndarray:
        """Find slits and thin walls.

        Args:
            width: The widest gap that counts.

        Returns:
            The centres [face, ndim] of those faces of the boundary whose outward normals enter
            the mesh again within that distance.
        """
        return locating.find_gaps(self.geometry, self._boundary, width)

    def resample(
        self, u: Tensor, onto: Domain, /, truncate: bool = False, flat: bool = False
    ) -> Tensor:
        """Move a state to another mesh of the same region, which need not be nested in this one.

        If the other is finer, the values are interpolated. Otherwise they are averaged over
        its cells, or with its hat functions as weights, which keeps the total. Where a curved
        boundary gives the two meshes slightly different volumes, it keeps the mean instead. If
        the other is this mesh numbered anew, the values are only put in its order.

        Args:
            u: The state [..., value], on this mesh.
            onto: The other mesh, of either centring.
            truncate: Matters only on a grid, since a mesh always averages.
            flat: Matters only on a grid, since a mesh gives its cell averages no slope.

        Returns:
            The state on `onto`.

        Raises:
            InputError: The state does not fit, or `onto` is no mesh of the same region.
        """
        self._require_state(u)
        if not isinstance(onto, Mesh):
            raise NotApplicableError(f"A state on a mesh moves only to a mesh, not to {onto}.")
        if onto == self:
            return u
        if onto not in self._transfers:
            self._transfers[onto] = SparseMap(transfer_matrix(self, onto))
        return self._transfers[onto](u)

    def reconstruct(self, u: Tensor, onto: Domain, /, truncate: bool = False) -> Tensor:
        """Move a state so that, from a finer mesh, `resample` brings it back nearly as it was.

        Interpolating values at nodes and averaging them again would blur them. So this sharpens
        them, as far as it can within each channel's range. The total stays that of `resample`.

        Args:
            u: The state [..., value], on this mesh.
            onto: Another mesh of the same region.
            truncate: Matters only on a grid.

        Returns:
            The state on `onto`.
        """
        if self.centring == "cell" or onto.size <= self.size:
            return self.resample(u, onto)
        return sharpened(u, self, onto)

    def _along_edges(self, u: Tensor) -> Tensor:
        first, second = self._edge_ends.on(u.device, torch.int64)
        return u.index_select(-1, second) - u.index_select(-1, first)

    def _require_state(self, u: Tensor) -> None:
        if not isinstance(u, Tensor):
            raise InputError("A mesh's methods take tensors. Convert an array by torch.as_tensor.")
        if u.shape[-1:] != self.shape:
            raise InputError(f"A state of shape {tuple(u.shape)} does not fit {self}.")

    @cached_property
    def _digest(self) -> str:
        """What makes two meshes the same. Stored runs hold it, so it must not change."""
        digest = hashlib.sha256(f"{self.centring} {self.points.shape} {self.cells.shape}".encode())
        digest.update(self.points.astype("<f8", copy=False).data)
        digest.update(self.cells.astype("<i8", copy=False).data)
        return digest.hexdigest()

    @cached_property
    def _box(self) -> np.ndarray:
        """The lowest and the highest corner of the box that holds the cells."""
        used = self.points[np.bincount(self.cells.ravel()).nonzero()]
        return np.stack([used.min(0), used.max(0)])

    @cached_property
    def _boundary(self) -> topology.Boundary:
        return topology.find_boundary(self.geometry)

    @cached_property
    def _mean_volume(self) -> float:
        return float(self.volumes.mean())

    @cached_property
    def _relative_volumes(self) -> Constant:
        return Constant(self.volumes / self._mean_volume)

    @cached_property
    def _conductances(self) -> Constant:
        """For each edge, 2 × the lesser volume / degree of its ends. No eigenvalue is below -4."""
        volumes, degrees = self.volumes / self._mean_volume, np.bincount(self.edges.ravel())
        return Constant(2 * (volumes[self.edges] / degrees[self.edges]).min(1))

    @cached_property
    def _positions(self) -> Constant:
        return Constant(np.ascontiguousarray(positions(self).T))

    @cached_property
    def _edge_ends(self) -> Constant:
        return Constant(np.ascontiguousarray(self.edges.T))

    @cached_property
    def _relatives(self) -> dict[object, "Mesh"]:
        """The refined, mirrored and swapped meshes that have been asked for."""
        return {}

    @cached_property
    def _transfers(self) -> "WeakKeyDictionary[Mesh, SparseMap]":
        """The map to each mesh that a state has been moved to, for as long as that mesh lives."""
        return WeakKeyDictionary()


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
