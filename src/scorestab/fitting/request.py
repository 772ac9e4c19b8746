"""What a run of `fit`, `validate` or `test` is asked to do, read from its configs and flags."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import yaml
from lightning import Trainer, seed_everything
from lightning.pytorch.cli import LightningArgumentParser

from scorestab.fitting import trainer
from scorestab.fitting.config.from_data import stated_keys
from scorestab.fitting.config.objects import Objects, record
from scorestab.fitting.config.parser import (
    PlainErrors,
    add_experiment_arguments,
    build_experiment,
    prepare,
)
from scorestab.fitting.config.yaml_files import with_registered_names
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.training.logs import WandbMode

_NOT_STORED = ("ckpt_path", "run_dir", "wandb", "weights_only", "verbose")


@dataclass
class Request:
    """The settings of one run.

    Attributes:
        name: What its folder, its logs and its report are called.
        stated: The dotted keys that the user gave, which `fit` must not choose.
        trainer: The arguments of Lightning's Trainer.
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


class _Parser(PlainErrors, LightningArgumentParser):
    pass


def read_request(
    command: str,
    name: str,
    arguments: Sequence[str | Mapping[str, Any]],
    objects: Objects | None = None,
    **about: str,
) -> Request:
    """Read the settings, and seed the random numbers.

    Args:
        arguments: Flags as on a command line, and configs as mappings. Later ones win.
        objects: Python objects for some keys, which a config could not hold.
        about: The `usage` and `description` that `--help` prints.
    """
    objects, prepared = objects or {}, prepare(arguments, Trainer)
    parser = _parser(command, about)
    settings = parser.parse_args(prepared)
    if settings.seed_everything is not False:
        seed = None if settings.seed_everything is True else settings.seed_everything
        settings.seed_everything = seed_everything(seed, workers=True, verbose=False)
    stated = stated_keys([*prepared, *(f"--{key}=" for key in objects)])
    experiment, made = build_experiment(parser, settings, stated, objects=objects)

    config = with_registered_names(yaml.safe_load(parser.dump(settings, skip_unset=False)))
    record(config, objects, experiment)
    return Request(
        command=command,
        name=name,
        experiment=experiment,
        stated=stated,
        seed=int(settings.seed_everything),
        trainer=vars(made.trainer),
        run_dir=made.run_dir,
        ckpt_path=made.ckpt_path,
        wandb=made.wandb,
        verbose=made.get("verbose", True),
        config={key: value for key, value in config.items() if key not in _NOT_STORED},
    )


def run_name(config: Path) -> str:
    """The config's name or, for a run's stored config, the run's."""
    if config.name != "config.yaml":
        return config.stem
    folder = config.absolute().parent
    return folder.parent.name if folder.name.isdigit() else folder.name


def _parser(command: str, about: Mapping[str, Any]) -> _Parser:
    header = [f"lightning.pytorch=={lightning.__version__}"]
    parser = _Parser(
        prog=f"scorestab {command}", parser_mode="omegaconf", dump_header=header, **about
    )
    parser.add_argument("-c", "--config", action="config", help="A YAML file. Later ones win.")
    parser.add_argument(
        "--seed_everything",
        type=bool | int,
        default=0,
        help="The seed of the weights and the batches, or true for a random one.",
    )
    parser.add_argument(
        "--run_dir", type=str | None, help="The run's folder. By default runs/<config>/<number>."
    )
    parser.add_argument(
        "--wandb", type=WandbMode, default="offline", help="Only `online` sends anything."
    )
    add_experiment_arguments(parser)
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{key}": value for key, value in trainer.DEFAULTS.items()})
    parser.add_argument(
        "--ckpt_path",
        type=str | None,
        help="A checkpoint file, or `last` or `best` of --run_dir or else of the config's latest "
        "run. With `last`, `fit` starts the run if there is nothing to carry on.",
    )
    parser.add_argument(
        "--weights_only",
        type=bool | None,
        help="Has no effect: loading a checkpoint never runs code from it.",
    )
    if command != "fit":
        parser.add_argument(
            "--verbose", type=bool, default=True, help="Print Lightning's table of logged values."
        )
    return parser
