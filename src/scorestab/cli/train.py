"""`fit`, `validate` and `test`, on LightningCLI."""

import logging
import os
import warnings
from collections.abc import Sequence
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from scorestab.cli import choices, run_folder, trainer
from scorestab.cli.completion import stated_keys
from scorestab.cli.config import is_registered, with_registered_names
from scorestab.cli.parser import (
    PlainErrors,
    add_experiment_arguments,
    build_experiment,
    options,
    prepare,
)
from scorestab.cli.usage import about
from scorestab.errors import InputError
from scorestab.evaluation.methods import fixed_methods
from scorestab.metrics.base import require_measurable
from scorestab.precision import own_settings
from scorestab.training import logs, signals
from scorestab.training.checkpoints import OWN_CHECKPOINTS, require_loadable
from scorestab.training.datamodule import Solutions
from scorestab.training.module import Learner
from scorestab.training.stopping import why_stopped

_NEEDLESS_WARNINGS = (
    "does not have many workers",
    "smaller than the logging interval",
    "exists and is not empty",
    "sync_dist=True",
    "LeafSpec",
    "`srun` command is available",
    "The dirpath has changed",
    "callbacks used to create the checkpoint",
    "before the epoch ended",  # batches follow from the step, so any step will do
    "has not been called with `ckpt_path`",
)

_OWN_HELP = {  # where Lightning's does not hold
    "ckpt_path": "A checkpoint file, or `last` or `best` of --run_dir or else of the config's "
    "latest run. With `last`, `fit` starts the run if there is nothing to carry on.",
    "weights_only": "Has no effect: loading a checkpoint never runs code from it.",
}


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
        self._stated = stated_keys(prepared := prepare(arguments, Trainer))
        super().__init__(
            args=[command, *prepared],
            parser_class=_Parser,
            parser_kwargs={
                "parser_mode": "omegaconf",
                "prog": "scorestab",
                command: about(command),
            },
            save_config_callback=None,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that was asked for, since each takes a while to build."""
        return {self._command: LightningCLI.subcommands()[self._command]}

    def _prepare_subcommand_parser(self, *args: Any, **kwargs: Any) -> LightningArgumentParser:
        parser = super()._prepare_subcommand_parser(*args, **kwargs)
        for action in parser._actions:
            action.help = _OWN_HELP.get(action.dest, action.help)
        return parser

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
        parser.set_defaults({f"trainer.{key}": value for key, value in trainer.DEFAULTS.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args)

    def _parse_ckpt_path(self) -> None:
        """Settings come from the run's config.yaml, not from its checkpoints."""

    def instantiate_classes(self) -> None:
        parser, settings = self._parser(self._command), self.config[self._command]
        experiment, made = build_experiment(parser, settings, self._stated)
        self.config_init = Namespace({self._command: made})
        given = vars(made.trainer)
        signals.requeue_on_warning(trainer.listed(given["plugins"]), run_folder.is_writer())
        trainer.check(given, trainer.limited(experiment, given))
        if made.wandb == "online":
            logs.require_wandb_login()
        fixed_methods(experiment)  # a mistake in a classical row should not wait for the data
        require_measurable(experiment.compare.metrics, experiment.problem)
        runs = Path(made.trainer.default_root_dir or "runs", self._name)
        resuming = made.ckpt_path is not None
        folder, checkpoint = self._locate(runs, made.run_dir, resuming and str(made.ckpt_path))
        made.ckpt_path, made.weights_only = checkpoint, True

        experiment, chosen = choices.completed(experiment, self._stated, checkpoint)
        to_recall, experiment = choices.to_recall(experiment), trainer.limited(experiment, given)
        self.model = Learner(experiment, to_recall)
        trainer.check_length(given, self.model.plan)
        self.model.require_storable()
        self.datamodule = Solutions(experiment, self.model.plan, int(settings.seed_everything))
        if checkpoint:
            require_loadable(checkpoint, self.model, fitting=self._command == "fit")

        resolved = with_registered_names(yaml.safe_load(parser.dump(settings, skip_none=False)))
        for key in ("ckpt_path", "run_dir", "wandb", "weights_only", "verbose"):
            resolved.pop(key, None)
        for key, value in chosen.items():
            *sections, name = key.split(".")
            reduce(getitem, sections, resolved)[name] = value
        if self._command == "fit":
            folder = run_folder.open_for_fit(folder, runs, resuming, resolved)
        else:
            assert checkpoint
            folder = (folder or _run_of(checkpoint) or runs) / self._command
            folder = run_folder.claim_next(folder) if run_folder.is_writer() else folder
        if given["logger"] in (None, True):
            loggers = logs.default_loggers(folder, self._name, made.wandb, run_folder.is_writer())
            given = given | {"logger": loggers}
        self.trainer = trainer.build(given, folder, self._name, self._command == "fit")
        for logger in self.trainer.loggers if given["enable_autolog_hparams"] else ():
            logger.log_hyperparams(resolved)

    def _locate(
        self, runs: Path, run_dir: str | None, asked: Any
    ) -> tuple[Path | None, Path | None]:
        """The run's folder and its checkpoint, if the command can go on with those."""
        folder, checkpoint = run_folder.locate(runs, run_dir, asked or None)
        if self._command != "fit" and checkpoint is None:
            raise InputError(
                f"`{self._command}` needs a trained model: give --ckpt_path a checkpoint file, "
                "or `best` or `last` with the --run_dir of a run that has one."
            )
        if asked == "best" and not checkpoint:
            raise InputError("This run has no best.ckpt yet. Use --ckpt_path last.")
        if self._command == "fit" and folder and run_folder.is_writer():
            run_folder.require_free(folder, resuming=bool(asked))
        return folder, checkpoint

    def after_fit(self) -> None:
        self.model.why_stopped = why_stopped(self.trainer, self.model)
        self.trainer.test(self.model, datamodule=self.datamodule, verbose=False)


def _run_of(checkpoint: Path) -> Path | None:
    folder = checkpoint.parent.parent
    folder = folder.parent if checkpoint.parent.name == OWN_CHECKPOINTS else folder
    return folder if (folder / "config.yaml").is_file() else None


def _stored_config(given: dict[str, str | None]) -> Path | None:
    """The config of the run that --run_dir or --ckpt_path points to. It may import nothing."""
    run_dir, checkpoint = given.get("--run_dir"), given.get("--ckpt_path")
    folder = (checkpoint and _run_of(Path(checkpoint))) or (run_dir and Path(run_dir))
    stored = folder / "config.yaml" if folder else None
    if not (stored and stored.is_file()):
        return None
    if not is_registered(stored):
        raise InputError(
            f"{stored} names code of your own, which is imported only from a config that you name. "
            f"If you trust it, add --config {stored}, in the folder that holds that code."
        )
    return stored


def _run_name(config: Path) -> str:
    """The config's name or, for a run's stored config, the run's."""
    if config.name != "config.yaml":
        return config.stem
    folder = config.absolute().parent
    return folder.parent.name if folder.name.isdigit() else folder.name


def run(command: str, arguments: Sequence[str]) -> None:
    signals.exit_on_sigterm()
    os.environ.setdefault("WANDB_MODE", "offline")  # also for a WandbLogger in the user's config
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("lightning.pytorch.callbacks").setLevel(logging.INFO)  # what a user asked for
    for text in _NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", f"(?s).*{text}")
    with own_settings():
        _Cli(command, arguments)
