"""A corrector under a command's overrides, and so on another problem than it was trained on.

The changes are the arguments of `Corrector.on` as plain values, which `simulate` keeps in its
output: `grid`, `dt`, the coefficients under `equation`, and also `precision`.
"""

import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from scorestab._util.fingerprint import fingerprint
from scorestab._util.progress import say
from scorestab.correction.corrector import Corrector
from scorestab.correction.simulation.initial_states import initial_states, stored_points
from scorestab.correction.simulation.resume import stored_changes
from scorestab.data.reading.settings import Reading
from scorestab.equations.positivity import require_admissible
from scorestab.errors import InputError, suggest
from scorestab.fitting.config.overrides import Override, overrides_of
from scorestab.fitting.config.yaml_files import parse_yaml
from scorestab.fitting.experiment import Experiment
from scorestab.grid import Grid
from scorestab.problem.fixed_fields import cleaned, with_fixed

Changes = dict[str, Any]

# Waves speed up as jumps break, so a start gets this share of the largest mean Courant number.
_SHARE_AT_THE_START = 0.5
_WORDS = ("boundary", "centring", "precision")  # the settings that are no numbers


def retargeted(
    corrector: Corrector, experiment: Experiment | None, options: Namespace, reading: Reading
) -> tuple[Corrector, Changes]:
    """The corrector for `simulate`'s overrides and initial states, and the changes that give it."""
    changes = _asked_changes(corrector, experiment, overrides_of(options))
    if options.resume:
        return _resumed(corrector, changes, Path(options.resume))
    points = changes["grid"].get("points")
    if corrector.local and not points:
        points = stored_points(options.initial, reading, corrector.problem)
    changes = _with_whole_grid(corrector, changes, points)
    moved = _on(corrector, changes)
    if moved.scale_free:
        problem = moved.problem
        u0, fixed, _ = initial_states(options.initial, reading, problem, options.fixed, quiet=True)
        u0 = cleaned(with_fixed(problem, fixed), u0)
        require_admissible(problem.equation, u0)
        changes["dt"] = changes.get("dt") or _step_for(moved, u0, options.every or options.until)
        moved = _on(corrector, changes)
        if complaint := moved._guard.without_shape().complaint(u0):
            raise InputError(f"At dt = {moved.problem.dt:g}, {complaint}. Leave --problem.dt out.")
    return moved, changes


def with_overrides(
    corrector: Corrector, experiment: Experiment | None, overrides: Sequence[Override]
) -> Corrector:
    """The corrector under these overrides. One that it cannot take is refused."""
    if not overrides:
        return corrector
    changes = _asked_changes(corrector, experiment, overrides)
    return _on(corrector, _with_whole_grid(corrector, changes, changes["grid"].get("points")))


def warn_of_another_problem(
    corrector: Corrector, experiment: Experiment, options: Namespace
) -> None:
    """Say so if a config, which only supplies the user's code, describes another problem."""
    overrides = overrides_of(options)
    for name in ("equation", "grid", "dt"):
        if any(override.is_under(f"problem.{name}") for override in overrides):
            continue
        if not _same(getattr(corrector.problem, name), getattr(experiment.problem, name)):
            say(
                f"Warning: the config's problem.{name} is not the corrector's, and is not used. To "
                "change the corrector's, give an override."
            )


def _resumed(corrector: Corrector, asked: Changes, path: Path) -> tuple[Corrector, Changes]:
    """The corrector as the run in `path` had it. Overrides may only repeat that run's."""
    stored = stored_changes(path)
    try:
        moved = _on(corrector, stored)
    except InputError as error:
        raise InputError(f"{path} was made by another corrector. {error}") from error
    grid = asdict(moved.problem.grid) | asked["grid"]
    equation = stored.get("equation", {}) | asked["equation"]
    wanted = _on(corrector, stored | asked | {"grid": grid, "equation": equation}).problem
    if not _same(wanted, moved.problem):
        raise InputError(f"--resume goes on with the problem of {path}. Leave the overrides out.")
    return moved, stored


