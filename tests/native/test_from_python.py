"""C that is compiled at run time, and what happens where that fails."""

import ctypes
import pickle
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
import torch

import scorestab
from scorestab import Grid, Problem, Scheme, solve
from scorestab._util import files
from scorestab.codegen import build, kernels, runtime
from scorestab.codegen.runtime import report_bug
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout
from scorestab.correction.native import library
from scorestab.equations import Burgers, Euler
from scorestab.initial import EulerCase, RandomModes
from scorestab.integrators import FiniteVolume, Function

pytestmark = pytest.mark.usefixtures("compiler")
U0 = RandomModes(highest=2).sample(Grid(256), 3)[:, 0].numpy() / 2


def steps(correct, u, count):
    for _ in range(count):
        u = correct(0.99 * u + 0.01 * np.roll(u, 1, -1))
    return u


def test_start_gives_pytorchs_answers_and_resumes_exactly():
    corrector = scorestab.load("burgers")
    fast, plain = corrector.start(U0), corrector.start(U0, native=False)
    u = steps(fast, U0, 7)
    assert (fast._backend.name, plain._backend.name) == ("C", "PyTorch")
    np.testing.assert_allclose(u, steps(plain, U0, 7), atol=1e-5)
    copies = pickle.loads(pickle.dumps(fast)), corrector.resume(fast.state_dict())
    expected = steps(fast, u, 9)
    for copy in copies:
        np.testing.assert_array_equal(steps(copy, u, 9), expected)
    np.testing.assert_allclose(steps(plain, u, 9), expected, atol=1e-5)


def test_a_native_run_takes_any_array_and_hands_over_for_gradients():
    corrector = scorestab.load("burgers")
    fast, plain = corrector.start(U0), corrector.start(U0, native=False)
    assert fast._backend.name == "C"
    kinds = [
        np.asfortranarray,
        torch.tensor,
        np.float32,
        lambda u: torch.tensor(u).requires_grad_(),
    ]
    for given in (kind(U0) for kind in 3 * kinds):
        in_c, in_pytorch = fast(given), plain(given)
        assert (type(in_c), in_c.dtype) == (type(given), given.dtype)
        torch.testing.assert_close(in_c, in_pytorch, atol=1e-5, rtol=0)
    assert in_c.requires_grad
    assert fast._backend.name == "PyTorch"
    fast(U0)
    assert fast._backend.name == "C"
    with pytest.warns(RuntimeWarning, match="outside the corrector's training range"):
        steps(corrector.start(U0), 30 * U0, 5)


@pytest.mark.filterwarnings("error:scorestab.*(uncompiled|unexpectedly)")
def test_a_compiled_run_gives_the_plain_result():
    corrector = scorestab.load("kdv")  # its integrator carries a history, and it projects
    u0 = RandomModes(highest=2).sample(corrector.problem.grid, 2)
    fast, plain = (
        solve(corrector.problem, corrector.scheme, u0, [0.05], compile=compile).u
        for compile in (True, False)
    )
    torch.testing.assert_close(fast, plain, atol=2e-5, rtol=0)


@pytest.mark.filterwarnings("error:scorestab.*(uncompiled|unexpectedly)")
def test_compiled_finite_volumes_keep_their_fallback_near_vacuum():
    grid = Grid(64, boundary="outflow")
    problem = Problem(equation=Euler(), grid=grid, dt=0.02, precision="float64")
    u0 = torch.cat([EulerCase(name=name).sample(grid) for name in ("sod", "toro_2", "toro_3")])
    scheme = Scheme(FiniteVolume(reconstruction="superbee"))
    fast, plain = (solve(problem, scheme, u0, [0.04], compile=c).u for c in (True, False))
    torch.testing.assert_close(fast, plain, rtol=1e-7, atol=1e-9)


def test_a_step_in_numpy_is_not_frozen_at_its_first_result():
    problem = Problem(equation=Burgers(), grid=Grid(256), dt=2e-3)
    with pytest.warns(RuntimeWarning, match="Function runs uncompiled"):
        u = solve(problem, Scheme(Function(step=lambda u: np.roll(u, 1))), U0, [6e-3], compile=True)
    np.testing.assert_array_equal(u.u[:, 0, 0], np.roll(U0, 3, -1).astype("f4"))


