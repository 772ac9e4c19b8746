"""`simulate` with a corrector on another problem than the one that it was trained on."""

import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from scorestab.cli.config import parse_yaml
from scorestab.cli.parser import options as split_options
from scorestab.correction.corrector import Corrector
from scorestab.data.initial_states import initial_states, stored_points
from scorestab.data.restart import stored_changes
from scorestab.equations.positivity import require_admissible
from scorestab.errors import InputError, suggest
from scorestab.fixed_fields import cleaned, with_fixed
from scorestab.grid import Grid
from scorestab.problem import Problem
from scorestab.reading.settings import Reading

# Waves speed up as jumps break, so a start gets this share of the largest mean Courant number.
_SHARE_AT_THE_START = 0.5


def retargeted(
    corrector: Corrector, options: Namespace, reading: Reading
) -> tuple[Corrector, dict[str, Any]]:
    """The corrector under the command's overrides, and the arguments of `on` that lead to it."""
    if options.resume:
        changes = stored_changes(Path(options.resume))
    else:
        changes = _from_overrides(
            corrector, options, partial(stored_points, options.initial, reading)
        )
    try:
        moved = _on(corrector, changes)
    except InputError as error:
        if not options.resume:
            raise
        raise InputError(f"{options.resume} was made by another corrector. {error}") from error
    if not options.resume and moved.scale_free:
        u0, fixed = initial_states(options.initial, reading, moved.problem, options.fixed)
        u0 = cleaned(with_fixed(moved.problem, fixed), u0)
        require_admissible(moved.problem.equation, u0)
        changes["dt"] = changes.get("dt") or _step_for(moved, u0, options.every or options.until)
        moved = _on(corrector, changes)
        if complaint := moved._guard.without_shape().complaint(u0):
            raise InputError(f"At dt = {moved.problem.dt:g}, {complaint}. Leave --problem.dt out.")
    return moved, changes


def is_movable(corrector: Corrector) -> bool:
    return corrector.local or bool(corrector.score.denoiser.ranges)


def with_overrides(corrector: Corrector, options: Namespace) -> Corrector:
    if not options.overrides or (options.config and not is_movable(corrector)):
        return corrector
    return _on(corrector, _from_overrides(corrector, options, lambda p: list(p.grid.points)))


def _on(corrector: Corrector, changes: dict[str, Any]) -> Corrector:
    grid = Grid(**changes["grid"]) if "grid" in changes else None
    return corrector.on(grid, changes.get("dt"), **changes.get("equation", {}))


def _from_overrides(
    corrector: Corrector, options: Namespace, default_points: Callable[[Problem], list[int]]
) -> dict[str, Any]:
    trained = corrector.problem.grid
    given: dict[str, Any] = {"grid": {}, "equation": {}}
    for option, text in split_options(options.overrides):
        key = option.lstrip("-").replace(".init_args", "")
        argument = key.removeprefix("integrator.").removeprefix("arguments.")
        if key.startswith("integrator.") and argument in corrector.score.denoiser.ranges:
            key = f"problem.equation.{argument}"  # `on` takes both alike
        section, _, name = key.removeprefix("problem.").partition(".")
        known = key == "problem.dt" or (section in given and name and key.startswith("problem."))
        if not known or text is None:
            if not options.config:
                raise InputError(f"{option} overrides a config, so it needs --config.")
            continue
        (value,) = parse_yaml(f"[{text}]", option)
        if section == "grid" and name not in asdict(trained):
            raise InputError(f"Unknown key '{key}'. {suggest(name, asdict(trained))}")
        if name not in ("boundary", "centring") and isinstance(value, str | dict):
            raise InputError(f"{option} takes a number, not {text}.")
        (given[section] if name else given)[name or section] = value

    grid = trained
    if corrector.local:
        points = given["grid"].get("points") or default_points(corrector.problem)
        grid = trained.with_points(points, same_spacing=True)
        if corrector.scale_free:  # keep the domain's length in x, and the shape of the cells
            length = [extent * trained.length[0] / grid.length[0] for extent in grid.length]
            grid = replace(grid, length=tuple(length))
    given["grid"] = asdict(grid) | given["grid"]
    return given


def _step_for(corrector: Corrector, u0: Tensor, frame: float) -> float:
    """The longest step, at the trained Courant numbers, that puts a correction on each frame."""
    guard, every = corrector._guard, corrector.score.every
    assert isinstance(guard.limits, dict)
    ((name, courant),) = guard.quantities(u0).items()
    dt = corrector.problem.dt * _SHARE_AT_THE_START * guard.limits[name].rms / courant.max().item()
    return frame / math.ceil(frame / (every * dt)) / every
