"""Settings that a config leaves open: chosen for a new run, and recalled for a checkpoint."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

from scorestab._util import registry
from scorestab._util.progress import say
from scorestab.data.config import Reference
from scorestab.equations import Equation, Unknown
from scorestab.errors import InputError
from scorestab.fitting.choosing.keys import EQUATION, KEYS, REFERENCE
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.choosing.rules import choices
from scorestab.fitting.config.dotted import dotted_key, value_at, walk, with_settings
from scorestab.fitting.config.objects import described
from scorestab.fitting.config.yaml_files import read_yaml
from scorestab.fitting.evaluation.describe import describe_component
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.training.checkpoints import read_state
from scorestab.stabilizers import Stabilizer


class Completed(NamedTuple):
    """An experiment with its open settings filled in, and those settings by dotted key."""

    experiment: Experiment
    values: dict[str, Any]


def chosen(experiment: Experiment, stated: Collection[str], probes: Probes) -> Completed:
    """Choose what is not `stated`, and print each choice with its reason."""
    values: dict[str, Any] = {}
    with torch.random.fork_rng(devices=[]):  # so that stating the choices gives the same weights
        for choice in choices(experiment, stated, probes):
            listed = ", ".join(f"{key} {_as_text(value)}" for key, value in choice.values.items())
            say(f"Chose {listed}: {choice.reason}.")
            values |= choice.values
    return Completed(with_settings(experiment, values), values)


def to_recall(experiment: Experiment) -> dict[str, Any]:
    """The settings that can be chosen, in the form in which a checkpoint keeps them."""
    values = {key: value_at(experiment, key) for key in KEYS}
    # No rule chooses a known equation or a solver for the reference, so the config names those.
    if type(values[EQUATION]) is not Unknown:
        del values[EQUATION]
    if not values[REFERENCE] or values[REFERENCE].integrator:
        del values[REFERENCE]
    return {key: _stored(value) for key, value in values.items()}


def recalled(experiment: Experiment, stated: Collection[str], checkpoint: Path) -> Completed:
    """Take from the checkpoint what is not `stated`, apart from the user's own code."""
    stored = read_state(checkpoint)["_extra_state"].get("settings")
    if stored is None:
        stored = _settings_of_format_1(checkpoint)
    values = {}
    for key in KEYS:
        if key in stored and key not in stated:
            with suppress(InputError):  # it is not registered, so the config has to name it
                values[key] = _rebuilt(key, stored[key], value_at(experiment, key))
    return Completed(with_settings(experiment, values), values)


def _settings_of_format_1(checkpoint: Path) -> dict[str, Any]:
    """The settings of a checkpoint of format 1, by dotted key. Only its run's config has them."""
    config = checkpoint.parent.with_name("config.yaml")
    if not config.is_file():
        return {}
    return {
        dotted_key(path): value
        for path, value in walk(read_yaml(config))
        if not isinstance(value, dict) and dotted_key(path) != REFERENCE
    }


def _stored(value: Any) -> Any:
    """A setting as plain data, which `_rebuilt` turns back."""
    if isinstance(value, list):
        return [_stored(item) for item in value]
    return registry.describe(value) if isinstance(value, Stabilizer) else described(value)


def _rebuilt(key: str, stored: Any, default: Any) -> Any:
    """The setting that was stored for `key`. `default` tells a tuple from a list."""
    if key.endswith(("before", "after")):
        return [registry.build("stabilizers", spec) for spec in stored]
    if key == EQUATION:
        return registry.build("equations", stored)
    if key == REFERENCE:
        return Reference(**stored)
    return tuple(stored) if isinstance(default, tuple) else stored


def _as_text(value: Any) -> str:
    """A chosen value, briefly, and much as a config would spell it."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_text, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {item}" for name, item in value.items()) + "}"
    if isinstance(value, Stabilizer | Equation):
        return describe_component(value)
    if isinstance(value, Reference):
        flags = "".join(f", {name}: true" for name, flag in vars(value).items() if flag is True)
        return f"{{refine: {value.refine or 1:g}, dt: {value.dt:.3g}{flags}}}"
    return f"{value:.4g}" if isinstance(value, float) else str(value).lower()
