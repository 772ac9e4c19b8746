"""The memory of `correct(u)` on a large state: python benchmarks/tiles.py RUN [POINTS]"""

import resource
import sys
import time
import warnings

import numpy as np

import scorestab


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    corrector, n = scorestab.load(sys.argv[1]), int([*sys.argv[2:], 256][0])
    small, large = (corrector.on(corrector.problem.grid.with_points(m, True)) for m in (16, n))
    warnings.simplefilter("ignore")
    small.start(first := np.zeros(small.problem.shape), native=False)(first)  # loads the libraries
    u, rng = np.empty(large.problem.shape), np.random.default_rng(0)
    for row in u.reshape(-1, n):
        row[:] = 0.5 * np.sin(np.arange(n) / 2 + rng.uniform())
    before, began = peak_bytes(), time.perf_counter()
    new = large.start(u)(u)
    seconds, memory = time.perf_counter() - began, (peak_bytes() - before) / u.nbytes
    print(
        f"{n}³ points: {memory:.2f} times the state's memory, result included, in {seconds:.0f} s"
    )
    print(f"The total changed by {abs(new.sum() - u.sum()) / np.abs(u).sum():.1e} of its size.")
