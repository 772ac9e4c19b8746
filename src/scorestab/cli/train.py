"""`fit`, `validate` and `test`, on LightningCLI."""

import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from scorestab.cli import run_folder
from scorestab.cli.config import is_registered, with_registered_names
from scorestab.cli.parser import (
    PlainErrors,
    add_experiment_arguments,
    build_experiment,
    options,
    prepare,
)
from scorestab.errors import InputError
from scorestab.evaluation.methods import fixed_methods
from scorestab.training import logs
from scorestab.training.callbacks import Rollouts, StageProgress
from scorestab.training.checkpoints import (
    AtomicCheckpointIO,
    checkpoint_callbacks,
    require_loadable,
)
from scorestab.training.datamodule import Solutions
from scorestab.training.module import Learner

_TRAINER_DEFAULTS = {
    # Apple's GPUs lack the float64 that reference data and the projection need.
    "accelerator": "cpu" if sys.platform == "darwin" else "auto",
    "devices": 1,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 20,
    "num_sanity_val_steps": 0,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
# Batches are chosen by step and rank, and the projection needs autograd during validation.
_TRAINER_FIXED = {
    "use_distributed_sampler": False,
    "reload_dataloaders_every_n_epochs": 1,
    "inference_mode": False,
    "accumulate_grad_batches": 1,
    "check_val_every_n_epoch": 1,
}
_NEEDLESS_WARNINGS = (
    "does not have many workers",
    "smaller than the logging interval",
    "exists and is not empty",
    "sync_dist=True",
    "LeafSpec",
    "has not been called with `ckpt_path`",
)


class _Parser(PlainErrors, LightningArgumentParser):
    pass


class _Cli(LightningCLI):
    def __init__(self, command: str, arguments: Sequence[str]) -> None:
        given = dict(reversed(options(arguments)))
        first_config = given.get("--config") or given.get("-c")
        if not first_config and (stored := _stored_config(given)):
            first_config, arguments = str(stored), ["--config", str(stored), *arguments]
        if not first_config and not any(
            "help" in o or o in ("-h", "--print_config") for o in given
        ):
            raise InputError(f"Name a config, as in `{command} --config conf/nls.yaml`.")
        self._command, self._name = command, _run_name(Path(first_config or "run"))
        super().__init__(
            args=[command, *prepare(arguments, Trainer)],
            parser_class=_Parser,
            parser_kwargs={"parser_mode": "omegaconf", "prog": "scorestab"},
            save_config_callback=None,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that was asked for, since each takes a while to build."""
        return {self._command: LightningCLI.subcommands()[self._command]}

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--run_dir",
            type=str | None,
            help="The run's folder. By default runs/<config>/<number>.",
        )
        parser.add_argument(
            "--wandb", type=logs.WandbMode, default="offline", help="Only `online` sends anything."
        )
        add_experiment_arguments(parser)
        parser.add_lightning_class_args(self.trainer_class, "trainer")
        defaults = _TRAINER_DEFAULTS | _TRAINER_FIXED
        parser.set_defaults({f"trainer.{key}": value for key, value in defaults.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args)

    def _parse_ckpt_path(self) -> None:
        """Settings come from the run's config.yaml, not from its checkpoints."""

    def instantiate_classes(self) -> None:
        parser, settings = self._parser(self._command), self.config[self._command]
        experiment, made = build_experiment(parser, settings)
        self.config_init = Namespace({self._command: made})
        _check_trainer(vars(made.trainer))
        if made.wandb == "online":
            logs.require_wandb_login()
        fixed_methods(experiment)  # a mistake in a classical row should not wait for the data
        self.model = Learner(experiment)
        self.datamodule = Solutions(experiment, self.model.plan, int(settings.seed_everything))

        resolved = with_registered_names(yaml.safe_load(parser.dump(settings, skip_none=False)))
        for key in ("ckpt_path", "run_dir", "wandb", "weights_only", "verbose"):
            resolved.pop(key, None)
        self.trainer = self._trainer(made, self._open_folder(made, resolved))
        for logger in self.trainer.loggers:
            logger.log_hyperparams(resolved)

    def _trainer(self, made: Namespace, folder: Path) -> Trainer:
        given = vars(made.trainer)

        def extended(key: str, ours: list[Any]) -> list[Any]:
            theirs = given[key] or []
            return [*ours, *(theirs if isinstance(theirs, list) else [theirs])]

        saving = self._command == "fit" and given["enable_checkpointing"] is not False
        callbacks = [Rollouts(folder, self._name), StageProgress()]
        ours = {
            "callbacks": extended(
                "callbacks", [*callbacks, *checkpoint_callbacks(folder) * saving]
            ),
            "plugins": extended("plugins", [AtomicCheckpointIO()]),
            "enable_checkpointing": saving,
            "default_root_dir": given["default_root_dir"] or folder,
            "max_epochs": given["max_epochs"] or len(self.model.plan.epoch_ends),
        }
        if given["logger"] in (None, True):
            writer = run_folder.is_writer()
            ours["logger"] = logs.default_loggers(folder, self._name, made.wandb, writer)
        return Trainer(**given | ours)

    def _open_folder(self, made: Namespace, resolved: dict[str, Any]) -> Path:
        asked = made.ckpt_path and str(made.ckpt_path)
        folder, checkpoint = run_folder.locate(self._name, made.run_dir, asked)
        made.ckpt_path, made.weights_only = checkpoint, True
        if checkpoint:
            require_loadable(checkpoint, self.model)
        if self.subcommand == "fit":
            if asked == "best" and not checkpoint:
                raise InputError("This run has no best.ckpt yet. Use --ckpt_path last.")
            return run_folder.open_for_fit(folder, self._name, asked is not None, resolved)
        if checkpoint is None:
            raise InputError(
                f"`{self.subcommand}` needs a trained model: give --ckpt_path a checkpoint file, "
                "or `best` or `last` with the --run_dir of a run that has one."
            )
        parent = (folder or _run_of(checkpoint) or Path("runs", self._name)) / str(self.subcommand)
        return run_folder.claim_next(parent) if run_folder.is_writer() else parent

    def after_fit(self) -> None:
        if not self.model.kept and not self.model.experiment.model.dsm.steps:
            raise InputError("Training stopped before its first validation, so nothing was kept.")
        self.trainer.test(self.model, datamodule=self.datamodule, verbose=False)


def _check_trainer(given: dict[str, Any]) -> None:
    """Try the hardware settings before the run's folder is made."""
    for key, value in _TRAINER_FIXED.items():
        if given[key] != value:
            raise InputError(f"trainer.{key} must stay {value}: steps and epochs follow `model`.")
    if not str(given["precision"] or 32).endswith(("32", "32-true", "16", "16-mixed")):
        raise InputError(
            "trainer.precision is the network's, and must be 32-true, bf16-mixed or 16-mixed. "
            "The solver's is problem.precision."
        )
    if any(way in str(given["strategy"]) for way in ("spawn", "fork", "notebook")):
        raise InputError(f"trainer.strategy {given['strategy']} is not supported. Use ddp.")
    hardware = {key: given[key] for key in ("accelerator", "devices", "num_nodes", "precision")}
    try:
        Trainer(**hardware, logger=False, enable_checkpointing=False)
    except (MisconfigurationException, ValueError, ModuleNotFoundError) as error:
        raise InputError(f"The trainer cannot run with {hardware}: {error}") from error


def _run_of(checkpoint: Path) -> Path | None:
    folder = checkpoint.parent.parent
    return folder if (folder / "config.yaml").is_file() else None


def _stored_config(given: dict[str, str | None]) -> Path | None:
    """The config of the run that --run_dir or --ckpt_path points to, if it imports nothing."""
    run_dir, checkpoint = given.get("--run_dir"), given.get("--ckpt_path")
    folder = (checkpoint and _run_of(Path(checkpoint))) or (run_dir and Path(run_dir))
    stored = folder / "config.yaml" if folder else None
    return stored if stored and stored.is_file() and is_registered(stored) else None


def _run_name(config: Path) -> str:
    """The config's name or, for a run's stored config, the run's."""
    if config.name != "config.yaml":
        return config.stem
    folder = config.absolute().parent
    return folder.parent.name if folder.name.isdigit() else folder.name


def run(command: str, arguments: Sequence[str]) -> None:
    # Lightning would wait for the end of a training step, which tuning may not reach for minutes.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    os.environ.setdefault("WANDB_MODE", "offline")  # also for a WandbLogger in the user's config
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for text in _NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", f"(?s).*{text}")
    _Cli(command, arguments)
