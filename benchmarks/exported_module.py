"""Time an exported Python module against `Corrector.start`: python benchmarks/exported_module.py

All times are the processor's, so that other work on the machine matters little.
"""

import argparse
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import recorder
import torch
from recorder import Figures

import scorestab
from scorestab import Corrector, Grid, Problem
from scorestab.correction.audit import Calibration
from scorestab.correction.limits import limits_of
from scorestab.correction.native.example import example
from scorestab.equations import Unknown
from scorestab.networks import Architecture, build_denoiser
from scorestab.stabilizers import ScoreStep

ROUNDS, SECONDS_A_ROUND = 15, 0.02
IMPORT = "import time; t = time.process_time(); import timed; print(time.process_time() - t)"


def for_fronts() -> Corrector:
    """An untrained corrector of the size that `fit` chooses for 8 channels, on 32 × 32 cells."""
    grid = Grid([32, 32], 32, boundary="wall")
    problem = Problem(equation=Unknown(channels=8), grid=grid, dt=1)
    network = Architecture(
        kind="local", predicts="increment", channels=[24, 24], kernel=3, previous=True
    )
    denoiser = build_denoiser(problem.equation, grid, network).requires_grad_(False)
    u = example(problem)
    denoiser.calibrate([u], None)
    return Corrector(
        problem=problem,
        integrator=None,
        before=[],
        score=ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.01),
        after=[],
        limits=limits_of(denoiser.guarded(u)),
        fallback=None,
        method="score",
        calibration=Calibration({k: x[0].tolist() for k, x in denoiser.roughness(u).items()}, []),
    )


def seconds(work: Callable[[], object], calls: int) -> float:
    began = time.process_time()
    for _ in range(calls):
        work()
    return time.process_time() - began


def time_ratio(first: Callable[[], object], second: Callable[[], object], interval: int) -> float:
    """How many times as long `first` takes as `second`: the median of rounds that take turns."""
    calls = interval * max(round(SECONDS_A_ROUND / seconds(second, interval)), 1)
    return statistics.median(seconds(first, calls) / seconds(second, calls) for _ in range(ROUNDS))


def measure(corrector: Corrector, folder: Path) -> Figures:
    path = folder / "timed.py"
    scorestab.export(corrector, path, overwrite=True)

    def import_seconds() -> float:
        # With -B the module's text is parsed each time, as it is from a read-only folder.
        return float(subprocess.check_output([sys.executable, "-B", "-c", IMPORT], cwd=folder))

    start = runpy.run_path(str(path))["start"]  # which compiles it
    figures = {"import_seconds": statistics.median(import_seconds() for _ in range(3))}
    for dtype in (np.float64, np.float32):
        u = example(corrector.problem)[0].numpy().astype(dtype)
        exported, usual = partial(start(u), u), partial(corrector.start(u), u)
        figures[f"call_over_start_{u.dtype}"] = time_ratio(exported, usual, corrector.score.every)
    return figures


def share_of_the_checks(corrector: Corrector) -> float:
    """The share of a call that goes on the check of shape, the only one that can be left out."""
    u = example(corrector.problem)[0].numpy()
    checked, unchecked = corrector.start(u), replace(corrector, calibration=None).start(u)
    return 1 - time_ratio(partial(unchecked, u), partial(checked, u), corrector.score.every)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    correctors = {name: scorestab.load(name) for name in ("burgers", "euler")}
    correctors["fronts"] = for_fronts()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        figures = {name: measure(corrector, Path(folder)) for name, corrector in correctors.items()}
        figures["fronts"]["share_of_shape_check"] = share_of_the_checks(correctors["fronts"])
    recorder.record(
        "exported_module", figures, command="python benchmarks/exported_module.py", threads=1
    )


if __name__ == "__main__":
    main()
