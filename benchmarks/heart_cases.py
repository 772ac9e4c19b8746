"""The heart example's reference runs, and how any method's runs are scored against them."""

import sys
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from recorder import ROOT, Figures

from scorestab.data.drawing import TRAINING
from scorestab.fitting.fit import request_for
from scorestab.problem.setting import Setting

sys.path.append(str(ROOT / "examples/heart"))
import expert
import luo_rudy
import measures
import train
import waves

__all__ = ["Case", "Sample", "scores", "summary"]
__all__ += ["expert", "luo_rudy", "measures", "train", "waves"]  # found here alone, by their path


class Sample(NamedTuple):
    """One reference run.

    Attributes:
        fine: The initial condition [channel, *space], on the reference's grid.
        frames: The run [time, channel, *space], on cells of 1 mm.
        fluid: On those cells, 1 in living tissue and 0 in scars.
    """

    fine: np.ndarray
    frames: np.ndarray
    fluid: np.ndarray


class Case:
    """One of the example's problems. Its runs come from the cache that `fit` has filled.

    Attributes:
        name: One of `train.CASES`.
        dt: The time between frames.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._experiment = request_for(**train.settings(name)).experiment
        self.dt = self._experiment.problem.dt

    def held_out(self, split: str) -> list[Sample]:
        """The runs of the split "validation" or "test"."""
        solutions = getattr(self._splits, split)
        return _samples(solutions.u, solutions.setting)

    def training(self, count: int) -> list[Sample]:
        """The first few training runs."""
        runs = self._splits.train[0]
        frames = [runs.source.read(sample, range(runs.frames)) for sample in range(count)]
        # They are drawn again, since training keeps no initial conditions on the fine grid.
        _, setting = self._experiment.generator().draw(count, TRAINING, on=runs.problem)
        return _samples(torch.stack(frames), setting)

    @cached_property
    def _splits(self):
        generate = self._experiment.generator().plan(self._experiment.training_problems)
        return generate(torch.device("cpu"))


def _samples(u: torch.Tensor, setting: Setting) -> list[Sample]:
    fluid = setting.fixed.get("fluid", torch.ones_like(u[:, 0, :1]))[:, 0]
    return list(map(Sample, setting.fine_initial.numpy(), u.numpy(), fluid.numpy()))


def scores(runs: list[np.ndarray], samples: list[Sample], dt: float) -> Figures:
    """The errors of one method's runs. One that diverged has an infinite error."""
    voltage, activation, wrong_fates = [], [], 0
    for run, (_, true, _) in zip(runs, samples, strict=True):
        finite = np.isfinite(run).all()
        voltage.append(measures.voltage_error(run[1:], true[1:]) if finite else np.inf)
        activation.append(measures.activation_error(run, true, dt) if finite else np.inf)
        wrong_fates += not finite or measures.survives(run, dt) != measures.survives(true, dt)
    return {
        "samples": len(samples),
        "diverged": int(np.isinf(voltage).sum()),
        "voltage": summary(voltage),
        "activation_ms": summary(activation),
        "wrong_fates": wrong_fates,
    }


def summary(errors: list[float]) -> Figures:
    """The mean, the median and the worst."""
    statistics = {"mean": np.mean, "median": np.median, "worst": np.max}
    return {name: float(statistic(errors)) for name, statistic in statistics.items()}
