"""The other problems for which a corrector holds."""

import math
from dataclasses import replace
from typing import Any

from scorestab._util import registry
from scorestab.correction import tiles
from scorestab.equations import Equation, Fluid
from scorestab.errors import InputError, suggest
from scorestab.grid import Domain, Grid, Mesh
from scorestab.problem import Problem

_ROUNDING = 1e-6  # a spacing or time step that went through float32 still counts as the same
_PLACES = {"node": "at the nodes", "cell": "in the cells"}


def is_scale_free(problem: Problem, local: bool) -> bool:
    """Whether a corrector holds at any spacing and in any units, as a fluid's local one does."""
    return local and isinstance(problem.equation, Fluid) and isinstance(problem.grid, Grid)


def transferred(
    trained: Problem,
    local: bool,
    grid: Domain | None,
    dt: float | None,
    coefficients: dict[str, Any],
) -> Problem:
    """The trained problem with these changes. It raises InputError if the corrector fails there.

    Without `dt`, the time step is scaled as the spacing is.
    """
    scale_free = is_scale_free(trained, local)
    equation = _with_coefficients(trained.equation, coefficients, scale_free)
    grid = trained.grid if grid is None else grid
    match trained.grid, grid:
        case Grid() as old, Grid() as new:
            _require_suitable_grid(old, new, local)
            factor = _spacing_factor(old, new, scale_free)
        case Mesh() as old_mesh, Mesh() as new_mesh:
            _require_suitable_mesh(old_mesh, new_mesh)
            factor = 1
        case _:
            raise InputError(_why_not_that_kind(trained.grid, grid))
    if dt is None:
        dt = trained.dt * factor
    elif not scale_free and not math.isclose(dt, trained.dt, rel_tol=_ROUNDING):
        raise InputError(f"This corrector holds for dt = {trained.dt:g} alone, not for {dt:g}.")
    return replace(trained, equation=equation, grid=grid, dt=dt)


def stand_in(trained: Problem, new: Problem) -> Problem:
    """A problem on which a local corrector's scheme is cheaply tried out for `new`.

    A scheme that runs on one mesh runs on any, and a solver may take minutes to set up a large one.
    """
    return tiles.stand_in(new) if isinstance(new.grid, Grid) else replace(new, grid=trained.grid)


def _with_coefficients(
    equation: Equation, coefficients: dict[str, Any], scale_free: bool
) -> Equation:
    """The equation with those coefficients, of which only ones that set the units may differ."""
    trained = registry.describe(equation)["init_args"]
    free = getattr(equation, "unit_coefficients", ()) if scale_free else ()
    for name, value in coefficients.items():
        if name not in trained:
            hint = suggest(name, trained)
            raise InputError(f"{type(equation).__name__} has no coefficient '{name}'. {hint}")
        if name not in free and value != getattr(equation, name):
            raise InputError(f"This corrector holds for {name} = {trained[name]} alone.")
    if scale_free and coefficients:
        return replace(equation, **coefficients)  # type: ignore[type-var]
    return equation


def _why_not_that_kind(trained: Domain, given: object) -> str:
    """The message for what is not a domain of the same kind as the trained one."""
    kind = type(trained).__name__
    if not isinstance(given, Domain):
        return f"This corrector takes a scorestab.{kind}, not a {type(given).__name__}."
    other = type(given).__name__.lower()
    return (
        f"This corrector was trained on a {kind.lower()}, so it does not hold on a {other}. "
        f"Give it a scorestab.{kind}, or train one on a {other}."
    )


def _require_suitable_mesh(trained: Mesh, mesh: Mesh) -> None:
    if mesh.ndim != trained.ndim:
        raise InputError(f"This corrector holds for {trained.ndim}D meshes, not {mesh.ndim}D ones.")
    if mesh.centring != trained.centring:
        raise InputError(
            f"This corrector holds for values {_PLACES[trained.centring]}, and this mesh has them "
            f"{_PLACES[mesh.centring]}. If your solver's are {_PLACES[trained.centring]} too, make "
            f"the mesh with centring={trained.centring!r}."
        )


def _require_suitable_grid(trained: Grid, grid: Grid, local: bool) -> None:
    if not local and grid != trained:
        raise InputError(
            f"This corrector holds for its own grid alone: {list(trained.points)} points, length "
            f"{list(trained.length)}, boundary {trained.boundary}. Train with "
            "model.network.kind: local for one that holds on others."
        )
    has_nodes_on_a_boundary = grid.centring == "node" and not all(grid.periodic)
    if grid.ndim != trained.ndim or (local and has_nodes_on_a_boundary):
        raise InputError(
            f"This corrector holds for {trained.ndim}D grids of cells, or periodic ones."
        )


def _spacing_factor(trained: Grid, grid: Grid, scale_free: bool) -> float:
    """The one factor by which all spacings have grown. It must be 1 unless `scale_free`."""
    ratios = [new / old for new, old in zip(grid.spacing, trained.spacing, strict=True)]
    factor = ratios[0] if scale_free else 1
    if not all(math.isclose(ratio, factor, rel_tol=_ROUNDING) for ratio in ratios):
        multiples = " and its multiples" if scale_free else ""
        raise InputError(
            f"This corrector holds for the spacing {list(trained.spacing)}{multiples}, "
            f"not for {list(grid.spacing)}."
        )
    return factor
