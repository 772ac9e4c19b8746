"""Moving a corrector to another problem than it was trained on, by changes that a file can hold."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from scorestab._util.fingerprint import fingerprint
from scorestab.correction.corrector import Corrector, guard_of
from scorestab.correction.simulation.resume import stored_changes
from scorestab.errors import InputError
from scorestab.grid import Domain, Grid, Mesh

Changes = dict[str, Any]
"""The arguments of `Corrector.on` as plain values, in the form that `simulate` keeps in its output.

The keys are `grid` for the arguments of a grid, `equation` for coefficients, `dt` and `precision`.
Those of a mesh are `mesh`, which is a file's name or the mesh itself, and `centring`.
"""

# Waves speed up as jumps break, so an initial condition gets only this share of the largest mean
# Courant number of the training data.
_INITIAL_COURANT_SHARE = 0.5


def changed(corrector: Corrector, changes: Changes) -> Corrector:
    """The corrector under these changes, which must give all of a grid or none of it."""
    grid = _domain(changes["grid"], corrector.problem.grid) if "grid" in changes else None
    moved = corrector.on(grid, changes.get("dt"), **changes.get("equation", {}))
    precision = changes.get("precision", moved.problem.precision)
    if precision not in ("float32", "float64"):
        raise InputError(f"--problem.precision is float32 or float64, not {precision}.")
    return replace(moved, problem=replace(moved.problem, precision=precision))


def _domain(keys: dict[str, Any], trained: Domain) -> Domain:
    """The grid or mesh that `keys` describe, which must be of the kind that was trained on."""
    if isinstance(trained, Grid):
        if "mesh" in keys:
            raise InputError("This corrector was trained on a uniform grid, and takes no mesh.")
        return Grid(**keys)
    if unused := keys.keys() - {"mesh", "centring"}:
        raise InputError(
            f"This corrector was trained on a mesh, which has no problem.grid.{min(unused)}. For "
            "another mesh, give --problem.grid.mesh FILE."
        )
    if keys.get("centring", trained.centring) != trained.centring:
        raise InputError(f"This corrector needs the centring {trained.centring}, as in training.")
    mesh = keys["mesh"]
    return mesh if isinstance(mesh, Mesh) else Mesh.read(mesh, centring=trained.centring)


def _keys_of(domain: Domain) -> dict[str, Any]:
    """The keys from which `_domain` makes this grid or mesh."""
    return asdict(domain) if isinstance(domain, Grid) else {"mesh": domain}


def with_whole_grid(corrector: Corrector, changes: Changes, points: Any) -> Changes:
    """Complete the changes with the keys of the grid that they leave out.

    On other `points`, a local corrector's grid keeps its spacing. One that holds at any spacing
    keeps the domain's length in x instead, and the shape of its cells.
    """
    trained = corrector.problem.grid
    if not isinstance(trained, Grid):  # a mesh's file is read here, once
        return changes | {"grid": _keys_of(_domain(_keys_of(trained) | changes["grid"], trained))}
    grid = trained
    if corrector.local and points:
        grid = trained.with_points(points, same_spacing=True)
        if corrector.scale_free:
            length = [extent * trained.length[0] / grid.length[0] for extent in grid.length]
            grid = replace(grid, length=tuple(length))
    return changes | {"grid": asdict(grid) | changes["grid"]}


def changes_to_resume(corrector: Corrector, asked: Changes, path: Path) -> Changes:
    """The changes of the run in `path`. The `asked` ones may only repeat them."""
    stored = stored_changes(path)
    try:
        problem = changed(corrector, stored).problem
    except InputError as error:
        raise InputError(f"{path} was made by another corrector. {error}") from error
    grid = _keys_of(problem.grid) | asked["grid"]
    equation = stored.get("equation", {}) | asked["equation"]
    asked_problem = changed(
        corrector, stored | asked | {"grid": grid, "equation": equation}
    ).problem
    if fingerprint(asked_problem) != fingerprint(problem):
        raise InputError(f"--resume goes on with the problem of {path}. Leave the overrides out.")
    return stored


def longest_step(corrector: Corrector, u0: Tensor, frame_dt: float) -> float:
    """The longest time step, at the trained Courant numbers, that puts a correction on each frame.

    It is for a corrector that holds at any spacing, whose only guarded quantity is that number.
    """
    guard, interval = guard_of(corrector), corrector.score.every
    assert isinstance(guard.limits, dict)
    ((name, courant),) = guard.quantities(u0).items()
    trained_courant = guard.limits[name].rms
    dt = corrector.problem.dt * _INITIAL_COURANT_SHARE * trained_courant / courant.max().item()
    corrections_per_frame = math.ceil(frame_dt / (interval * dt))
    return frame_dt / corrections_per_frame / interval


def require_step_in_range(corrector: Corrector, u0: Tensor) -> None:
    """Refuse a time step at which the initial conditions are outside the training range."""
    complaint = guard_of(corrector).without_shape().complaint(u0)
    if complaint:
        raise InputError(f"At dt = {corrector.problem.dt:g}, {complaint}. Leave --problem.dt out.")
