"""The pipeline that `scorestab.fit` and the training commands share."""

import logging
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import Callback, Trainer

from scorestab._util.devices import device_name
from scorestab._util.environment import with_variables
from scorestab._util.precision import standard_torch_settings
from scorestab._util.progress import say
from scorestab.core.allocator import keep_freed_memory
from scorestab.errors import InputError
from scorestab.fitting import open_settings, run_folder, trainer
from scorestab.fitting.choosing.forecast import forecast
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.config.meshes import store_meshes
from scorestab.fitting.config.objects import record
from scorestab.fitting.evaluation.methods import fixed_methods
from scorestab.fitting.evaluation.own_error import require_usable
from scorestab.fitting.report.run import Run
from scorestab.fitting.request import Request
from scorestab.fitting.training import logs, signals
from scorestab.fitting.training.callbacks import Rollouts
from scorestab.fitting.training.checkpoints import require_loadable
from scorestab.fitting.training.datamodule import Solutions
from scorestab.fitting.training.module import Learner
from scorestab.metrics.base import require_measurable

# Parts of the warnings in which Lightning gives advice that does not hold here.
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
_LOG_LEVELS = {
    "lightning.pytorch": logging.WARNING,
    "lightning.fabric": logging.WARNING,
    "lightning.pytorch.callbacks": logging.INFO,  # what a user asked for
}


class Parts(NamedTuple):
    """What a Trainer is given, and the checkpoint to start from, if there is one."""

    module: Learner
    data: Solutions
    rollouts: Rollouts
    checkpoint: Path | None


def run_job(request: Request, handles_signals: bool = False) -> Run | None:
    """Fit, validate or test, and return the run if a corrector was saved.

    Args:
        request: What to do.
        handles_signals: Whether the job is all that its process does, as in a command. It then
            exits on SIGTERM, and is requeued when SLURM warns of the time limit.
    """
    _keep_wandb_offline()
    settings = request.trainer
    with standard_torch_settings(), _quiet_lightning():
        callbacks: list[Callback] = []
        if handles_signals:
            signals.requeue_on_warning(trainer.listed(settings["plugins"]), run_folder.is_writer())
            callbacks.append(signals.ExitOnSigterm())
        processes = trainer.check(settings, trainer.limited(request.experiment, settings))
        if request.wandb == "online":
            logs.require_wandb_login()
        parts = make_parts(request, alone=processes == 1)
        lightning_trainer = _trainer_for(request, parts.rollouts, callbacks)
        with _interruptible(lightning_trainer):
            _run_trainer(lightning_trainer, request, parts)
    return parts.rollouts.run


def _trainer_for(request: Request, rollouts: Rollouts, callbacks: list[Callback]) -> Trainer:
    """Make the run's Trainer with its loggers, and log its device and the settings."""
    settings, folder = request.trainer, rollouts.folder
    if settings["logger"] in (None, True):
        loggers = logs.default_loggers(folder, request.name, request.wandb, run_folder.is_writer())
        settings = settings | {"logger": loggers}
    fitting = request.command == "fit"
    lightning_trainer = trainer.build(settings, [*callbacks, rollouts], folder, fitting)
    if run_folder.is_writer():
        say(f"Running on the {device_name(lightning_trainer.strategy.root_device)}.")
    if settings["enable_autolog_hparams"]:
        for logger in lightning_trainer.loggers:
            logger.log_hyperparams(request.config)
    return lightning_trainer


def _run_trainer(lightning_trainer: Trainer, request: Request, parts: Parts) -> None:
    """Call the Trainer's method for the command. A fit is followed by its test."""
    arguments: dict[str, Any] = {
        "datamodule": parts.data,
        "ckpt_path": parts.checkpoint,
        "weights_only": True,
    }
    if request.command == "fit":
        with with_variables(run_folder.environment_for_other_ranks(parts.rollouts.folder)):
            lightning_trainer.fit(parts.module, **arguments)
            lightning_trainer.test(parts.module, datamodule=parts.data, verbose=False)
    elif request.command == "validate":
        lightning_trainer.validate(parts.module, verbose=request.verbose, **arguments)
    else:
        lightning_trainer.test(parts.module, verbose=request.verbose, **arguments)


