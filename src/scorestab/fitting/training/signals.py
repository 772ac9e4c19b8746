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
    """Make SIGTERM end this process at once, with any ranks that `trainer` has started."""

    def leave(number: int, _: object) -> None:
        if trainer and trainer.strategy.launcher:
            trainer.strategy.launcher.kill(number)
        sys.exit(128 + number)  # as a shell reports a death by that signal

    signal.signal(signal.SIGTERM, leave)


class ExitOnSigterm(Callback):
    """Replaces Lightning's handler of SIGTERM, which broadcasts and waits for a training step."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        exit_on_sigterm(trainer)

    # Lightning registers its own after `on_fit_start`, and ahead of each of these.
    on_train_start = on_validation_start = on_test_start = on_fit_start


def requeue_on_warning(plugins: Sequence[object], writer: bool) -> None:
    """Under SLURM, requeue the job when the warning of its time limit comes.

    Lightning then leaves this handler in place, and does not install its own.

    Args:
        plugins: The Trainer's, which may hold the user's own `SLURMEnvironment`.
        writer: Whether this is the one rank that acts for the job.
    """
    if not SLURMEnvironment.detect():
        return
    slurm = next((p for p in plugins if isinstance(p, SLURMEnvironment)), SLURMEnvironment())

    def requeue(*_: object) -> None:
        if writer:
            say("The time limit is near, so the job is requeued.")
            subprocess.run(["scontrol", "requeue", _job_id()], check=False)

    if slurm.auto_requeue and slurm.requeue_signal:
        signal.signal(slurm.requeue_signal, requeue)


def _job_id() -> str:
    """The id by which SLURM knows this job alone. An array's last task shares the array's own."""
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
        return f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ["SLURM_JOB_ID"]
