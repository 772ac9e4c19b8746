"""Lightning's checkpoints, written atomically and read without running code."""

import io
import pickle
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from scorestab._util import files
from scorestab.errors import InputError
from scorestab.fitting.training.module import CHECKPOINT_FORMAT, Learner

USERS_CHECKPOINTS = "own"
"""The folder, within `checkpoints`, for those that the user's own callbacks write."""


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames, so a full disk leaves the last checkpoint whole."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        files.write(Path(path), buffer.getvalue())


class _RunCheckpoint(ModelCheckpoint):
    """The callback for a run's own checkpoints. It passes over an epoch with no validation yet.

    As a class of its own it does not clash with a `ModelCheckpoint` that the user adds: Lightning
    allows only one callback of each class and settings.
    """

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.monitor is None or self.monitor in trainer.callback_metrics:
            super().on_train_epoch_end(trainer, pl_module)


def checkpoint_callbacks(folder: Path) -> list[ModelCheckpoint]:
    """The callbacks that write `best.ckpt`, by validation cost, and `last.ckpt`, every epoch."""
    common: dict[str, Any] = {
        "dirpath": folder / "checkpoints",
        "save_on_train_epoch_end": True,
        "enable_version_counter": False,
    }
    return [
        _RunCheckpoint(filename="best", monitor="val/cost", **common),
        _RunCheckpoint(filename="last", **common),
    ]


def read_state(path: Path) -> dict[str, Any]:
    """Read the `Learner`'s state from a checkpoint.

    Raises:
        InputError: The file is missing, damaged, not a checkpoint, or from a newer scorestab.
    """
    files.require_content(path)
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)["state_dict"]
        version = state["_extra_state"]["format"]
    except (RuntimeError, OSError, EOFError, KeyError, TypeError, pickle.UnpicklingError) as error:
        raise InputError(f"{path} is damaged, or is not a scorestab checkpoint.") from error
    if version > CHECKPOINT_FORMAT:
        raise InputError(f"{path} has format {version}, from a newer scorestab. Upgrade scorestab.")
    return state


def require_loadable(path: Path, learner: Learner, fitting: bool) -> None:
    """Load a checkpoint into `learner`, so that one that does not suit the config fails early.

    The Trainer would load it only after the data have been made. With `fitting`, the plan must also
    agree with the checkpoint on how many of its steps were score matching.
    """
    state = read_state(path)
    try:
        learner.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(f"{path} holds another network than model.network describes.") from error
    planned = learner.plan.model.dsm.steps
    taken = min(learner.steps_done, state["_extra_state"].get("dsm_steps", planned))
    if fitting and taken != min(learner.steps_done, planned):
        raise InputError(
            f"{path} has had {taken} steps of score matching, and model.dsm.steps is now "
            f"{planned}. Keep that as it was, and raise model.finetune.steps to train for longer."
        )
