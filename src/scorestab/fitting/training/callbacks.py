"""The rollout callback, which ties judging and concluding a run to Lightning's hooks."""

from pathlib import Path
from typing import cast

from lightning import Callback, LightningModule, Trainer

from scorestab._util.precision import own_settings
from scorestab.fitting.report.run import Run
from scorestab.fitting.training.conclusion import conclude
from scorestab.fitting.training.judge import Judge
from scorestab.fitting.training.module import Learner
from scorestab.fitting.training.stopping import why_stopped


class Rollouts(Callback):
    """Judges the corrected scheme by full-length rollouts, beside the classical methods.

    On validation it chooses the weights to keep. On test it saves the corrector, and writes the
    results and the report.

    Attributes:
        folder: The run's folder.
        run: What the test found, once it has run.
    """

    run: Run | None = None

    def __init__(self, folder: Path, name: str, compares: bool = True) -> None:
        self.folder, self._name, self._compares = folder, name, compares
        self._judge: Judge | None = None

    def _judge_of(self, module: LightningModule) -> Judge:
        self._judge = self._judge or Judge(cast(Learner, module), self.folder)
        return self._judge

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        judge = self._judge_of(pl_module)
        if not judge.learner.plan.finetuning(judge.learner.steps_done):
            judge.learner.kept.clear()  # score matching goes on, so it will be tuned again
        judge.regrade()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        judge = self._judge_of(pl_module)
        # Both come just after a checkpoint, so an interruption here costs no training.
        _ = judge.rival_grades
        if judge.learner.plan.finetuning(trainer.global_step):
            judge.tune_once()

    @own_settings()  # a Trainer's inference mode would deny a projection its gradients
    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            # On every rank, where the values are the same.
            pl_module.log_dict(self._judge_of(pl_module).validate())

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner = cast(Learner, pl_module)
        learner.why_stopped = why_stopped(trainer, learner)

    @own_settings()
    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.run = conclude(self._judge_of(pl_module), self.folder, self._name, self._compares)
