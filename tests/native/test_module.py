"""The Python module that `export` writes, against `Corrector.start`."""

import ast
import fcntl
import importlib.util
import json
import os
import pickle
import subprocess
import sys
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import Corrector, Grid, Problem
from scorestab._util import files
from scorestab.codegen import build
from scorestab.correction.audit import Calibration
from scorestab.correction.export import bundle, python
from scorestab.correction.limits import limits_of
from scorestab.equations import Burgers, Unknown
from scorestab.integrators.no_step import NoStep
from scorestab.networks import Architecture, build_denoiser
from scorestab.problem import with_values
from scorestab.problem.ranges import ValueRange
from scorestab.stabilizers import ExponentialFilter, ScoreStep

pytestmark = pytest.mark.usefixtures("compiler")

X = np.arange(24) / 24
U0 = np.stack([np.sin(2 * np.pi * X), 0.5 * np.cos(2 * np.pi * X)])
FIXED = {"fluid": np.arange(24) != 7, "drag": 0.5 + X / 4}
AWKWARD_NAME = "''' \"\"\" \\N{ */ @ {0} \r\u2028 é"


def made(problem, ranges, u0):
    """A corrector with small random weights, whose checks pass states like `u0`."""
    torch.manual_seed(0)
    shape = Architecture(channels=[4], kernel=3, previous=True)
    denoiser = build_denoiser(problem.equation, problem.grid, shape, ranges).requires_grad_(False)
    for weight in denoiser.parameters():
        weight.normal_(0, 0.3)
    u0 = problem.as_batch(torch.from_numpy(u0))
    return Corrector(
        problem=problem,
        integrator=None,
        before=[],
        score=ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.002, every=2),
        after=[],
        limits=limits_of(denoiser.guarded(u0)),
        fallback=None,
        method="score",
        calibration=Calibration({name: [1, 2, 6] for name in denoiser.roughness(u0)}, []),
    )


def written(corrector, path):
    """Export without the check against PyTorch, which would double the time spent compiling."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setenv("CC", "no-compiler")
        return scorestab.export(corrector, path)


def imported(path):
    spec = importlib.util.spec_from_file_location(Path(path).stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="module")
def corrector():
    """One with obstacles, a coefficient field, a range and a fitted argument."""
    equation = Unknown(channels=2, channel_names=("v", AWKWARD_NAME), fixed=tuple(FIXED))
    problem = with_values(Problem(equation=equation, grid=Grid(24), dt=0.5), {"speed": 2.0})
    trained = made(problem, {"speed": ValueRange(low=1, high=10, log=True)}, U0)
    return replace(trained, fitted_arguments={"diffusivity": 0.375})


@pytest.fixture(scope="module")
def path(corrector, tmp_path_factory):
    path = tmp_path_factory.mktemp("module") / "ours.py"
    written(corrector, path)
    return path


@pytest.fixture
def module(path, compiler, monkeypatch):
    monkeypatch.setitem(sys.modules, "ours", imported(path))
    return sys.modules["ours"]


def run(correct, u, steps=4):
    for _ in range(steps):
        u = correct(0.99 * u)
    return u


def outcome(function):
    """The warnings that a function gives, and the message with which it refuses its input."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            function()
        except ValueError as error:
            return type(error).__name__, str(error)
    return [(warning.category, str(warning.message), warning.filename) for warning in caught]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "u0",
    [
        U0,
        np.stack([U0, -U0, U0 / 2]),
        np.asfortranarray(U0, np.float32),
        np.where(FIXED["fluid"], U0, np.nan),
        np.ma.array(U0, mask=[~FIXED["fluid"]] * 2),
    ],
    ids=["one", "batch", "floats in Fortran's order", "NaN in an obstacle", "masked"],
)
def test_it_gives_the_answer_of_the_corrector(module, corrector, u0):
    expected = run(corrector.start(u0, native=False, fixed=FIXED), u0)
    found = run(module.start(u0, fixed=FIXED), u0)
    assert (type(found), found.dtype, found.strides) == (type(u0), u0.dtype, u0.strides)
    np.testing.assert_allclose(np.asarray(found), np.asarray(expected), atol=1e-6)
    assert np.array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(u0))
    assert np.nanmax(abs(found - 0.99**4 * u0)) > 1e-3


def test_a_run_may_choose_its_value_of_a_range(module, corrector):
    usual = run(module.start(U0, fixed=FIXED), U0)
    found = run(module.on(speed=9).start(U0, fixed=FIXED), U0)
    expected = run(corrector.on(speed=9).start(U0, native=False, fixed=FIXED), U0)
    assert abs(found - expected).max() < 1e-6 < 1e-4 < abs(found - usual).max()
    assert outcome(lambda: module.on(speed=11)) == outcome(lambda: corrector.on(speed=11))
    with pytest.raises(module.InputError, match=r"no range for 'sped'\. Did you mean 'speed'"):
        module.on(sped=2)


