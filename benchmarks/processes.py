"""Measuring a command's wall time and peak memory.

On Linux, a process's peak memory starts from that of the process that launched it. So this file
runs as a small launcher between the benchmark, which may be large, and the command.
"""

import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple


class ProcessCost(NamedTuple):
    seconds: float
    peak_bytes: int


def run_measured(command: list[str], **options: Any) -> ProcessCost:
    """Run a command as `subprocess.run` does with `check=True`, and return its cost."""
    with tempfile.NamedTemporaryFile("r") as report:
        began = time.monotonic()
        subprocess.run([sys.executable, __file__, report.name, *command], check=True, **options)
        return ProcessCost(time.monotonic() - began, int(report.read()))


def memory(kind: str) -> int:
    """Return this process's memory in bytes: "VmRSS" is what it holds now, and "VmHWM" its peak."""
    return 1024 * int(re.findall(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def _launch(report: str, *command: str) -> int:
    status = subprocess.call(command)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    Path(report).write_text(str(peak if sys.platform == "darwin" else 1024 * peak))
    return status


if __name__ == "__main__":
    sys.exit(_launch(*sys.argv[1:]))
