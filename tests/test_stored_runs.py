"""Runs that release b2747d4 stopped half way still go on. Never make these files again.

`stored/pickled` holds corrections that were pickled in mid-run, from the correctors in `stored/1`
and `stored/2`. Beside each are the states that it was `given` next, and what it made of them.
`stored/shipped` holds a `state_dict()` of each shipped corrector after three steps, and two outputs
of `simulate`.
"""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest

import scorestab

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
