"""The pipeline that `scorestab.fit` and the training commands share."""

import logging
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch
from lightning import Callback, Trainer

from scorestab._util.precision import own_settings
from scorestab._util.progress import say
from scorestab.errors import InputError
from scorestab.fitting import open_settings, run_folder, trainer
from scorestab.fitting.choosing.forecast import forecast
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.config.objects import record
from scorestab.fitting.evaluation.methods import fixed_methods
from scorestab.fitting.report.run import Run
from scorestab.fitting.request import Request
from scorestab.fitting.training import logs
from scorestab.fitting.training.callbacks import Rollouts
from scorestab.fitting.training.checkpoints import require_loadable
from scorestab.fitting.training.datamodule import Solutions
from scorestab.fitting.training.module import Learner
from scorestab.metrics.base import require_measurable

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


def run_job(request: Request, callbacks: Sequence[Callback] = ()) -> Run | None:
    """Do what is requested. There is a `Run` once the command has saved a corrector."""
    settings, fitting = request.trainer, request.command == "fit"
    with own_settings(), quiet_lightning():
        processes = trainer.check(settings, trainer.limited(request.experiment, settings))
        if request.wandb == "online":
            logs.require_wandb_login()
        module, data, rollouts, checkpoint = make_parts(request, alone=processes == 1)
        if settings["logger"] in (None, True):
            writer = run_folder.is_writer()
            loggers = logs.default_loggers(rollouts.folder, request.name, request.wandb, writer)
            settings = settings | {"logger": loggers}
        made = trainer.build(settings, [*callbacks, rollouts], rollouts.folder, fitting)
        for logger in made.loggers if settings["enable_autolog_hparams"] else ():
            logger.log_hyperparams(request.config)

        start = {"datamodule": data, "ckpt_path": checkpoint, "weights_only": True}
        with _interruptible(made):
            if fitting:
                made.fit(module, **start)  # type: ignore[arg-type]
                made.test(module, datamodule=data, verbose=False)
            else:
                getattr(made, request.command)(module, verbose=request.verbose, **start)
    return rollouts.run


def make_parts(request: Request, alone: bool) -> Parts:
    """Check the request, choose what it leaves open, and claim the run's folder.

    `alone` says that no other process makes the same choices, which may then rest on timings.
    """
    began, experiment, settings = time.monotonic(), request.experiment, request.trainer
    fitting, writer = request.command == "fit", run_folder.is_writer()
    fixed_methods(experiment)  # a mistake in a classical row should not wait for the data
    require_measurable(experiment.compare.metrics, experiment.problem)
    runs = Path(settings["default_root_dir"] or "runs", request.name)
    folder, checkpoint = _locate(request, runs)

    probes = Probes(experiment, timed=alone)
    if checkpoint:
        experiment, chosen = open_settings.recalled(experiment, request.stated, checkpoint)
    else:
        experiment, chosen = open_settings.chosen(experiment, request.stated, probes)
    record(request.config, chosen, experiment)
    to_recall, experiment = (
        open_settings.to_recall(experiment),
        trainer.limited(experiment, settings),
    )
    module = Learner(experiment, to_recall, began)
    trainer.check_length(settings, module.plan)
    module.require_storable()
    data = Solutions(experiment, module.plan, request.seed)
    if checkpoint:
        require_loadable(checkpoint, module, fitting)
    elif writer and not experiment.data.max_frames:  # a trial run's figures mean nothing
        with torch.random.fork_rng(devices=[]):
            say(forecast(module.corrector(module.plan.last_row), experiment, probes))

    if fitting:
        resuming = request.ckpt_path is not None
        folder = run_folder.open_for_fit(folder, runs, resuming, request.config)
    else:
        assert checkpoint
        folder = (folder or run_folder.run_of(checkpoint) or runs) / request.command
        folder = run_folder.claim_next(folder) if writer else folder
    compares = settings["limit_test_batches"] != 0 or not fitting
    return Parts(module, data, Rollouts(folder, request.name, compares), checkpoint)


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


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's advice that does not hold here, and with W&B offline unless asked."""
    os.environ.setdefault("WANDB_MODE", "offline")  # also for a WandbLogger in the user's config
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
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
def _interruptible(made: Trainer) -> Iterator[None]:
    """Let Ctrl-C stay a KeyboardInterrupt, which Lightning turns into an exit."""
    try:
        yield
    except SystemExit as stop:
        if made.interrupted and isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