@pytest.mark.parametrize(
    ("u0", "later", "fixed", "words"),
    [
        (3 * U0, U0, FIXED, "at t = 0, the v is outside"),
        (U0, U0 * [[1], [3]], FIXED, AWKWARD_NAME),
        (U0, np.sign(U0) * [[1.15], [0.5]], FIXED, "root mean square"),
        (U0, U0 * (-1) ** np.arange(24), FIXED, "at t = 1, the v has a shape"),
        (U0 * [[[1]], [[np.nan]], [[np.nan]]], np.stack([U0] * 3), FIXED, "1 more sample"),
        (U0, U0, FIXED | {"drag": 3 + X}, "the fixed field drag is outside"),
        (U0, U0, FIXED | {"dreg": X}, "Did you mean 'drag'"),
        (U0, U0, FIXED | {"fluid": X}, "is a mask"),
        (U0, U0, FIXED | {"drag": X * np.nan}, "holds NaN"),
        (U0, U0, FIXED | {"drag": X[:5]}, "must be real, on [24] points"),
        (U0[0], U0, FIXED, "does not fit"),
        (U0, U0[:, 1:], FIXED, "does not fit"),
        (U0, np.ma.masked_less(U0, -0.9), FIXED, None),
    ],
)
def test_it_warns_and_refuses_in_the_words_of_the_corrector(
    module, corrector, u0, later, fixed, words
):
    found = outcome(lambda: run(module.start(u0, fixed=fixed), later, 2))
    expected = outcome(lambda: run(corrector.start(u0, native=False, fixed=fixed), later, 2))
    if words is None:
        assert found[1][:50] == expected[1][:50] != ""
    else:
        assert found == expected
        assert words in (found[1] if isinstance(found, tuple) else found[0][1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"audit": True}, "reference scheme"),
        ({"native": False}, "needs PyTorch"),
        ({"fixed": {"drag": X}}, "needs the fixed field 'fluid'"),
        ({"u0": xr.DataArray(U0)}, "is a DataArray"),
        ({"u0": U0.astype(int)}, "real floating-point"),
    ],
)
def test_what_it_cannot_do_is_refused(module, arguments, words):
    with pytest.raises(module.InputError, match=words):
        module.start(**{"u0": U0, "fixed": FIXED} | arguments)


def test_a_saved_run_goes_on_bit_for_bit_here_or_in_scorestab(module, corrector):
    correct = module.start(U0, fixed=FIXED)
    u = run(correct, U0, 3)
    np.savez("saved.npz", **correct.state_dict())
    with np.load("saved.npz") as saved:
        resumed, in_scorestab = module.resume(saved), corrector.resume(saved, native=False)
        with pytest.raises(module.InputError, match="another corrector"):
            module.on(speed=3).resume(saved)
    back, pickled = module.resume(in_scorestab.state_dict()), pickle.loads(pickle.dumps(correct))
    expected = run(correct, u)
    for other in (resumed, back, pickled):
        assert np.array_equal(run(other, u), expected)
    np.testing.assert_allclose(run(in_scorestab, u), expected, atol=1e-6)


def test_it_tells_its_user_how_to_run_the_solver(module):
    assert (module.needs_solver, module.fitted_arguments) == (True, {"diffusivity": 0.375})
    assert "Run your solver with diffusivity = 0.375" in module.__doc__
    assert "ours.on(speed=...)" in module.__doc__


def test_with_no_solver_it_warns_of_one_and_keeps_a_value_that_its_filter_uses():
    problem = with_values(Problem(equation=Burgers(), grid=Grid(24), dt=0.5), {"dt": 0.5})

    class ScaledFilter(ExponentialFilter):
        def bind(self, problem, u0):
            return scorestab.on_field(lambda u: u * (1 - problem.dt / 100))

    alone = made(problem, {"dt": ValueRange(low=0.1, high=1)}, U0[0])
    alone = replace(alone, integrator=NoStep(), after=[ScaledFilter()], calibration=None)
    assert "The loop is u = correct(u)." in written(alone, "alone.py")
    module = imported("alone.py")
    correct = module.start(U0[0])
    assert outcome(lambda: correct(correct(correct(U0[0])))) == []
    found = outcome(lambda: run(module.start(U0[0]), U0[0]))
    assert found == outcome(lambda: run(alone.start(U0[0], native=False), U0[0])) != []
    with pytest.raises(module.InputError, match=r"Export the corrector again at dt = 0\.2"):
        module.on(dt=0.2)


@given(st.text(st.characters() | st.sampled_from("\\'\"\n\r\0\ud800")))
def test_any_text_stays_text(text):
    assert ast.literal_eval(python._literal(text).encode().decode()) == text


def test_its_python_needs_only_numpy_and_defines_no_name_twice(path):
    tree = ast.parse(path.read_text(), feature_version=(3, 9))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    packages = {getattr(node, "module", node.names[0].name).split(".")[0] for node in imports}
    assert packages - sys.stdlib_module_names == {"numpy"}
    names = Counter(
        name
        for node in tree.body
        for name in (
            [alias.asname or alias.name for alias in node.names]
            if node in imports
            else [getattr(node, "name", None), *map(ast.unparse, getattr(node, "targets", []))]
        )
    )
    assert [name for name, count in names.items() if name and count > 1] == []
    assert "scorestab.correction.findings" in bundle.parts_of(python.ExportedCorrector.__module__)


