"""The parts of `fit`, for a Lightning Trainer that you build yourself."""

import inspect
from typing import Any

from scorestab._util.precision import own_settings
from scorestab.errors import InputError
from scorestab.fitting.fit import fit, request_for
from scorestab.fitting.job import make_parts
from scorestab.fitting.training.callbacks import Rollouts
from scorestab.fitting.training.datamodule import Solutions
from scorestab.fitting.training.module import Learner

__all__ = ["Learner", "Rollouts", "Solutions", "prepare"]

_FOR_THE_TRAINER = ("trainer", "ckpt_path")


def prepare(*step: Any, **arguments: Any) -> tuple[Learner, Solutions, Rollouts]:
    """Make the LightningModule, the DataModule and the rollout callback for one run.

    It takes the arguments of `scorestab.fit`, chooses what they leave open, and claims the run's
    folder. Like a Lightning script, it seeds the random numbers.

    Raises:
        InputError: As `fit` does, and for a config with settings that are the Trainer's.

    Example:
        >>> module, data, rollouts = scorestab.lightning.prepare(config="conf/oscillator.yaml")
        >>> trainer = Trainer(callbacks=[rollouts], max_epochs=-1, gradient_clip_val=1.0)
        >>> trainer.fit(module, data)
        >>> trainer.test(module, data)
        >>> print(rollouts.run)
    """
    request = request_for(**inspect.signature(fit).bind(*step, **arguments).arguments)
    if stated := [key for key in _FOR_THE_TRAINER if key in request.stated]:
        raise InputError(f"The config has `{stated[0]}`. Give that to your own Trainer instead.")
    if request.wandb != "off":
        raise InputError("The config has `wandb`. Give your own Trainer a WandbLogger instead.")
    with own_settings():
        return make_parts(request, alone=False)[:3]
