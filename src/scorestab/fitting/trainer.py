"""From the `trainer` section to a Trainer. Each setting works, or is refused before any work."""

import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import callbacks as stock
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from scorestab._util.progress import say
from scorestab.errors import InputError, suggest
from scorestab.fitting.experiment import Experiment, Model
from scorestab.fitting.training.checkpoints import (
    USERS_CHECKPOINTS,
    AtomicCheckpointIO,
    checkpoint_callbacks,
)
from scorestab.fitting.training.judge import logged_keys
from scorestab.fitting.training.plan import Plan, with_shorter_epochs
from scorestab.fitting.training.progress import StageProgress
from scorestab.fitting.training.stopping import InLastStage

# The arguments that cannot be changed: the value that each must keep, and what to use instead.
_FIXED = {
    "accumulate_grad_batches": (1, "Raise model.dsm.batch and model.finetune.batch."),
    "barebones": (False, "Use trainer.logger and trainer.enable_checkpointing."),
    "check_val_every_n_epoch": (1, "Lower model.finetune.epochs."),
    "inference_mode": (False, "A projection may need autograd. Leave the key out."),
    "model_registry": (None, "Share the run's corrector.safetensors, or use --wandb online."),
    "overfit_batches": (0, "Lower data.train."),
    "reload_dataloaders_every_n_epochs": (1, "Epochs follow model.finetune.epochs."),
    "use_distributed_sampler": (False, "Each rank draws its own model.finetune.batch samples."),
}
DEFAULTS = {
    "devices": 1,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 20,
    "num_sanity_val_steps": 0,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    **{key: value for key, (value, _) in _FIXED.items() if key != "overfit_batches"},
}
"""The arguments whose defaults here differ from Lightning's, or must not change with them."""

# Lightning's callbacks that cannot work here, and what to use instead.
_REFUSED_CALLBACKS = {
    stock.BaseFinetuning: "model.finetune",
    stock.BasePredictionWriter: "scorestab simulate",
    stock.BatchSizeFinder: "model.finetune.batch",
    stock.GradientAccumulationScheduler: "model.finetune.batch",
    stock.LearningRateFinder: "model.finetune.lr",
    stock.ModelPruning: "model.network.channels",
    stock.SpikeDetection: "trainer.gradient_clip_val",  # it cannot be restored from a checkpoint
    stock.StochasticWeightAveraging: "model.finetune.schedule",
    stock.ThroughputMonitor: "trainer.profiler",
    stock.WeightAveraging: "model.finetune.schedule",
}
_NEED_A_LOGGER = (stock.DeviceStatsMonitor, stock.LearningRateMonitor)
_BATCH_LIMITS = ("limit_train_batches", "limit_val_batches", "limit_test_batches")


def listed(value: Any) -> list[Any]:
    """As a list, an argument of Trainer that may be a list, one item or None."""
    if isinstance(value, list):
        return value
    return [value] if value else []


def limited(experiment: Experiment, settings: dict[str, Any]) -> Experiment:
    """The experiment, shortened as the Trainer's limits on batches and `fast_dev_run` ask.

    Lightning cannot apply them itself: the plan numbers every training step, and all the rollouts
    of the validation or the test set are one batch.
    """
    for key in _BATCH_LIMITS:
        limit = settings[key]
        if limit is not None and (limit < 0 or (limit > 1 and limit % 1)):
            raise InputError(f"trainer.{key} is a count, or a share up to 1.0, not {limit}.")
    if settings["limit_train_batches"] == 0:
        raise InputError(
            "trainer.limit_train_batches 0 would train nothing. To skip a stage, set "
            "model.dsm.steps or model.finetune.steps to 0."
        )
    data = experiment.data
    for split, key in (("validation", "limit_val_batches"), ("test", "limit_test_batches")):
        share = settings[key] or 1
        if share < 1:
            data = replace(data, **{split: max(round(share * getattr(data, split)), 1)})
    return replace(experiment, model=_with_limited_steps(experiment.model, settings), data=data)


