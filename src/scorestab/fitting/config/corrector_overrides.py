"""What dotted overrides mean for a trained corrector, of which only the problem can change."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from scorestab._util.fingerprint import fingerprint
from scorestab._util.progress import say
from scorestab.correction.corrector import Corrector
from scorestab.correction.simulation.retarget import Changes, changed, with_whole_grid
from scorestab.errors import InputError, suggest
from scorestab.fitting.config.overrides import Override, sets_key
from scorestab.fitting.config.problem_section import GridSection
from scorestab.fitting.experiment import Experiment
from scorestab.integrators.arguments import with_arguments

_NOT_NUMBERS = ("boundary", "centring", "mesh", "precision")


def with_overrides(
    corrector: Corrector, experiment: Experiment | None, overrides: Sequence[Override]
) -> Corrector:
    """The corrector under these overrides. One that it cannot take is refused."""
    if not overrides:
        return corrector
    changes = asked_changes(corrector, experiment, overrides)
    return changed(corrector, with_whole_grid(corrector, changes, changes["grid"].get("points")))


def asked_changes(
    corrector: Corrector, experiment: Experiment | None, overrides: Sequence[Override]
) -> Changes:
    """The changes that the overrides state, with only those keys of the grid that they name.

    `experiment` is the config that the command named, if any, with the same overrides applied.
    """
    changes: Changes = {"grid": {}, "equation": {}}
    for override in overrides:
        argument = override.key.removeprefix("integrator.").removeprefix("arguments.")
        if override.is_under("integrator") and argument in corrector.score.ranges:
            key = (
                f"problem.equation.{argument}"  # `Corrector.on` takes it as it takes a coefficient
            )
        elif experiment and _is_in_force(override, corrector, experiment):
            continue
        else:
            key = override.key
        if override.text is None or not _can_change(key):
            remedy = "" if experiment else " For your own code, it needs --config."
            raise InputError(
                f"{override.option} cannot change a trained corrector. Only --problem.dt, "
                "--problem.precision, --problem.grid.KEY and the equation's coefficients can."
                + remedy
            )
        section, _, name = key.removeprefix("problem.").partition(".")
        grid_keys = asdict(GridSection())
        if section == "grid" and name not in grid_keys:
            raise InputError(f"Unknown key '{key}'. {suggest(name, grid_keys)}")
        if name:
            changes[section][name] = _value_for(name, override)
        else:
            changes[section] = _value_for(section, override)
    return changes


def warn_of_another_problem(
    corrector: Corrector, experiment: Experiment, overrides: Sequence[Override]
) -> None:
    """Warn if a config, which only supplies the user's code, describes another problem."""
    for name in ("equation", "grid", "dt"):
        if sets_key(overrides, f"problem.{name}"):
            continue
        if not _same(getattr(corrector.problem, name), getattr(experiment.problem, name)):
            say(
                f"Warning: the config's problem.{name} is not the corrector's, and is not used. To "
                "change the corrector's, give an override."
            )


def _can_change(key: str) -> bool:
    """Whether `Changes` has a place for this key."""
    return key in ("problem.dt", "problem.precision") or key.startswith(
        ("problem.grid.", "problem.equation.")
    )


def _value_for(name: str, override: Override) -> Any:
    """The override's value, which for most settings must be a number or a list of numbers."""
    value = override.typed_value()
    if name not in _NOT_NUMBERS and isinstance(value, str | dict | None):
        raise InputError(f"{override.option} takes a number, not {override.text}.")
    return value


def _is_in_force(override: Override, corrector: Corrector, experiment: Experiment) -> bool:
    """Whether the corrector already has the component that the config describes at this override.

    It has, where the override repeats one of its training, or where the component is the user's own
    code, which is taken from the config.
    """
    problem, finetune = experiment.problem, experiment.model.finetune
    if override.key == "problem.grid":
        return problem.grid == corrector.problem.grid
    solver = with_arguments(experiment.corrected_integrator, corrector.fitted_arguments)
    counterparts = {
        "problem.equation": (problem.equation, corrector.problem.equation),
        "integrator": (solver, corrector.integrator),
        "solver": (experiment.solver, corrector.needs_solver),
        "data.reference": (experiment.reference, corrector.fallback),
        "model.dsm.after": (experiment.model.dsm.after, corrector.after),
        "model.finetune.before": (finetune.before, corrector.before),
        "model.finetune.after": (finetune.after, corrector.after),
    }
    return any(override.is_under(key) and _same(*pair) for key, pair in counterparts.items())


def _same(first: object, second: object) -> bool:
    return first is second or fingerprint(first) == fingerprint(second)