def test_names_and_files_that_will_not_do_are_refused(corrector, refusal):
    for name in ("2d.py", "my-heart.py", "class.py", "numpy.py", "json.py"):
        assert name in refusal("export --corrector burgers --out", name)
    Path("mine.py").write_text("kept")
    with pytest.raises(scorestab.InputError, match="overwrite=True"):
        scorestab.export(corrector, "mine.py")
    with pytest.raises(scorestab.InputError, match="takes a Corrector, not a str"):
        scorestab.export("burgers", "other.py")
    assert Path("mine.py").read_text() == "kept"


@pytest.mark.usefixtures("module")  # which fills the cache
def test_a_compiler_is_needed_once_and_a_missing_one_is_named(path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert imported(path).needs_solver
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("empty").absolute()))
    with pytest.raises(ImportError, match=r"ours compiles .* no C compiler called cc\. It needs"):
        imported(path)


def test_the_cache_is_scorestabs_and_works_without_locks_or_room(monkeypatch):
    source = "int answer(void) { return 11; }"
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert build.native_cache().parent == files.cache_folder()
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").absolute()))
    monkeypatch.setattr(fcntl, "flock", Mock(side_effect=OSError("Function not implemented")))
    assert build.library(source).answer() == 11
    assert len(list(Path("cache").rglob("*.so"))) == 1
    Path("a_file").touch()  # which, unlike a folder's permissions, stops root too
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("a_file").absolute()))
    assert build.library(source).answer() == 11


RANK = """
import json, pickle, sys, warnings
import numpy as np
import ours

assert np.__version__ < "2" and "scorestab" not in sys.modules
given = dict(np.load("given.npz"))
u = given.pop("u0")
correct = ours.on(speed=9).start(u, fixed=given)
for _ in range(4):
    u = correct(0.99 * u)
    correct = pickle.loads(pickle.dumps(ours.on(speed=9).resume(correct.state_dict())))
with warnings.catch_warnings(record=True) as caught:
    correct(np.nan * u)
print(json.dumps([u.tolist(), str(caught[0].message)]))
"""


@pytest.mark.system
def test_many_ranks_under_numpy_1_compile_it_once(corrector, path, numpy1_python, tmp_path):
    Path("cc").write_text('#!/bin/sh\necho >> "$XDG_CACHE_HOME/compiled"\ncc "$@"\n')
    Path("cc").chmod(0o755)
    np.savez("given.npz", u0=U0, **FIXED)
    environment = os.environ | {
        "CC": str(tmp_path / "cc"),
        "XDG_CACHE_HOME": str(tmp_path),
        "PYTHONPATH": str(path.parent),
    }
    command = [numpy1_python, "-c", RANK]
    ranks = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(6)]
    expected = run(corrector.on(speed=9).start(U0, native=False, fixed=FIXED), U0)
    for output in [rank.communicate()[0] for rank in ranks]:
        u, warning = json.loads(output)
        np.testing.assert_allclose(u, expected, atol=1e-6)
        assert "no longer finite" in warning
    assert Path("compiled").read_text() == "\n"


@pytest.mark.slow
def test_a_fluids_module_takes_any_extent_and_has_its_doubts():
    gas = scorestab.load("euler")
    assert "13 points or more" in written(gas, "gas.py")
    module = imported("gas.py")
    gas = gas.on(gas.problem.grid.with_points(40, same_spacing=True))
    left = np.arange(40) < 20
    tube = np.where(left, [[0.3], [0], [0.2]], [[0.2], [0], [0.1]])
    np.testing.assert_allclose(
        run(module.start(tube), tube), run(gas.start(tube, native=False), tube), atol=1e-5
    )
    parting = np.where(left, [[1], [-0.3], [0.05]], [[1], [0.3], [0.05]])
    for u0, words in ((parting, "two streams part"), (tube * [[1], [1], [-1]], "must be positive")):
        found = outcome(lambda u0=u0: module.start(u0))
        assert found == outcome(lambda u0=u0: gas.start(u0, native=False))
        assert words in str(found)


@pytest.mark.slow
def test_a_complex_field():
    u0 = U0[0] + 1j * U0[1]
    corrector = made(Problem(equation=Unknown(complex=True), grid=Grid(24), dt=1), {}, u0)
    written(corrector, "waves.py")
    module = imported("waves.py")
    found, expected = run(module.start(u0), u0), run(corrector.start(u0, native=False), u0)
    assert abs(found - expected).max() < 1e-6 < 1e-3 < abs(found - 0.99**4 * u0).max()
    assert outcome(lambda: module.start(2 * u0)) == outcome(lambda: corrector.start(2 * u0, False))
