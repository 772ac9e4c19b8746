"""Settings that a config leaves open: chosen for a new run, and recalled for a checkpoint."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from scorestab._util import registry
from scorestab._util.progress import say
from scorestab.data.settings import Reference
from scorestab.equations import Equation, Unknown
from scorestab.errors import InputError
from scorestab.fitting.choosing.choice import value_at, with_values
from scorestab.fitting.choosing.groundwork import EQUATION, REFERENCE
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.choosing.rules import KEYS, choices
from scorestab.fitting.config.objects import described
from scorestab.fitting.config.yaml_files import read_yaml
from scorestab.fitting.evaluation.methods import with_settings
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.training.checkpoints import read_state
from scorestab.stabilizers import Stabilizer

Completed = tuple[Experiment, dict[str, Any]]
"""The experiment, and the values that were settled for it by dotted key."""


def chosen(experiment: Experiment, stated: Collection[str], probes: Probes) -> Completed:
    """Choose what is not `stated`, and print each choice with its reason."""
    values: dict[str, Any] = {}
    with torch.random.fork_rng(devices=[]):  # so that stating the choices gives the same weights
        for choice in choices(experiment, stated, probes):
            listed = ", ".join(f"{key} {_text(value)}" for key, value in choice.values.items())
            say(f"Chose {listed}: {choice.reason}.")
            values |= choice.values
    return with_values(experiment, values), values


def to_recall(experiment: Experiment) -> dict[str, Any]:
    """What a checkpoint keeps of the settings that can be chosen."""
    values = {key: value_at(experiment, key) for key in KEYS}
    # No rule chooses an equation or a reference solver, so such are the config's to name.
    if type(values[EQUATION]) is not Unknown:
        del values[EQUATION]
    if not values[REFERENCE] or values[REFERENCE].integrator:
        del values[REFERENCE]
    return {key: _stored(value) for key, value in values.items()}


def recalled(experiment: Experiment, stated: Collection[str], checkpoint: Path) -> Completed:
    """Take from the checkpoint what is not `stated`, apart from the user's own code."""
    stored, values = read_state(checkpoint)["_extra_state"].get("settings"), {}
    if stored is None:  # format 1 has them in its run's config alone
        config = checkpoint.parent.with_name("config.yaml")
        stored = dict(_flat(read_yaml(config))) if config.is_file() else {}
        stored.pop(REFERENCE, None)
    for key in (key for key in KEYS if key in stored and key not in stated):
        with suppress(InputError):
            values[key] = _rebuilt(key, stored[key], value_at(experiment, key))
    return with_values(experiment, values), values


def _stored(value: Any) -> Any:
    if isinstance(value, list):
        return [_stored(item) for item in value]
    return registry.describe(value) if isinstance(value, Stabilizer) else described(value)


def _rebuilt(key: str, stored: Any, default: Any) -> Any:
    if key.endswith(("before", "after")):
        return [registry.build("stabilizers", spec) for spec in stored]
    if key == EQUATION:
        return registry.build("equations", stored)
    if key == REFERENCE:
        return Reference(**stored)
    return tuple(stored) if isinstance(default, tuple) else stored


def _flat(content: dict[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        yield from (
            _flat(value, f"{above}{key}.") if isinstance(value, dict) else [(above + key, value)]
        )


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, Stabilizer | Equation):
        return with_settings(value)
    if isinstance(value, Reference):
        flags = "".join(f", {name}: true" for name, flag in vars(value).items() if flag is True)
        return f"{{refine: {value.refine or 1:g}, dt: {value.dt:.3g}{flags}}}"
    return f"{value:.4g}" if isinstance(value, float) else str(value).lower()
