"""Lightning's ways of ending a run before its plan does."""

from typing import Any, cast

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, Timer

from scorestab.fitting.training.module import Learner


class InLastStage(Callback):
    """Holds an `EarlyStopping` back until the last stage, whose figures differ from the first's."""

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
        if cast(Learner, pl_module).in_last_stage:
            self.stopper.on_validation_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if cast(Learner, pl_module).in_last_stage:
            self.stopper.on_train_epoch_end(trainer, pl_module)


def why_stopped(trainer: Trainer, learner: Learner) -> str | None:
    """A sentence that names what ended training early, if anything did."""
    if learner.steps_done >= learner.plan.steps:
        return None
    causes = {
        "trainer.max_steps": 0 <= trainer.max_steps <= learner.steps_done,
        "trainer.max_epochs": 0 <= (trainer.max_epochs or 0) <= trainer.current_epoch,
        "EarlyStopping": any(
            isinstance(c, InLastStage) and c.stopper.stopping_reason.value
            for c in trainer.callbacks  # type: ignore[attr-defined]
        ),
        "trainer.max_time": any(
            isinstance(c, Timer) and (c.time_remaining() or 1) <= 0
            for c in trainer.callbacks  # type: ignore[attr-defined]
        ),
    }
    cause = next((name for name, applies in causes.items() if applies), "A callback")
    return f"{cause} stopped training at step {learner.steps_done} of {learner.plan.steps}."
