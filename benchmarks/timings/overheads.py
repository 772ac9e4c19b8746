"""What Lightning, the audit and the command line add to the work itself."""

import io
import logging
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import runs
import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger
from recorder import Figures

import scorestab
from scorestab.cli import main
from scorestab.fitting.training.datamodule import Solutions
from scorestab.fitting.training.module import Learner
from scorestab.fitting.training.soap import SOAP
from timings.clock import median_seconds, time_ratio

_SHORT_TRAINING = "--model={dsm: {steps: 0}, finetune: {steps: 150, epochs: 1, unroll: [2, 2]}}"
_GRADIENT_CLIP = 1.0
_AUDITED_UNTIL = {"burgers": 100, "nls": 2000}


class _BareSteps(Callback):
    """Takes a bare training step after each of Lightning's, on the same batch, and times both."""

    def __init__(self, twin: Learner) -> None:
        self.twin, self.optimizer = twin, SOAP(twin.parameters(), lr=1e-4)
        self.lightning_seconds: list[float] = []
        self.bare_seconds: list[float] = []
        self.resumed = time.perf_counter()

    def on_train_batch_end(self, trainer, module, outputs, batch, index) -> None:
        if index == 0:
            self.twin.trainer = trainer
            self.twin.setup("fit")
        paused = time.perf_counter()
        self.lightning_seconds.append(paused - self.resumed)
        self.optimizer.zero_grad()
        self.twin.rollout_loss(batch).backward()
        torch.nn.utils.clip_grad_norm_(self.twin.parameters(), _GRADIENT_CLIP)
        self.optimizer.step()
        self.resumed = time.perf_counter()
        self.bare_seconds.append(self.resumed - paused)


def training() -> Figures:
    """How many times as long a training step takes in Lightning, with loading, as a bare one."""
    experiment = runs.experiment("burgers", _SHORT_TRAINING)
    learner, steps = Learner(experiment), _BareSteps(twin=Learner(experiment))
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        Trainer(
            accelerator="cpu", max_epochs=1, limit_val_batches=0, gradient_clip_val=_GRADIENT_CLIP,
            logger=CSVLogger(folder), log_every_n_steps=20, callbacks=[steps],
            enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
        ).fit(learner, Solutions(experiment, learner.plan, seed=0))  # fmt: skip
    in_lightning, bare = map(statistics.median, (steps.lightning_seconds, steps.bare_seconds))
    return {"lightning_over_bare_loop": in_lightning / bare}


def audit() -> Figures:
    """The share of time that the audit adds to `simulate`."""
    figures = {}
    for name, until in _AUDITED_UNTIL.items():
        u0 = runs.experiment(name).data.initial.sample(scorestab.load(name).problem.grid, 8)
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "u0.npy"), u0.numpy())
            command = f"simulate --corrector {name} --initial {folder}/u0.npy --until {until}"
            arguments = f"{command} --overwrite --out {folder}/out.h5".split()
            audited, unaudited = partial(main, arguments), partial(main, [*arguments, "--no_audit"])
            with redirect_stdout(None), redirect_stderr(io.StringIO()):
                figures[name] = time_ratio(audited, unaudited, repeats=3) - 1
    return figures


def start() -> Figures:
    """The seconds that `scorestab --help` takes."""
    command = [sys.executable, "-m", "scorestab", "--help"]
    show_help = partial(subprocess.run, command, capture_output=True, check=True)
    return median_seconds({"help_seconds": show_help})
