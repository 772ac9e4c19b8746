"""A scope's workers, mode and failures end with it."""

import os
import subprocess
import sys

import numpy as np
import pytest

from scorestab import Grid, InputError, Problem, Scheme, solve, workers
from scorestab.integrators import Function

PROBLEM = Problem(grid=Grid(4), dt=1.0, precision="float64")


def one_step(**settings):
    return solve(PROBLEM, Scheme(Function(**settings)), np.ones(4), [1]).u.flat[0]


def refuses(u):
    raise ArithmeticError("no pivot")


def test_a_plain_step_has_a_worker_only_while_a_command_lasts(tmp_path, monkeypatch):
    text = "import os\ndef step(u): return 0 * u + os.getpid() / 2**22"
    (tmp_path / "tells_its_process.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    from tells_its_process import step

    with workers.scope(is_command=True):
        worker = round(one_step(step=step) * 2**22)
    assert worker != os.getpid()
    with pytest.raises(ChildProcessError):  # it has ended, and has been waited for
        os.waitpid(worker, os.WNOHANG)
    assert one_step(step=step) * 2**22 == os.getpid()


def test_a_scope_uses_the_scripts_set_up_and_leaves_it_in_place(capsys):
    def factory(grid):
        print("built")
        return lambda u: u

    one_step(factory=factory)
    with workers.scope():
        one_step(factory=factory)
    one_step(factory=factory)
    assert capsys.readouterr().out == "built\n"


def test_a_failure_goes_to_the_innermost_handler_alone():
    with workers.scope() as log:
        with workers.ignoring_failures():
            assert np.isnan(one_step(step=refuses))
        with workers.raising_failures("Here"), pytest.raises(InputError, match="Here:\nTraceback"):
            one_step(step=refuses)
        with pytest.warns(RuntimeWarning, match="no pivot"):
            one_step(step=refuses)
    with pytest.warns(RuntimeWarning, match="no pivot"):
        one_step(step=refuses)
    assert log.count == 1
    assert "no pivot" in log.first
    assert workers.current_failure_log().count == 0


def test_a_worker_starts_without_pytorch():
    script = "import sys, scorestab.workers.program.serve; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