def make_parts(request: Request, alone: bool) -> Parts:
    """Check the request, choose what it leaves open, and claim the run's folder.

    `alone` says that no other process makes the same choices, which may then rest on timings.
    """
    began = time.monotonic()
    keep_freed_memory()
    experiment, settings = request.experiment, request.trainer
    fitting = request.command == "fit"
    fixed_methods(experiment)  # a mistake in a classical method should not wait for the data
    require_measurable(experiment.compare.metrics, experiment.problem)
    require_usable(experiment.compare.error, experiment.problem)
    runs = Path(settings["default_root_dir"] or "runs", request.name)
    folder, checkpoint = _locate(request, runs)

    probes = Probes(experiment, timed=alone)
    if checkpoint:
        experiment, chosen = open_settings.recalled(experiment, request.stated, checkpoint)
    else:
        experiment, chosen = open_settings.chosen(experiment, request.stated, probes)
    record(request.config, chosen, experiment)
    to_recall = open_settings.to_recall(experiment)
    experiment = trainer.limited(experiment, settings)

    module = Learner(experiment, to_recall, began)
    trainer.check_length(settings, module.plan)
    module.require_storable()
    data = Solutions(experiment, module.plan, request.seed)
    if checkpoint:
        require_loadable(checkpoint, module, fitting)
    elif run_folder.is_writer() and not experiment.data.max_frames:  # a trial has no forecast
        with torch.random.fork_rng(devices=[]):
            say(forecast(module.corrector(module.plan.last_method), experiment, probes))

    folder = _claim_folder(request, runs, folder, checkpoint)
    compares = settings["limit_test_batches"] != 0 or not fitting
    return Parts(module, data, Rollouts(folder, request.name, compares), checkpoint)


def _claim_folder(
    request: Request, runs: Path, folder: Path | None, checkpoint: Path | None
) -> Path:
    """Claim the command's folder. `validate` and `test` get a new one inside the run's."""
    if request.command == "fit":
        resuming = request.ckpt_path is not None
        folder = run_folder.open_for_fit(folder, runs, resuming, request.config)
        if run_folder.is_writer():
            store_meshes(request.experiment, folder)
        return folder
    assert checkpoint
    parent = (folder or run_folder.run_of(checkpoint) or runs) / request.command
    return run_folder.claim_next(parent) if run_folder.is_writer() else parent


def _locate(request: Request, runs: Path) -> tuple[Path | None, Path | None]:
    """The run's folder and its checkpoint, if the command can go on with those."""
    folder, checkpoint = run_folder.locate(runs, request.run_dir, request.ckpt_path)
    if request.command != "fit" and checkpoint is None:
        raise InputError(
            f"`{request.command}` needs a trained model: give --ckpt_path a checkpoint file, "
            "or `best` or `last` with the --run_dir of a run that has one."
        )
    if request.ckpt_path == "best" and not checkpoint:
        raise InputError("This run has no best.ckpt yet. Use --ckpt_path last.")
    if request.command == "fit" and folder and run_folder.is_writer():
        run_folder.require_free(folder, resuming=bool(request.ckpt_path))
    return folder, checkpoint


def _keep_wandb_offline() -> None:
    """Stop W&B from sending anything unasked, even for a WandbLogger in the user's config.

    The variables outlast the job, since a command's W&B run ends only as its process does.
    `scorestab.fit` ends that run itself, and then takes them away: see `isolated`.
    """
    os.environ.setdefault("WANDB_MODE", "offline")
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence Lightning's routine messages, and its advice that does not hold here."""
    levels = {name: logging.getLogger(name).level for name in _LOG_LEVELS}
    try:
        for name, level in _LOG_LEVELS.items():
            logging.getLogger(name).setLevel(level)
        with warnings.catch_warnings():
            for text in _NEEDLESS_WARNINGS:
                warnings.filterwarnings("ignore", f"(?s).*{text}")
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


@contextmanager
def _interruptible(lightning_trainer: Trainer) -> Iterator[None]:
    """Let Ctrl-C stay a KeyboardInterrupt, which Lightning turns into an exit."""
    try:
        yield
    except SystemExit as stop:
        if lightning_trainer.interrupted and isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
