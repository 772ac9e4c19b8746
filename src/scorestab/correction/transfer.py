"""The other problems for which a corrector holds."""

import math
from dataclasses import replace
from typing import Any

from scorestab._util import registry
from scorestab.equations import Equation, Fluid
from scorestab.errors import InputError, suggest
from scorestab.grid import Grid
from scorestab.problem import Problem

_ROUNDING = 1e-6  # a spacing or time step that went through float32 still counts as the same


def is_scale_free(problem: Problem, local: bool) -> bool:
    """Whether a corrector holds at any spacing and in any units, as a fluid's local one does."""
    return local and isinstance(problem.equation, Fluid)


def transferred(
    trained: Problem, local: bool, grid: Grid | None, dt: float | None, coefficients: dict[str, Any]
) -> Problem:
    """The trained problem with these changes. It raises InputError if the corrector fails there.

    Without `dt`, the time step is scaled as the spacing is.
    """
    scale_free = is_scale_free(trained, local)
    equation = _with_coefficients(trained.equation, coefficients, scale_free)
    grid = grid or trained.grid
    _require_suitable_grid(trained.grid, grid, local)
    factor = _spacing_factor(trained.grid, grid, scale_free)
    if dt is None:
        dt = trained.dt * factor
    elif not scale_free and not math.isclose(dt, trained.dt, rel_tol=_ROUNDING):
        raise InputError(f"This corrector holds for dt = {trained.dt:g} alone, not for {dt:g}.")
    return replace(trained, equation=equation, grid=grid, dt=dt)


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
