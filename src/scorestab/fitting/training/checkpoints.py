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
OWN_CHECKPOINTS = USERS_CHECKPOINTS  # TRANSITION


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames, so a full disk leaves the last checkpoint whole."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        torch.save(checkpoint, buffer := io.BytesIO())
        files.write(Path(path), buffer.getvalue())


class _RunCheckpoint(ModelCheckpoint):
    """Lightning allows one callback of a class and settings, and the user may add their own."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.monitor is None or self.monitor in trainer.callback_metrics:
            super().on_train_epoch_end(trainer, pl_module)


def checkpoint_callbacks(folder: Path) -> list[ModelCheckpoint]:
    """`best.ckpt`, chosen by validation rollouts, and `last.ckpt`, after every epoch."""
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
    """Check a checkpoint against the config now, rather than after the data has been made."""
    state = read_state(path)
    try:
        learner.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(f"{path} holds another network than model.network describes.") from error
    done, now = learner.steps_done, learner.plan.model.dsm.steps
    then = state["_extra_state"].get("dsm_steps", now)
    if fitting and min(done, then) != min(done, now):
        raise InputError(
            f"{path} has had {min(done, then)} steps of score matching, and model.dsm.steps is now "
            f"{now}. Keep that as it was, and raise model.finetune.steps to train for longer."
        )