def _on(corrector: Corrector, changes: Changes) -> Corrector:
    grid = Grid(**changes["grid"]) if "grid" in changes else None
    moved = corrector.on(grid, changes.get("dt"), **changes.get("equation", {}))
    precision = changes.get("precision", moved.problem.precision)
    if precision not in ("float32", "float64"):
        raise InputError(f"--problem.precision is float32 or float64, not {precision}.")
    return replace(moved, problem=replace(moved.problem, precision=precision))


def _asked_changes(
    corrector: Corrector, experiment: Experiment | None, overrides: Sequence[Override]
) -> Changes:
    """The changes that the overrides state, with only those keys of the grid that they name."""
    changes: Changes = {"grid": {}, "equation": {}}
    for override in overrides:
        option, key, text = override
        argument = key.removeprefix("integrator.").removeprefix("arguments.")
        if override.is_under("integrator") and argument in corrector.score.denoiser.ranges:
            key = f"problem.equation.{argument}"  # `on` takes both alike
        elif experiment and _is_in_force(override, corrector, experiment):
            continue
        section, _, name = key.removeprefix("problem.").partition(".")
        is_setting = section in (("grid", "equation") if name else ("dt", "precision"))
        if not (key.startswith("problem.") and is_setting and text is not None):
            raise InputError(
                f"{option} cannot change a trained corrector. Only --problem.dt, "
                "--problem.precision, --problem.grid.KEY and the equation's coefficients can."
                + ("" if experiment else " For your own code, it needs --config.")
            )
        keys_of_a_grid = asdict(corrector.problem.grid)
        if section == "grid" and name not in keys_of_a_grid:
            raise InputError(f"Unknown key '{key}'. {suggest(name, keys_of_a_grid)}")
        (value,) = parse_yaml(f"[{text}]", option)
        if (name or section) not in _WORDS and isinstance(value, str | dict):
            raise InputError(f"{option} takes a number, not {text}.")
        (changes[section] if name else changes)[name or section] = value
    return changes


def _is_in_force(override: Override, corrector: Corrector, experiment: Experiment) -> bool:
    """Whether the corrector has the very part that the config describes under this override.

    It has, where the override repeats one of its training, or where the part is the user's own
    code, which is taken from the config.
    """
    problem, finetune = experiment.problem, experiment.model.finetune
    if override.key == "problem.grid":
        return problem.grid == corrector.problem.grid
    parts = {
        "problem.equation": (problem.equation, corrector.problem.equation),
        "integrator": (experiment.integrator, corrector.integrator),
        "data.reference": (experiment.reference, corrector.fallback),
        "model.dsm.after": (experiment.model.dsm.after, corrector.after),
        "model.finetune.before": (finetune.before, corrector.before),
        "model.finetune.after": (finetune.after, corrector.after),
    }
    return any(override.is_under(section) and _same(*pair) for section, pair in parts.items())


def _same(first: object, second: object) -> bool:
    return first is second or fingerprint(first) == fingerprint(second)


def _with_whole_grid(corrector: Corrector, changes: Changes, points: Any) -> Changes:
    """The changes with every key of the grid. A local corrector's keeps its spacing on `points`."""
    grid = trained = corrector.problem.grid
    if corrector.local and points:
        grid = trained.with_points(points, same_spacing=True)
        if corrector.scale_free:  # keep the domain's length in x, and the shape of the cells
            length = [extent * trained.length[0] / grid.length[0] for extent in grid.length]
            grid = replace(grid, length=tuple(length))
    return changes | {"grid": asdict(grid) | changes["grid"]}


def _step_for(corrector: Corrector, u0: Tensor, frame: float) -> float:
    """The longest step, at the trained Courant numbers, that puts a correction on each frame."""
    guard, every = corrector._guard, corrector.score.every
    assert isinstance(guard.limits, dict)
    ((name, courant),) = guard.quantities(u0).items()
    dt = corrector.problem.dt * _SHARE_AT_THE_START * guard.limits[name].rms / courant.max().item()
    return frame / math.ceil(frame / (every * dt)) / every