def test_without_a_compiler_all_goes_on_in_pytorch(cli, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    np.save("u0.npy", U0)
    command = "simulate --corrector burgers --initial u0.npy --until 0.02 --out"
    assert "FTCS runs uncompiled" in cli(command, "fast.h5 --compile").err
    cli(command, "plain.h5 --no_native")
    with h5py.File("fast.h5") as fast, h5py.File("plain.h5") as plain:
        np.testing.assert_array_equal(fast["u"], plain["u"])


@pytest.mark.filterwarnings("error:scorestab")
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("absent", "no C compiler called absent-compiler"),
        ("failing", "false failed: status 1"),
        ("noexec", "neither from the cache nor from a temporary folder"),
    ],
)
def test_start_says_once_why_it_runs_in_pytorch(monkeypatch, fault, cause):
    monkeypatch.setattr(library, "_LIBRARIES", runtime.CompiledCache())
    if fault == "noexec":
        monkeypatch.setattr(build, "_cached", Mock(side_effect=OSError("failed to map segment")))
    else:
        monkeypatch.setenv("CC", "absent-compiler" if fault == "absent" else "false")
    corrector = scorestab.load("advection")
    plain = corrector.start(U0, native=False)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        first = corrector.start(U0)
    assert [warning.filename for warning in caught] == [__file__]
    scorestab.load("advection").start(U0)
    np.testing.assert_array_equal(steps(first, U0, 11), steps(plain, U0, 11))


@pytest.mark.filterwarnings("error:scorestab")
@pytest.mark.parametrize(
    ("body", "cause"),
    [({"side_effect": NameError("a bug")}, "NameError"), ({"return_value": ["?"]}, "RejectedCode")],
    ids=["in Python", "in the C"],
)
def test_a_bug_in_the_generator_is_told_even_where_c_was_not_asked_for(monkeypatch, body, cause):
    monkeypatch.setattr(runtime, "report_bug", report_bug)  # as users have it
    monkeypatch.setattr(library, "_LIBRARIES", runtime.CompiledCache())
    monkeypatch.setattr(kernels.Pointwise, "body", Mock(**body))
    corrector = scorestab.load("advection")
    with pytest.warns(RuntimeWarning, match=f"failed unexpectedly .{cause}"):
        assert corrector.start(U0)._backend.name == "PyTorch"

    def last_state(compiler):
        u0 = torch.from_numpy(U0[:, None]).float()
        with torch.no_grad():
            return next(rollout(corrector.problem, corrector.scheme, u0, [11], compiler)).u

    with pytest.warns(RuntimeWarning, match=f"failed unexpectedly .{cause}"):
        assert torch.equal(last_state(Compiler(quiet=True, steps=False)), last_state(None))


def test_a_full_cache_drops_its_oldest_outcome():
    cache, compile = runtime.CompiledCache(capacity=2), Mock(side_effect=range(1, 9))
    assert [cache.get(key, compile, print) for key in "abacba"] == [1, 2, 1, 3, 2, 4]


def test_a_cache_from_which_nothing_may_run_is_passed_over(monkeypatch):
    load = ctypes.CDLL

    def unless_cached(path):
        if Path(path).is_relative_to(files.cache_folder()):
            raise OSError("failed to map segment from shared object")
        return load(path)

    monkeypatch.setattr(ctypes, "CDLL", unless_cached)
    assert build.library("int answer(void) { return 7; }").answer() == 7


def test_export_writes_c_that_it_cannot_run_and_says_so(cli, monkeypatch):
    monkeypatch.setattr(build, "_cached", Mock(side_effect=OSError("failed to map segment")))
    assert "not checked against PyTorch" in cli("export --corrector advection --out ours.c").err
    assert Path("ours.c").exists()


def test_the_cache_is_shared_safely_and_mends_itself(tmp_path, monkeypatch):
    Path("cc").write_text('#!/bin/sh\necho >> "$XDG_CACHE_HOME/compiled"\nsleep 0.3\ncc "$@"\n')
    Path("cc").chmod(0o755)
    monkeypatch.setenv("CC", str(tmp_path / "cc"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    source = "int answer(void) { return 42; }"
    script = f"from scorestab.codegen import build; exit(build.library({source!r}).answer())"
    processes = [subprocess.Popen([sys.executable, "-c", script]) for _ in range(3)]
    assert [process.wait() for process in processes] == [42] * 3
    assert Path("compiled").read_text() == "\n"
    (stored,) = Path("scorestab/native").glob("*.so")
    stored.write_bytes(stored.read_bytes()[:3000])
    assert build.library(source).answer() == 42
