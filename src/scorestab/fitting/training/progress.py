"""The progress of training."""

from typing import Any, cast

from lightning import Callback, LightningModule, Trainer

from scorestab._util.progress import Progress
from scorestab.fitting.training.module import Learner
from scorestab.fitting.training.replay import training_calls


class StageProgress(Callback):
    """Shows each training stage's progress, in place of Lightning's bar for each epoch."""

    _progress: Progress | None = None
    _calls_in_all = 0.0

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._progress is None:
            learner = cast(Learner, pl_module)
            plan = learner.plan
            stage, done = plan.stage(trainer.global_step)
            label = "Fine-tuning" if plan.finetuning(trainer.global_step) else "Score matching"
            self._progress = Progress(label, stage.steps, done)
            self._calls_in_all = training_calls(learner.experiment, learner.budget)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._progress is None:
            return
        learner = cast(Learner, pl_module)
        calls = learner.replay.calls
        if calls and learner.experiment.solver:
            self._progress.note = f"{calls} of {self._calls_in_all} solver calls"
        self._progress.advance()
        if self._progress.done == self._progress.total:
            self._close(finished=True)

    def on_train_end(self, *_: Any) -> None:
        self._close(finished=False)

    def on_exception(self, *_: Any) -> None:
        self._close(finished=False)

    def _close(self, finished: bool) -> None:
        if self._progress:
            self._progress.close(finished)
        self._progress = None
