"""Lightning's ways of ending a run before its plan does."""

from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, Timer


class InLastStage(Callback):
    """Holds an `EarlyStopping` back until the last stage, whose figures differ from the first's.

    The module is a `Learner`, which says in `in_last_stage` when that has come.
    """

    def __init__(self, stopper: EarlyStopping) -> None:
        self.stopper = stopper

    @property
    def state_key(self) -> str:
        return self.stopper.state_key

    def state_dict(self) -> dict[str, Any]:
        return self.stopper.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.stopper.load_state_dict(state_dict)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.stopper.setup(trainer, pl_module, stage)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if pl_module.in_last_stage:
            self.stopper.on_validation_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if pl_module.in_last_stage:
            self.stopper.on_train_epoch_end(trainer, pl_module)


def cause_of_early_stop(trainer: Trainer, steps_done: int, steps_planned: int) -> str | None:
    """A sentence that names what ended training early, if anything did."""
    if steps_done >= steps_planned:
        return None
    return (
        f"{_cause(trainer, steps_done)} stopped training at step {steps_done} of {steps_planned}."
    )


def _cause(trainer: Trainer, steps_done: int) -> str:
    """The first of the Trainer's limits that has been reached. A limit of -1 means none."""
    callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
    if 0 <= trainer.max_steps <= steps_done:
        return "trainer.max_steps"
    if 0 <= (trainer.max_epochs or 0) <= trainer.current_epoch:
        return "trainer.max_epochs"
    if any(isinstance(c, InLastStage) and c.stopper.stopping_reason.value for c in callbacks):
        return "EarlyStopping"
    if any(isinstance(c, Timer) and _has_run_out(c) for c in callbacks):
        return "trainer.max_time"
    return "A callback"


def _has_run_out(timer: Timer) -> bool:
    seconds_left = timer.time_remaining()
    return seconds_left is not None and seconds_left <= 0
