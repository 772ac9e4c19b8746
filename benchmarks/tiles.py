"""Measure the memory of `correct(u)` on a large 3D state, on Linux: python benchmarks/tiles.py"""

import argparse
import time
import warnings

import numpy as np
import recorder
import runs
import torch
from processes import memory
from recorder import Figures

import scorestab
from scorestab import Corrector

POINTS = 256


def measure(corrector: Corrector, points: int) -> Figures:
    small, large = (corrector.problem.grid.with_points(n, same_spacing=True) for n in (16, points))
    zeros = np.zeros(small.points)
    corrector.on(small).start(zeros, native=False)(zeros)  # so that the libraries are loaded
    # Filled a row at a time, so that making the state sets no peak of its own.
    u, rng = np.empty(large.points), np.random.default_rng(0)
    for row in u.reshape(-1, points):
        row[:] = 0.5 * np.sin(np.arange(points) / 2 + rng.uniform())

    resident, began = memory("VmRSS"), time.perf_counter()
    corrected = corrector.on(large).start(u)(u)
    seconds, peak = time.perf_counter() - began, memory("VmHWM")
    change, size = corrected - u, np.abs(u).sum()
    return {
        "points": points,
        "memory_over_state": (peak - resident) / u.nbytes,
        "minutes": seconds / 60,
        "change_of_state": np.abs(change).sum() / size,
        "change_of_total": abs(change.sum()) / size,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", help="a finished run of the config; by default one is trained")
    parser.add_argument("--points", type=int, default=POINTS, help="on each axis")
    options = parser.parse_args()
    torch.set_num_threads(1)
    corrector = scorestab.load(options.run or runs.finished("cahn_hilliard_3d"))
    with warnings.catch_warnings(action="ignore"):  # the state is unlike any in training
        figures = measure(corrector, options.points)
    command = f"python benchmarks/tiles.py --points {options.points}"
    recorder.record("tiles", figures, command=command, threads=1)


if __name__ == "__main__":
    main()
