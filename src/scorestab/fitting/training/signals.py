"""What a job does when it is told to stop.

It saves nothing: `last.ckpt` is always whole, and a checkpoint written from inside a signal handler
could hold half a step. Nor does it wait for the other ranks, which may be in another collective.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment

from scorestab._util.progress import say


def exit_on_sigterm(trainer: Trainer | None = None) -> None:
    def leave(number: int, _: object) -> None:
        if trainer and trainer.strategy.launcher:
            trainer.strategy.launcher.kill(number)  # the ranks that this one started
        sys.exit(128 + number)

    signal.signal(signal.SIGTERM, leave)


class ExitOnSigterm(Callback):
    """Replaces Lightning's handler, which broadcasts and then waits for a training step."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        exit_on_sigterm(trainer)

    on_validation_start = on_test_start = on_fit_start


def requeue_on_warning(plugins: Sequence[object], writer: bool) -> None:
    """Answer SLURM's warning of the time limit. Lightning leaves a handler that it finds alone."""
    if not SLURMEnvironment.detect():
        return
    slurm = next((p for p in plugins if isinstance(p, SLURMEnvironment)), SLURMEnvironment())

    def requeue(*_: object) -> None:
        if writer:
            say("The time limit is near, so the job is requeued.")
            subprocess.run(["scontrol", "requeue", _job()], check=False)

    if slurm.auto_requeue and slurm.requeue_signal:
        signal.signal(slurm.requeue_signal, requeue)


def _job() -> str:
    # An array's last task has the id of the whole array.
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
        return f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ["SLURM_JOB_ID"]
