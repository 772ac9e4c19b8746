"""The parts of `scorestab.fit`, for a Lightning Trainer that you build yourself.

`prepare` makes all three: a `Learner`, which is the LightningModule, `Solutions`, which is the
DataModule, and `Rollouts`, the callback that validates, saves the corrector and writes the report.
"""

import inspect
import os
from typing import Any

from scorestab import workers
from scorestab._util.precision import standard_torch_settings
from scorestab.errors import InputError
from scorestab.fitting import run_folder
from scorestab.fitting.fit import fit, request_for
from scorestab.fitting.job import make_parts
from scorestab.fitting.training.callbacks import Rollouts
from scorestab.fitting.training.datamodule import Solutions
from scorestab.fitting.training.module import Learner

__all__ = ["Learner", "Rollouts", "Solutions", "prepare"]

# The keys of a config that only `fit`'s own Trainer would read.
_FOR_THE_TRAINER = ("trainer", "ckpt_path")


def prepare(*step: Any, **arguments: Any) -> tuple[Learner, Solutions, Rollouts]:
    """Make the LightningModule, the DataModule and the rollout callback for one run.

    It chooses the settings that are left out, as `fit` does, and claims the run's folder. Give
    your Trainer the callback and `max_epochs=-1`: the module ends the training itself. Call the
    Trainer's `fit` and then its `test`, after which the callback's `run` holds the result.

    Some changes to the program outlast the call, since the Trainer needs them. The random
    generators are seeded. The current folder and those of the configs are added to `sys.path`.
    The environment variable `SCORESTAB_RUN_DIR` tells the run's folder to any further processes.
    And glibc's allocator keeps freed blocks of up to 30 MiB for reuse.

    Args:
        *step: The solver, as the first argument of `scorestab.fit`.
        **arguments: Any other arguments of `scorestab.fit`.

    Returns:
        The module, the data and the callback.

    Raises:
        InputError: A setting, the step or the data cannot be used, or the config has `trainer`,
            `ckpt_path` or `wandb`, which are for your own Trainer to set.

    Example:
        A trial of a few seconds, for forward Euler on an oscillator:

        >>> import scorestab
        >>> from lightning import Trainer
        >>> circle = {"class_path": "Circle", "init_args": {"angle": [0, 6.28]}}
        >>> config = {
        ...     "problem": {"equation": "Oscillator", "grid": {"points": 1}, "dt": 0.2},
        ...     "integrator": "ForwardEuler",
        ...     "data": {"initial": circle, "times": [2], "train": 8, "validation": 2, "test": 2},
        ...     "model": {"dsm": {"steps": 0}, "finetune": {"steps": 10, "epochs": 1}},
        ...     "search": {"trials": 2, "cutoff": [0.6], "order": [4]},
        ...     "compare": {"long_run": 1, "refine": 2, "native": False},
        ... }
        >>> module, data, rollouts = scorestab.lightning.prepare(config=config)
        >>> trainer = Trainer(
        ...     callbacks=[rollouts],
        ...     max_epochs=-1,
        ...     gradient_clip_val=1.0,
        ...     enable_progress_bar=False,
        ...     enable_model_summary=False,
        ... )
        >>> trainer.fit(module, data)
        >>> logged = trainer.test(module, data, verbose=False)
        >>> rollouts.run.corrector.save("oscillator.safetensors")
    """
    request = request_for(**inspect.signature(fit).bind(*step, **arguments).arguments)
    for key in _FOR_THE_TRAINER:
        if key in request.stated:
            raise InputError(f"The config has `{key}`. Give that to your own Trainer instead.")
    if request.wandb != "off":
        raise InputError("The config has `wandb`. Give your own Trainer a WandbLogger instead.")
    # The callback takes over this log of failed calls, and the Trainer needs the same workers.
    with standard_torch_settings(), workers.FailureLog().recording():
        parts = make_parts(request, alone=False)
    os.environ.update(run_folder.environment_for_other_ranks(parts.rollouts.folder))
    return parts.module, parts.data, parts.rollouts