def _with_limited_steps(model: Model, settings: dict[str, Any]) -> Model:
    """The model's stages, cut to `limit_train_batches` and to `fast_dev_run`."""
    limit = settings["limit_train_batches"]
    if limit:
        model = with_shorter_epochs(model, int(limit) if limit > 1 else limit)
    trial_steps = int(settings["fast_dev_run"])
    if trial_steps:
        dsm, finetune = replace(model.dsm, epochs=1), replace(model.finetune, epochs=1)
        model = with_shorter_epochs(replace(model, dsm=dsm, finetune=finetune), trial_steps)
    return model


def check(settings: dict[str, Any], experiment: Experiment) -> int:
    """Refuse settings that cannot work, and return the number of processes that they ask for.

    It needs none of `fit`'s choices, so it can come first. `check_length` checks those that do.
    """
    for key, (value, instead) in _FIXED.items():
        if settings[key] != value:
            raise InputError(f"trainer.{key} must stay {value}. {instead}")
    _check_hardware(settings)
    _check_callbacks(settings, experiment)
    quiet: dict[str, Any] = {"profiler": None, "logger": False}
    try:
        trial = Trainer(**_for_lightning(settings) | quiet)
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        raise InputError(f"The trainer cannot run with these settings: {error}") from error
    return trial.num_devices * trial.num_nodes


def build(
    settings: dict[str, Any], job_callbacks: list[Callback], folder: Path, fitting: bool
) -> Trainer:
    """Make the Trainer for a run in `folder`, with `job_callbacks` ahead of the user's."""
    saving = fitting and settings["enable_checkpointing"] is not False
    callbacks = [*job_callbacks, StageProgress()]
    if saving:
        callbacks += checkpoint_callbacks(folder)
    callbacks += _users_callbacks(settings, folder, saving)
    plugins = listed(settings["plugins"])
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins = [AtomicCheckpointIO(), *plugins]
    for_this_run: dict[str, Any] = {
        "callbacks": callbacks,
        "plugins": plugins,
        "enable_checkpointing": saving,
        # Not the run's own folder, in which Lightning would look for a checkpoint to load unasked.
        "default_root_dir": folder / "logs",
        "limit_val_batches": 0 if fitting and settings["limit_val_batches"] == 0 else None,
    }
    trainer = Trainer(**_for_lightning(settings) | for_this_run)
    profiler = trainer.profiler  # type: ignore[attr-defined]
    if settings["profiler"] and not profiler.filename:
        profiler.dirpath, profiler.filename = profiler.dirpath or folder / "logs", "profile"
        say(f"The profile goes to {profiler.dirpath}.")
    return trainer


