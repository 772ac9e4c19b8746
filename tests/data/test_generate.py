from pathlib import Path

import pytest
import torch

from scorestab import Grid, InputError, Problem, Scheme
from scorestab._util import files
from scorestab.data import cache
from scorestab.data.reference_runs import solve_in_chunks
from scorestab.fitting.config.parser import read_experiment
from scorestab.integrators import Function


@pytest.fixture(autouse=True)
def _empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def splits(*overrides):
    arguments = ["--config=conf/burgers.yaml", "--config=conf/smoke.yaml", *overrides]
    return read_experiment(arguments).splits()


def stored():
    return {path: path.stat().st_mtime_ns for path in files.cache_folder().glob("*.h5")}


def test_the_splits_share_no_initial_condition():
    sets = splits()
    starts = torch.cat([sets.train[0].source.u[:, 0], sets.validation.u[:, 0], sets.test.u[:, 0]])
    assert len(starts.unique(dim=0)) == 4 + 2 + 3


@pytest.mark.parametrize(
    "change",
    [
        "--problem.equation.viscosity=0.01",
        "--data.seed=1",
        "--data.reference.dt=4e-4",
        "--data.frame_steps=4",
    ],
)
def test_the_cache_is_keyed_by_what_shapes_the_data(change):
    first = splits().test.u
    before = stored()
    assert torch.equal(splits("--model.dsm.lr=1").test.u, first)
    assert stored() == before
    assert not torch.equal(splits(change).test.u, first)


def test_editing_an_equations_code_changes_its_fingerprint(monkeypatch):
    monkeypatch.syspath_prepend(".")
    Path("edited_pde.py").write_text("class Heat:\n    rate = 1\n")
    import edited_pde

    before = cache.key_for(edited_pde.Heat())
    Path("edited_pde.py").write_text("class Heat:\n    rate = 22\n")
    assert cache.key_for(edited_pde.Heat()) != before


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:-900] + bytes(8) + b[-892:], lambda b: b""]
)
def test_a_damaged_cache_is_rebuilt(damage):
    first = splits()
    for path in stored():
        path.write_bytes(damage(path.read_bytes()))
    second = splits()
    assert torch.equal(second.test.u, first.test.u)
    assert torch.equal(second.train[0].source.u, first.train[0].source.u)


@pytest.mark.parametrize(("points", "probes"), [(2**13, 1), (64, 8)])
def test_a_short_run_on_a_large_grid_is_probed_at_fewer_frames(points, probes, capsys):
    def step(u):
        print("a call")
        return 0.9 * u

    problem, u0 = Problem(grid=Grid(points), dt=1), torch.ones(1, 1, points)
    scheme, steps = Scheme(Function(step=step, processes=0)), list(range(13))
    for calls in (12 + probes, probes):  # made, and then recalled
        solve_in_chunks(problem, scheme, u0.device, u0, steps, "Solving")
        assert capsys.readouterr().out.count("a call") == calls


def test_an_unconverged_reference_is_refused():
    with pytest.raises(InputError, match="Halving the reference's step"):
        splits("--data.tolerance=1e-9")


READS_THE_ENVIRONMENT = """
import os
from scorestab.equations import Equation

class Decay(Equation):
    def symbol(self, fourier): return 0 * fourier.k_squared
    def nonlinear(self, u_hat, fourier, t): return -float(os.environ["RATE"]) * (t > 0.05) * u_hat
    def tendency(self, u, grid): return 0 * u

class Autonomous(Decay):
    def nonlinear(self, u_hat, fourier): return -float(os.environ["RATE"]) * u_hat
"""


@pytest.mark.parametrize(("name", "duration"), [("Decay", 0.03), ("Autonomous", 0.08)])
def test_the_cache_follows_what_the_code_does(monkeypatch, name, duration):
    Path("decay.py").write_text(READS_THE_ENVIRONMENT)
    monkeypatch.syspath_prepend(".")
    for rate in (1, 3):
        monkeypatch.setenv("RATE", str(rate))
        u = splits(f"--problem.equation=decay.{name}", "--integrator=ForwardEuler").test.u
        ratio = u[:, -1].norm() / u[:, 0].norm()
        assert ratio.log().item() == pytest.approx(-rate * duration, rel=0.02)
