"""The rollout callback, which ties judging and concluding a run to Lightning's hooks."""

from contextlib import ExitStack
from pathlib import Path
from typing import cast

from lightning import Callback, LightningModule, Trainer

from scorestab import workers
from scorestab._util.precision import standard_torch_settings
from scorestab.fitting.report.run import Run
from scorestab.fitting.training.conclusion import conclude
from scorestab.fitting.training.judge import Judge
from scorestab.fitting.training.module import Learner


class Rollouts(Callback):
    """The callback that judges the corrected scheme by full-length rollouts.

    On validation it compares the scheme with the classical methods, and chooses the weights to
    keep. On test it saves the corrector, and writes the results and the report. It serves one
    `Learner`, and `scorestab.lightning.prepare` makes both.

    Args:
        folder: The run's folder, which gets the corrector, the results and the report.
        name: The experiment's name, for the report's title.
        compares: Whether the test compares the corrector with the classical methods. If not, it
            only saves the corrector.

    Attributes:
        run: What the test found, or None until it has run.
    """

    run: Run | None = None

    def __init__(self, folder: Path, name: str, compares: bool = True) -> None:
        self.folder, self._name, self._compares = folder, name, compares
        self._judge: Judge | None = None
        self._failure_log = workers.current_failure_log()
        self._recording = ExitStack()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Count the solver's failures for the report while the Trainer runs, whoever built it."""
        self._recording.enter_context(self._failure_log.recording())

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Stop counting the solver's failures."""
        self._recording.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Stop counting the solver's failures, since Lightning skips `teardown` after an error."""
        self._recording.close()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Bring the best weights of a checkpoint up to date with this run's plan and data."""
        judge = self._judge_of(pl_module)
        judge.learner.drop_stale_best()
        judge.regrade()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Run the long searches just after a checkpoint, where an interruption costs little."""
        judge = self._judge_of(pl_module)
        _ = judge.rival_grades  # the first use tunes and grades the classical methods
        if judge.learner.plan.finetuning(trainer.global_step):
            judge.tune_once()

    @standard_torch_settings()  # a Trainer's inference mode would deny a projection its gradients
    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Grade the latest weights and log the figures, which are the same on every rank."""
        if not trainer.sanity_checking:
            pl_module.log_dict(self._judge_of(pl_module).validate())

    @standard_torch_settings()
    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save the best corrector, compare it and write the report, and set `run`."""
        self.run = conclude(self._judge_of(pl_module), self.folder, self._name, self._compares)

    def _judge_of(self, module: LightningModule) -> Judge:
        if self._judge is None:
            self._judge = Judge(cast(Learner, module), self.folder)
        return self._judge
