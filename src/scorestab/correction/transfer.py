"""The other problems for which a corrector holds."""

import math
from dataclasses import replace
from typing import Any

from scorestab._util import registry
from scorestab.equations.fluid import Fluid
from scorestab.errors import InputError, suggest
from scorestab.grid import Grid
from scorestab.problem import Problem


def is_scale_free(problem: Problem, local: bool) -> bool:
    return local and isinstance(problem.equation, Fluid)


def transferred(
    trained: Problem, local: bool, grid: Grid | None, dt: float | None, coefficients: dict[str, Any]
) -> Problem:
    """The problem with these changes, if a corrector for `trained` holds there."""
    equation, old, new = trained.equation, trained.grid, grid or trained.grid
    scale_free = is_scale_free(trained, local)
    known = registry.describe(equation)["init_args"]
    for name, value in coefficients.items():
        if name not in known:
            hint = suggest(name, known)
            raise InputError(f"{type(equation).__name__} has no coefficient '{name}'. {hint}")
        units = scale_free and name in getattr(equation, "unit_coefficients", ())
        if not units and value != getattr(equation, name):
            raise InputError(f"This corrector holds for {name} = {known[name]} alone.")
    if scale_free and coefficients:
        equation = replace(equation, **coefficients)  # type: ignore[type-var]

    if not local and new != old:
        raise InputError(
            f"This corrector holds for its own grid alone: {list(old.points)} points, length "
            f"{list(old.length)}, boundary {old.boundary}. Train with model.network.kind: local "
            "for one that holds on others."
        )
    if new.ndim != old.ndim or (new.centring == "node" and not all(new.periodic) and local):
        raise InputError(f"This corrector holds for {old.ndim}D grids of cells, or periodic ones.")
    ratios = [ours / theirs for ours, theirs in zip(new.spacing, old.spacing, strict=True)]
    factor = ratios[0] if scale_free else 1
    if not all(math.isclose(ratio, factor, rel_tol=1e-6) for ratio in ratios):
        raise InputError(
            f"This corrector holds for the spacing {list(old.spacing)}"
            f"{' and its multiples' * scale_free}, not for {list(new.spacing)}."
        )
    if dt is not None and not scale_free and not math.isclose(dt, trained.dt, rel_tol=1e-6):
        raise InputError(f"This corrector holds for dt = {trained.dt:g} alone, not for {dt:g}.")
    return replace(
        trained, equation=equation, grid=new, dt=trained.dt * factor if dt is None else dt
    )
