"""Settings that a config leaves open: chosen for a new run, and recalled for a checkpoint."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from scorestab import registry
from scorestab.choosing.choice import value_at, with_values
from scorestab.choosing.rules import KEYS, choices
from scorestab.cli.config import read_yaml
from scorestab.errors import InputError
from scorestab.evaluation.methods import with_settings
from scorestab.experiment import Experiment
from scorestab.progress import say
from scorestab.stabilizers import Stabilizer
from scorestab.training.checkpoints import read_state


def completed(
    experiment: Experiment, stated: Collection[str], checkpoint: Path | None
) -> tuple[Experiment, dict[str, Any]]:
    """The experiment, and what was settled for it, as a config would give that."""
    values = (
        _recalled(experiment, stated, checkpoint) if checkpoint else _chosen(experiment, stated)
    )
    return with_values(experiment, values), {key: _plain(x) for key, x in values.items()}


def to_recall(experiment: Experiment) -> dict[str, Any]:
    return {key: _plain(value_at(experiment, key)) for key in KEYS}


def _chosen(experiment: Experiment, stated: Collection[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    with torch.random.fork_rng(devices=[]):  # so that stating the choices gives the same weights
        for choice in choices(experiment, stated):
            listed = ", ".join(f"{key} {_text(value)}" for key, value in choice.values.items())
            say(f"Chose {listed}: {choice.reason}.")
            values |= choice.values
    return values


def _recalled(experiment: Experiment, stated: Collection[str], checkpoint: Path) -> dict[str, Any]:
    """Code of the user's own is theirs to name."""
    stored, values = read_state(checkpoint)["_extra_state"].get("settings"), {}
    if stored is None:  # format 1 has them in its run's config alone
        config = checkpoint.parent.with_name("config.yaml")
        stored = dict(_flat(read_yaml(config))) if config.is_file() else {}
    for key in (key for key in KEYS if key in stored and key not in stated):
        value = stored[key]
        with suppress(InputError):
            if key.endswith(("before", "after")):
                value = [registry.build("stabilizers", spec) for spec in value]
            values[key] = tuple(value) if isinstance(value_at(experiment, key), tuple) else value
    return values


def _flat(content: dict[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        yield from (
            _flat(value, f"{above}{key}.") if isinstance(value, dict) else [(above + key, value)]
        )


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return registry.describe(value) if isinstance(value, Stabilizer) else value


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, Stabilizer):
        return with_settings(value)
    return f"{value:g}" if isinstance(value, float) else str(value).lower()
