"""Runs that release b2747d4 stopped half way still go on. Never make these files again.

`stored/pickled` holds corrections that were pickled in mid-run, from the correctors in `stored/1`
and `stored/2`. Beside each are the states that it was `given` next, and what it made of them.
`stored/shipped` holds a `state_dict()` of each shipped corrector after three steps, two outputs of
`simulate`, and what exported C saved of a run.
"""

import ctypes
import pickle
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import scorestab
from scorestab import InputError
from scorestab.correction import location, released
from scorestab.equations import Burgers
from scorestab.stabilizers import ExponentialFilter, Projection, Stabilizer

STORED = Path(__file__).with_name("stored")


def each(pattern):
    return pytest.mark.parametrize("path", sorted(STORED.glob(pattern)), ids=lambda path: path.stem)


def shipped_corrector_for(path):
    corrector = scorestab.load(path.stem)
    if not corrector.local:
        return corrector
    points = np.load(path)["initial"].shape[2:]
    return corrector.on(corrector.problem.grid.with_points(points, same_spacing=True))


@each("pickled/*.pickle")
def test_a_pickled_correction_goes_on_as_it_did(path):
    correct, expected = pickle.loads(path.read_bytes()), np.load(path.with_suffix(".npz"))
    for given, corrected in zip(expected["given"], expected["corrected"], strict=True):
        np.testing.assert_allclose(correct(given), corrected, atol=1e-6)
        correct = pickle.loads(pickle.dumps(correct))


@each("shipped/*.npz")
def test_a_saved_run_of_a_shipped_corrector_goes_on(path):
    saved = np.load(path)
    correct = shipped_corrector_for(path).resume(saved, native=False)
    np.testing.assert_array_equal(correct.state_dict()["previous"], saved["previous"])
    assert np.isfinite(correct(saved["previous"])).all()
    assert correct.state_dict()["steps"] == 4


@each("shipped/*.h5")
def test_a_simulation_with_a_shipped_corrector_goes_on(path, cli):
    with h5py.File(path) as old:
        last, until = old["u"][:, -1], 2 * old["t"][-1]
    options = f"--corrector {path.stem} --until {until} --no_native --no_audit --out later.h5"
    cli("simulate", options, "--resume", path)
    with h5py.File("later.h5") as new:
        np.testing.assert_array_equal(new["u"][:, 0], last)
        assert np.isfinite(new["u"][:, -1]).all()


@pytest.fixture
def retrained(tmp_path, monkeypatch):
    """Ship `burgers` with other weights, σ, η and stabilizers."""
    shutil.copytree(location.SHIPPED, folder := tmp_path / "correctors")
    old = scorestab.load("burgers")
    next(old.score.denoiser.parameters()).mul_(1.01)
    score = replace(old.score, sigma=0.12, eta=0.01)
    new = replace(old, before=[], score=score, after=[Projection()])
    new.save(folder / "burgers.safetensors", overwrite=True)
    monkeypatch.setattr(location, "SHIPPED", folder)
    monkeypatch.setattr(released, "SHIPPED", folder)


@pytest.mark.filterwarnings("ignore:.*shape that the corrector")
def test_runs_of_a_shipped_corrector_go_on_once_it_has_been_retrained(retrained, cli):
    assert scorestab.load("burgers").score.sigma == 0.12
    test_a_saved_run_of_a_shipped_corrector_goes_on(STORED / "shipped/burgers.npz")
    test_a_simulation_with_a_shipped_corrector_goes_on(STORED / "shipped/burgers.h5", cli)


def test_a_saved_run_is_refused_by_a_corrector_that_differs_in_any_setting():
    burgers, saved = scorestab.load("burgers"), np.load(STORED / "shipped/burgers.npz")
    today = burgers.resume(saved).state_dict()
    with pytest.raises(InputError, match="another corrector"):
        replace(burgers, score=replace(burgers.score, eta=0.01)).resume(saved)
    for changes in (
        {"before": [ExponentialFilter(cutoff=0.31, order=2.0)]},
        {"problem": replace(burgers.problem, equation=Burgers(viscosity=0.5))},
    ):
        with pytest.raises(InputError, match="another corrector"):
            replace(burgers, **changes).resume(today)


@dataclass
class Damping(Stabilizer):
    law: Callable

    def bind(self, problem, u0):
        return scorestab.on_field(self.law)


@pytest.mark.filterwarnings("error:scorestab")
def test_a_change_in_the_users_own_code_is_a_warning():
    def damped(rate):
        return replace(scorestab.load("burgers"), after=[Damping(lambda u: rate * u)])

    u0 = np.load(STORED / "shipped/burgers.npz")["initial"]
    saved = damped(0.9).start(u0, native=False).state_dict()
    damped(0.9).resume(saved, native=False)
    with pytest.warns(RuntimeWarning, match="your own code .* is not as it was"):
        damped(0.8).resume(saved, native=False)


def test_exported_c_restores_a_run_that_the_release_saved(compiler, cli, shell):
    cli("export --corrector advection --out ours.c")
    shell("cc -shared -fPIC ours.c -o ours.so -lm")
    code, saved = ctypes.CDLL("./ours.so"), (STORED / "shipped/advection.bin").read_bytes()
    code.ours_restore.restype = ctypes.c_void_p
    assert code.ours_restore(saved, ctypes.c_size_t(len(saved)))
    assert not code.ours_restore(bytes(8) + saved[8:], ctypes.c_size_t(len(saved)))
