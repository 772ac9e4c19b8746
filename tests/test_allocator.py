"""The host's allocator is tuned for long runs alone."""

import ctypes
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import ctypes

import numpy as np

from scorestab import Grid, Problem, Scheme, solve
from scorestab.integrators import Function

class Statistics(ctypes.Structure):
    _fields_ = [("others", ctypes.c_size_t * 3), ("mapped", ctypes.c_size_t),
                ("more", ctypes.c_size_t * 6)]

libc, held = ctypes.CDLL(None), []
libc.mallinfo2.restype = Statistics

def large_arrays_are_mapped():
    before = libc.mallinfo2().mapped
    held.append(np.empty(29 * 2**20, np.uint8))  # freeing it would tune the allocator too
    return libc.mallinfo2().mapped > before

problem, scheme = Problem(grid=Grid(4096), dt=1), Scheme(Function(step=lambda u: u))
for steps in (1, 300):
    solve(problem, scheme, np.ones(4096, np.float32), [steps])
    print(large_arrays_are_mapped())
"""


@pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc" or not hasattr(ctypes.CDLL(None), "mallinfo2"),
    reason="It reads glibc's statistics.",
)
def test_neither_the_import_nor_a_short_run_changes_the_allocator_and_a_long_run_does():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.stdout.split() == ["True", "False"], result.stderr
