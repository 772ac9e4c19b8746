import shutil

import numpy as np
import pytest
import torch

import scorestab
from scorestab import Grid, Problem, Scheme, solve
from scorestab.equations import Burgers
from scorestab.initial import RandomModes
from scorestab.integrators import Function

PROBLEM = Problem(equation=Burgers(), grid=Grid(64), dt=2e-3)
U0 = RandomModes(highest=2).sample(PROBLEM.grid, 2)


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
@pytest.mark.filterwarnings("error:scorestab.*uncompiled")
def test_a_compiled_corrector_gives_the_plain_result():
    corrector = scorestab.load("kdv")  # its integrator carries a history
    u0 = RandomModes(highest=2).sample(corrector.problem.grid, 2)
    fast, plain = (
        solve(corrector.problem, corrector.scheme, u0, [0.05], compile=compile).u
        for compile in (True, False)
    )
    torch.testing.assert_close(fast, plain, atol=1e-5, rtol=0)


def test_a_step_in_numpy_is_not_frozen_at_its_first_result():
    scheme = Scheme(Function(step=lambda u: np.roll(u, 1)))
    with pytest.warns(RuntimeWarning, match="Function runs uncompiled"):
        u = solve(PROBLEM, scheme, U0, [3 * PROBLEM.dt], compile=True).u[:, 0]
    assert torch.equal(u, U0.float().roll(3, -1))


def test_without_a_compiler_simulate_warns_and_goes_on(shell, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path / "inductor"))
    np.save("u0.npy", RandomModes().sample(Grid(256)).numpy())
    command = "scorestab simulate --corrector burgers --initial u0.npy --until 0.02 --out"
    assert "FTCS runs uncompiled" in shell(command, "fast.h5 --compile").stderr
    shell(command, "plain.h5")
    assert (tmp_path / "fast.h5").read_bytes() == (tmp_path / "plain.h5").read_bytes()
