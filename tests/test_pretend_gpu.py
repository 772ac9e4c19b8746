"""Fits and schemes on a strict second device, which stands in for a GPU."""

import subprocess
import sys

import pytest


@pytest.mark.slow
def test_on_the_pretend_gpu(root):
    # Registering a device changes PyTorch for good, so these tests get a process of their own.
    command = [sys.executable, "-m", "pytest", "-q", "tests/pretend_gpu/checks.py"]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
