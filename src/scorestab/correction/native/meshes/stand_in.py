"""A made-up mesh on which a correction is traced, with all its arrays as inputs of the trace.

A trace records operations and sizes, but not the values of its inputs. So the arrays need only the
right shapes, and the counts of values, edges and pieces can each be chosen freely.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NoReturn, Self

import torch
from torch import Tensor

from scorestab.codegen.errors import Untraceable
from scorestab.codegen.hints import sparse_product
from scorestab.correction.spec import CorrectionSpec
from scorestab.grid import Domain
from scorestab.networks.meshes import MeshDenoiser
from scorestab.networks.meshes.layout import Layout, surrounding_features
from scorestab.networks.meshes.sparse import Sparse
from scorestab.stabilizers import ScoreStep

COUNTS = 3
"""How many extents follow the raster's: the counts of values, of edges and of pieces."""

_PARTS_OF_A_MATRIX = ("starts", "columns", "weights")


class StandIn(Domain):
    """A domain that does what a `Mesh` does to states, from arrays that are given.

    Args:
        like: The domain whose dimensions and centring it has.
        raster_shape: The raster's points along each axis, with its ghosts.
        arrays: The tensors, each by its name in the C's `layout`.

    Attributes:
        layout: What the network needs of the mesh.
    """

    def __init__(
        self, like: Domain, raster_shape: tuple[int, ...], arrays: Mapping[str, Tensor]
    ) -> None:
        self.arrays, size = arrays, len(arrays["relative_volumes"])
        # A domain's attributes are read-only, so they are set through its dictionary.
        vars(self).update(ndim=like.ndim, centring=like.centring, periodic=like.periodic)
        vars(self).update(size=size, shape=(size,), dims=(-1,))
        # Traces at several sizes must give the same C. These nonsensical lengths differ between
        # them, so code that uses one as a plain number is found out, and stays in PyTorch.
        origin, length = (-1 / size,) * like.ndim, (1e-30 / size,) * like.ndim
        vars(self).update(origin=origin, length=length, spacing=length)
        parts = {name: self._part(name) for name in Layout._fields if name != "shape"}
        self.layout = Layout(shape=raster_shape, **parts)  # type: ignore[arg-type]

    def __str__(self) -> str:
        return "a mesh"

    def with_arrays(self, tensors: Sequence[Tensor]) -> "StandIn":
        """The same domain, with other tensors in the place of its `arrays`."""
        return StandIn(self, self.layout.shape, dict(zip(self.arrays, tensors, strict=True)))

    def coordinates(self, like: Tensor | None = None) -> tuple[Tensor, ...]:
        positions = self.arrays["positions"]
        return positions.to(positions.dtype if like is None else like.dtype).unbind(1)

    def weighted(self, density: Tensor) -> Tensor:
        dtype = density.dtype if density.is_floating_point() else torch.float64
        return density * self.arrays["relative_volumes"].to(dtype)

    def integrate(self, density: Tensor) -> Tensor:
        total = self.weighted(density).flatten(1).sum(1)
        return total * self.arrays["mean_volume"].to(total.dtype)

    def differences(self, u: Tensor, order: int = 1) -> list[Tensor]:
        for _ in range(order // 2):
            u = self.laplacian(u)
        return [self._times("along_edges", u) if order % 2 else u]

    def laplacian(self, u: Tensor) -> Tensor:
        """As `Mesh.laplacian`."""
        return self._times("laplacian", u)

    def refined(self, *factors: float) -> Self:
        _refuse("a finer mesh")

    def nearest_factor(self, factor: float) -> float:
        _refuse("a finer mesh")

    def resample(
        self, u: Tensor, onto: Domain, /, truncate: bool = False, flat: bool = False
    ) -> Tensor:
        _refuse("another mesh")

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("points", "cells", "volumes", "edges", "pieces", "interpolation"):
            _refuse(f"the mesh's `{name}`")
        raise AttributeError(name)

    def _part(self, name: str) -> Tensor | Sparse:
        return self.arrays[name] if name in self.arrays else Sparse(*self._matrix(name))

    def _matrix(self, name: str) -> tuple[Tensor, Tensor, Tensor]:
        starts, columns, weights = (self.arrays[f"{name}.{part}"] for part in _PARTS_OF_A_MATRIX)
        return starts, columns, weights

    def _times(self, name: str, u: Tensor) -> Tensor:
        """Multiply the last axis of `u` by one of the matrices."""
        product = sparse_product(*self._matrix(name), u.reshape(-1, self.size, 1))
        return product.view(*u.shape[:-1], -1)


def _refuse(what: str) -> NoReturn:
    raise Untraceable(what)


def on_stand_in(spec: CorrectionSpec, extents: Sequence[int] = ()) -> CorrectionSpec:
    """A mesh's correction on a stand-in.

    `extents` is the raster's shape, and then the counts of values, edges and pieces. By default
    they are arbitrary.
    """
    mesh, raster = spec.problem.grid, denoiser_of(spec).raster
    *points, values, edges, pieces = extents or [7 * raster.patch] * mesh.ndim + [29, 31, 7]
    with_ghosts = tuple(n + 2 * raster.ghosts for n in points)
    single, double = torch.float32, torch.float64
    arrays = {
        "mean_volume": torch.ones(1, dtype=double),
        "relative_volumes": torch.ones(values, dtype=double),
        "positions": torch.zeros(values, mesh.ndim, dtype=double),
        "inside": torch.ones(math.prod(with_ghosts), 1, dtype=single),
        "surroundings": torch.zeros(values, surrounding_features(mesh.ndim), dtype=single),
        **dict(_made_up("along_edges", edges, single)),
        **dict(_made_up("laplacian", values, double)),
        **dict(_made_up("to_raster", math.prod(with_ghosts), single)),
        **dict(_made_up("from_raster", values, single)),
        **dict(_made_up("stencils", values * (1 + mesh.ndim), single)),
        **dict(_made_up("to_pieces", pieces, double)),
        **dict(_made_up("from_pieces", values, double)),
    }
    return moved(spec, StandIn(mesh, with_ghosts, arrays))


def _made_up(name: str, rows: int, dtype: torch.dtype) -> Iterator[tuple[str, Tensor]]:
    """The named arrays of a matrix, each of whose rows picks the first column."""
    starts, columns = torch.arange(rows + 1).int(), torch.zeros(rows).int()
    for part, x in zip(_PARTS_OF_A_MATRIX, (starts, columns, columns.to(dtype) + 1), strict=True):
        yield f"{name}.{part}", x


def moved(spec: CorrectionSpec, mesh: Domain) -> CorrectionSpec:
    """A mesh's correction on another mesh, or on a stand-in."""
    problem, denoiser = replace(spec.problem, grid=mesh), denoiser_of(spec)
    if isinstance(mesh, StandIn):
        denoiser = denoiser.with_layout(mesh.layout)
    denoiser = denoiser.on(problem, spec.interval)
    stabilizers = [
        replace(part, denoiser=denoiser) if isinstance(part, ScoreStep) else part
        for part in spec.stabilizers
    ]
    guard = spec.guard._replace(
        quantities=denoiser.guarded, roughness=denoiser.roughness, doubts=denoiser.doubts, grid=mesh
    )
    return spec._replace(problem=problem, stabilizers=stabilizers, guard=guard)


def arrays_of(spec: CorrectionSpec) -> Mapping[str, Tensor]:
    """The arrays that a correction's traced functions take of its domain. A grid has none."""
    domain = spec.problem.grid
    return domain.arrays if isinstance(domain, StandIn) else {}


def with_arrays(spec: CorrectionSpec, tensors: Sequence[Tensor]) -> CorrectionSpec:
    """The correction, with other tensors in the place of `arrays_of(spec)`."""
    domain = spec.problem.grid
    return moved(spec, domain.with_arrays(tensors)) if isinstance(domain, StandIn) else spec


def denoiser_of(spec: CorrectionSpec) -> MeshDenoiser:
    """The network of a mesh's correction."""
    denoisers = [part.denoiser for part in spec.stabilizers if isinstance(part, ScoreStep)]
    if len(denoisers) != 1 or not isinstance(denoisers[0], MeshDenoiser):
        raise Untraceable("on a mesh it takes one score step, with the denoiser for meshes")
    return denoisers[0]
