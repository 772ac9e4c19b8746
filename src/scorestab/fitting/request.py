"""What a run of `fit`, `validate` or `test` is asked to do, read from its configs and flags."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import lightning
import yaml
from lightning import Trainer, seed_everything
from lightning.pytorch.cli import LightningArgumentParser

from scorestab.fitting import trainer
from scorestab.fitting.config.component_names import with_registered_names
from scorestab.fitting.config.meshes import record_meshes
from scorestab.fitting.config.objects import Objects, record
from scorestab.fitting.config.parser import (
    ConfigParser,
    add_experiment_arguments,
    build_experiment,
)
from scorestab.fitting.config.preparation import Layer, keys_stated_in, prepare
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.training.logs import WandbMode

# The keys that say how a command was called, and so are left out of the run's config.yaml.
_NOT_STORED = ("ckpt_path", "run_dir", "wandb", "weights_only", "verbose")


@dataclass
class Request:
    """The settings of one run.

    Attributes:
        command: `fit`, `validate` or `test`.
        name: What the run's folder, its logs and its report are called.
        experiment: The problem, the solver, and how to train and judge a correction.
        stated: The dotted keys that the user gave, which `fit` must not choose.
        seed: The seed of the weights and the batches.
        trainer: The arguments of Lightning's Trainer.
        run_dir: The run's folder, if the user named one.
        ckpt_path: The checkpoint to start from: a path, `last`, `best`, or None.
        wandb: Whether W&B logs the run, and whether it sends anything.
        verbose: Whether `validate` and `test` print Lightning's table of logged values.
        config: All the settings, as the run's config.yaml will hold them.
    """

    command: str
    name: str
    experiment: Experiment
    stated: set[str]
    seed: int
    trainer: dict[str, Any]
    run_dir: str | None
    ckpt_path: str | None
    wandb: WandbMode
    verbose: bool
    config: dict[str, Any]


class _RunParser(ConfigParser, LightningArgumentParser):
    """The parser of configs, able to add the Trainer's arguments too."""


def read_request(
    command: str,
    name: str,
    layers: Sequence[Layer],
    objects: Objects | None = None,
    **about: str,
) -> Request:
    """Read the settings of a run, and seed the random generators.

    Args:
        command: `fit`, `validate` or `test`.
        name: What the run is called.
        layers: Overrides and configs. Later ones win.
        objects: Python objects for some keys, which a config could not hold.
        about: The `usage` and `description` that `--help` prints.
    """
    objects = objects or {}
    prepared = prepare(layers, Trainer)
    parser = run_parser(command, about)
    settings = parser.parse_args(prepared.arguments)
    if settings.seed_everything is not False:
        seed = None if settings.seed_everything is True else settings.seed_everything
        settings.seed_everything = seed_everything(seed, workers=True, verbose=False)
    stated = prepared.stated | set(keys_stated_in(dict.fromkeys(objects)))
    experiment, built = build_experiment(parser, settings, stated, objects=objects)

    if not experiment.fitted_arguments:  # as a stored config has it, before `calibrate` is added
        stated.discard("fitted_arguments")

    config = with_registered_names(yaml.safe_load(parser.dump(settings, skip_unset=False)))
    record(config, objects, experiment)
    record_meshes(config, experiment)
    return Request(
        command=command,
        name=name,
        experiment=experiment,
        stated=stated,
        seed=int(settings.seed_everything),
        trainer=vars(built.trainer),
        run_dir=built.run_dir,
        ckpt_path=built.ckpt_path,
        wandb=built.wandb,
        verbose=built.get("verbose", True),
        config={key: value for key, value in config.items() if key not in _NOT_STORED},
    )


def run_name(config: Path) -> str:
    """The name of a run with this config: the file's own or, for a run's stored one, that run's."""
    if config.name != "config.yaml":
        return config.stem
    folder = config.absolute().parent
    return folder.parent.name if folder.name.isdigit() else folder.name


def run_parser(command: str, about: Mapping[str, Any]) -> _RunParser:
    """The parser of a training command, whose help is the reference of all config keys."""
    return copy(_built_parser(command, **about))  # since a parser keeps notes of what it has read


@cache  # building it takes as long as parsing does
def _built_parser(command: str, **about: Any) -> _RunParser:
    header = [f"lightning.pytorch=={lightning.__version__}"]
    parser = _RunParser(
        prog=f"scorestab {command}", parser_mode="omegaconf", dump_header=header, **about
    )
    parser.add_argument(
        "-c",
        "--config",
        action="config",
        help="A YAML config file. Give it several times for later files to override earlier ones.",
    )
    parser.add_argument(
        "--seed_everything",
        type=bool | int,
        default=0,
        help="The seed of the network's first weights and of the training batches, or true for a "
        "random one.",
    )
    parser.add_argument(
        "--run_dir",
        type=str | None,
        help="The folder that the run writes to. By default a new one, runs/<config>/<number>.",
    )
    parser.add_argument(
        "--wandb",
        type=WandbMode,
        default="offline",
        help="Logging to Weights & Biases: `offline` keeps the log in the run's folder, `online` "
        "also uploads it, and `off` writes none. From Python the default is `off`.",
    )
    add_experiment_arguments(parser)
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{key}": value for key, value in trainer.DEFAULTS.items()})
    parser.add_argument(
        "--ckpt_path",
        type=str | None,
        help="The checkpoint to start from: a file, or `last` or `best` of the run in --run_dir, "
        "or else of the config's latest run. With `last`, `fit` starts anew if there is none.",
    )
    parser.add_argument(
        "--weights_only",
        type=bool | None,
        help="Accepted as in Lightning, with no effect: loading a checkpoint never runs its code.",
    )
    if command != "fit":
        parser.add_argument(
            "--verbose", type=bool, default=True, help="Print Lightning's table of logged values."
        )
    return parser
