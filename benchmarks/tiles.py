"""The memory of `correct(u)` on a large state, on Linux: python benchmarks/tiles.py RUN [POINTS]"""

import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import scorestab


def memory(kind: str) -> int:
    """Bytes: VmRSS is what the process holds now, and VmHWM its peak."""
    return 1024 * int(re.findall(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


if __name__ == "__main__":
    corrector, n = scorestab.load(sys.argv[1]), int([*sys.argv[2:], 256][0])
    small, large = (corrector.problem.grid.with_points(m, same_spacing=True) for m in (16, n))
    warnings.simplefilter("ignore")
    first = np.zeros(small.points)
    corrector.on(small).start(first, native=False)(first)  # loads the libraries
    u, rng = np.empty(large.points), np.random.default_rng(0)
    for row in u.reshape(-1, n):
        row[:] = 0.5 * np.sin(np.arange(n) / 2 + rng.uniform())
    before, began = memory("VmRSS"), time.perf_counter()
    new = corrector.on(large).start(u)(u)
    seconds, times = time.perf_counter() - began, (memory("VmHWM") - before) / u.nbytes
    print(f"{n}³ points: {times:.2f} times the state's memory, result included, in {seconds:.0f} s")
    moved, total = (x / np.abs(u).sum() for x in (np.abs(new - u).sum(), abs((new - u).sum())))
    print(f"The state changed by {moved:.1e} of its size, and its total by {total:.1e}.")
