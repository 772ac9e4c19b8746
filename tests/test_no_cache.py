"""Everything runs where no cache can be kept."""

from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import scorestab
from scorestab.codegen.runtime import CompiledCache
from scorestab.correction.native import library
from scorestab.fitting.config.parser import read_experiment

WAVE = np.sin(2 * np.pi * np.arange(256) / 256)


@pytest.fixture(params=["unwritable", "unknown"])
def no_home(request, tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setattr(library, "_LIBRARIES", CompiledCache())
    if request.param == "unknown":
        monkeypatch.setattr(Path, "home", Mock(side_effect=RuntimeError("no home")))
    else:
        Path("home").touch()  # nothing can be made under a file, even by root
        monkeypatch.setenv("HOME", str(tmp_path / "home"))


def test_data_are_made_with_a_word_that_they_cannot_be_kept(no_home):
    experiment = read_experiment(["--config=conf/oscillator.yaml", "--config=conf/smoke.yaml"])
    with pytest.warns(RuntimeWarning, match="Set XDG_CACHE_HOME"):
        assert experiment.splits().test.u.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("no_home", ["unwritable"], indirect=True)
def test_fit_runs(no_home, smoke):
    smoke("conf/oscillator.yaml")
    assert Path("run/results.json").exists()


@pytest.mark.slow
def test_start_simulate_and_export_still_compile(no_home, compiler, cli):
    assert scorestab.load("advection").start(WAVE)._backend.name == "C"
    np.save("u0.npy", WAVE)
    simulate = "simulate --corrector advection --initial u0.npy --until 0.1 --out u.h5 --compile"
    assert "uncompiled" not in cli(simulate).err
    assert "not checked" not in cli("export --corrector advection --out ours.c").err
