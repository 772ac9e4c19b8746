"""From the `trainer` section to a Trainer. Each setting works, or is refused before any work."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import callbacks as stock
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from scorestab._util.progress import say
from scorestab.errors import InputError, suggest
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.training.checkpoints import (
    OWN_CHECKPOINTS,
    AtomicCheckpointIO,
    checkpoint_callbacks,
)
from scorestab.fitting.training.judge import logged_keys
from scorestab.fitting.training.plan import Plan, with_shorter_epochs
from scorestab.fitting.training.progress import StageProgress
from scorestab.fitting.training.stopping import InLastStage

# What each must stay, and what to use in its place.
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


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def limited(experiment: Experiment, given: dict[str, Any]) -> Experiment:
    """The experiment under the limits on batches. A set of rollouts is one batch."""
    for key in ("limit_train_batches", "limit_val_batches", "limit_test_batches"):
        limit = given[key]
        if limit is not None and (limit < 0 or (limit > 1 and limit % 1)):
            raise InputError(f"trainer.{key} is a count, or a share up to 1.0, not {limit}.")
    if (limit := given["limit_train_batches"]) == 0:
        raise InputError(
            "trainer.limit_train_batches 0 would train nothing. To skip a stage, set "
            "model.dsm.steps or model.finetune.steps to 0."
        )
    model, data = experiment.model, experiment.data
    if limit:
        model = with_shorter_epochs(model, int(limit) if limit > 1 else limit)
    if steps := int(given["fast_dev_run"]):
        dsm, finetune = (replace(stage, epochs=1) for stage in (model.dsm, model.finetune))
        model = with_shorter_epochs(replace(model, dsm=dsm, finetune=finetune), steps)  # type: ignore[arg-type]
    for split, key in (("validation", "limit_val_batches"), ("test", "limit_test_batches")):
        if 0 < (share := given[key] or 1) < 1:
            data = replace(data, **{split: max(round(share * getattr(data, split)), 1)})
    return replace(experiment, model=model, data=data)


def check(given: dict[str, Any], experiment: Experiment) -> int:
    """Find what is wrong with the settings, and return the number of processes that they ask for.

    This comes before any probes. `check_length` has the rest.
    """
    for key, (value, instead) in _FIXED.items():
        if given[key] != value:
            raise InputError(f"trainer.{key} must stay {value}. {instead}")
    _check_hardware(given)
    _check_callbacks(given, experiment)
    quiet: dict[str, Any] = {"profiler": None, "logger": False}
    try:
        trial = Trainer(**_own(given) | quiet)
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        raise InputError(f"The trainer cannot run with these settings: {error}") from error
    return trial.num_devices * trial.num_nodes


def build(given: dict[str, Any], ours: list[Callback], folder: Path, fitting: bool) -> Trainer:
    """The Trainer with those settings, and with the callbacks `ours` ahead of the user's."""
    saving = fitting and given["enable_checkpointing"] is not False
    theirs: list[Callback] = []
    for callback in listed(given["callbacks"]):
        if isinstance(callback, stock.ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str((folder / "checkpoints" / OWN_CHECKPOINTS).absolute())
        if saving or not isinstance(callback, stock.Checkpoint):
            stops = isinstance(callback, stock.EarlyStopping)
            theirs.append(InLastStage(callback) if stops else callback)
    callbacks = [*ours, StageProgress(), *(checkpoint_callbacks(folder) if saving else ())]
    plugins = listed(given["plugins"])
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins = [AtomicCheckpointIO(), *plugins]
    settled: dict[str, Any] = {
        "callbacks": [*callbacks, *theirs],
        "plugins": plugins,
        "enable_checkpointing": saving,
        # Not the run's own folder, in which Lightning would look for a checkpoint to load unasked.
        "default_root_dir": folder / "logs",
        "limit_val_batches": 0 if fitting and given["limit_val_batches"] == 0 else None,
    }
    trainer = Trainer(**_own(given) | settled)
    if given["profiler"] and not trainer.profiler.filename:  # type: ignore[attr-defined]
        profiler = trainer.profiler  # type: ignore[attr-defined]
        profiler.dirpath, profiler.filename = profiler.dirpath or folder / "logs", "profile"
        say(f"The profile goes to {profiler.dirpath}.")
    return trainer


def _own(given: dict[str, Any]) -> dict[str, Any]:
    """The settings without those that the plan and the data have taken over."""
    callbacks = listed(given["callbacks"])
    # Apple's GPUs lack the float64 that reference data and the projection need.
    on_a_mac = sys.platform == "darwin" and given["accelerator"] == "auto"
    return given | {
        "accelerator": "cpu" if on_a_mac else given["accelerator"],
        "callbacks": list(callbacks),
        "enable_progress_bar": given["enable_progress_bar"]
        or any(isinstance(callback, stock.ProgressBar) for callback in callbacks),
        "max_epochs": -1 if given["max_epochs"] is None else given["max_epochs"],
        "fast_dev_run": False,
        **dict.fromkeys(("limit_train_batches", "limit_val_batches", "limit_test_batches")),
    }


def _check_hardware(given: dict[str, Any]) -> None:
    if not str(given["precision"] or 32).endswith(("32", "32-true", "16", "16-mixed")):
        raise InputError(
            "trainer.precision is the network's, and must be 32-true, bf16-mixed or 16-mixed. "
            "The solver's is problem.precision."
        )
    accelerator, strategy = given["accelerator"], given["strategy"]
    if "mps" in str(accelerator).lower() or (sys.platform == "darwin" and accelerator == "gpu"):
        raise InputError("Apple's GPUs have no float64. Set trainer.accelerator to cpu.")
    if isinstance(strategy, str):
        plain = strategy.startswith(("auto", "ddp", "single_device"))
        plain &= not any(way in strategy for way in ("spawn", "fork", "notebook"))
    else:
        plain = isinstance(strategy, DDPStrategy | SingleDeviceStrategy)
        plain &= getattr(strategy, "_start_method", "popen") == "popen"
    if not plain:
        raise InputError(f"trainer.strategy {strategy} is not supported. Use ddp.")


def check_length(given: dict[str, Any], plan: Plan) -> None:
    ends = plan.epoch_ends
    for key, most in (("min_steps", plan.steps), ("min_epochs", len(ends))):
        if (given[key] or 0) > most:
            raise InputError(
                f"trainer.{key} is past the end of training, at {most}. Raise "
                f"model.finetune.{key.removeprefix('min_')}."
            )
    for key, most in (("max_steps", plan.steps), ("max_epochs", len(ends))):
        if given[key] == 0:
            raise InputError(f"trainer.{key} 0 would train nothing. Use the command `test`.")
        if (given[key] or 0) > most:
            say(
                f"Warning: training ends after {most} {key.removeprefix('max_')}, ahead of "
                f"trainer.{key}. To train for longer, raise model.finetune.steps."
            )
    shortest = min(end - begin for begin, end in zip([0, *ends], ends, strict=False))
    if isinstance(interval := given["val_check_interval"], int) and interval > shortest:
        raise InputError(
            f"trainer.val_check_interval is longer than an epoch of {shortest} steps. Lower "
            "model.finetune.epochs."
        )


def _check_callbacks(given: dict[str, Any], experiment: Experiment) -> None:
    callbacks = listed(given["callbacks"])
    known = logged_keys(experiment, validating=given["limit_val_batches"] != 0)
    # A callback of the user's own may log anything, and a monitor its own keys.
    closed = all(type(c).__module__.startswith("lightning") for c in callbacks)
    closed &= not any(isinstance(callback, _NEED_A_LOGGER) for callback in callbacks)
    for callback in callbacks:
        name, monitor = type(callback).__name__, getattr(callback, "monitor", None)
        for kind, instead in _REFUSED_CALLBACKS.items():
            if isinstance(callback, kind):
                raise InputError(f"The callback {name} is not supported. Use {instead}.")
        if isinstance(callback, _NEED_A_LOGGER) and given["logger"] is False:
            raise InputError(f"The callback {name} needs a logger. Leave trainer.logger out.")
        if closed and monitor and monitor not in known:
            raise InputError(
                f"{name} monitors '{monitor}', which this run does not log. "
                + suggest(monitor, known)
            )