def _users_callbacks(settings: dict[str, Any], folder: Path, saving: bool) -> list[Callback]:
    """The user's callbacks, made to save in the run's folder and to stop only in the last stage."""
    callbacks: list[Callback] = []
    for callback in listed(settings["callbacks"]):
        if isinstance(callback, stock.ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str((folder / "checkpoints" / USERS_CHECKPOINTS).absolute())
        if isinstance(callback, stock.EarlyStopping):
            callbacks.append(InLastStage(callback))
        elif saving or not isinstance(callback, stock.Checkpoint):
            callbacks.append(callback)
    return callbacks


def _for_lightning(settings: dict[str, Any]) -> dict[str, Any]:
    """The Trainer's arguments, without the limits that `limited` has put into the experiment."""
    callbacks = listed(settings["callbacks"])
    # Apple's GPUs lack the float64 that reference data and the projection need.
    on_a_mac = sys.platform == "darwin" and settings["accelerator"] == "auto"
    return settings | {
        "accelerator": "cpu" if on_a_mac else settings["accelerator"],
        "callbacks": list(callbacks),
        "enable_progress_bar": settings["enable_progress_bar"]
        or any(isinstance(callback, stock.ProgressBar) for callback in callbacks),
        "max_epochs": -1 if settings["max_epochs"] is None else settings["max_epochs"],
        "fast_dev_run": False,
        **dict.fromkeys(_BATCH_LIMITS),
    }


def _check_hardware(settings: dict[str, Any]) -> None:
    """Refuse a precision, an accelerator or a strategy that training cannot use."""
    if not str(settings["precision"] or 32).endswith(("32", "32-true", "16", "16-mixed")):
        raise InputError(
            "trainer.precision is the network's, and must be 32-true, bf16-mixed or 16-mixed. "
            "The solver's is problem.precision."
        )
    accelerator, strategy = settings["accelerator"], settings["strategy"]
    if "mps" in str(accelerator).lower() or (sys.platform == "darwin" and accelerator == "gpu"):
        raise InputError("Apple's GPUs have no float64. Set trainer.accelerator to cpu.")
    if not _is_supported(strategy):
        raise InputError(f"trainer.strategy {strategy} is not supported. Use ddp.")


def _is_supported(strategy: Any) -> bool:
    """Whether a strategy, or its name, is one device or DDP with a program for each rank."""
    if isinstance(strategy, str):
        forks_or_spawns = any(word in strategy for word in ("spawn", "fork", "notebook"))
        return strategy.startswith(("auto", "ddp", "single_device")) and not forks_or_spawns
    starts_programs = getattr(strategy, "_start_method", "popen") == "popen"
    return isinstance(strategy, DDPStrategy | SingleDeviceStrategy) and starts_programs


def check_length(settings: dict[str, Any], plan: Plan) -> None:
    """Refuse limits on steps and epochs that the plan cannot meet, and warn of needless ones."""
    ends = plan.epoch_ends
    for key, most in (("min_steps", plan.steps), ("min_epochs", len(ends))):
        if (settings[key] or 0) > most:
            raise InputError(
                f"trainer.{key} is past the end of training, at {most}. Raise "
                f"model.finetune.{key.removeprefix('min_')}."
            )
    for key, most in (("max_steps", plan.steps), ("max_epochs", len(ends))):
        if settings[key] == 0:
            raise InputError(f"trainer.{key} 0 would train nothing. Use the command `test`.")
        if (settings[key] or 0) > most:
            say(
                f"Warning: training ends after {most} {key.removeprefix('max_')}, ahead of "
                f"trainer.{key}. To train for longer, raise model.finetune.steps."
            )
    shortest = min(end - begin for begin, end in pairwise([0, *ends]))
    interval = settings["val_check_interval"]
    if isinstance(interval, int) and interval > shortest:
        raise InputError(
            f"trainer.val_check_interval is longer than an epoch of {shortest} steps. Lower "
            "model.finetune.epochs."
        )


def _check_callbacks(settings: dict[str, Any], experiment: Experiment) -> None:
    """Refuse a callback that cannot work here, or that monitors a key that nothing logs."""
    callbacks = listed(settings["callbacks"])
    logged = logged_keys(experiment, validating=settings["limit_val_batches"] != 0)
    # A callback of the user's own may log anything, and a monitor logs keys of its own.
    may_log_more = any(
        not type(callback).__module__.startswith("lightning")
        or isinstance(callback, _NEED_A_LOGGER)
        for callback in callbacks
    )
    for callback in callbacks:
        name, monitor = type(callback).__name__, getattr(callback, "monitor", None)
        for kind, instead in _REFUSED_CALLBACKS.items():
            if isinstance(callback, kind):
                raise InputError(f"The callback {name} is not supported. Use {instead}.")
        if isinstance(callback, _NEED_A_LOGGER) and settings["logger"] is False:
            raise InputError(f"The callback {name} needs a logger. Leave trainer.logger out.")
        if monitor and monitor not in logged and not may_log_more:
            raise InputError(
                f"{name} monitors '{monitor}', which this run does not log. "
                + suggest(monitor, logged)
            )
