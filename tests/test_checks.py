"""The shape check and the audit."""

import pickle
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab.correction import tiles
from scorestab.correction.corrector import auditor_of
from scorestab.initial import Box, NLSSolitons, PDEBench

X = np.arange(256) / 256
USUAL = np.sin(4 * np.pi * X)


def ftcs(u, share=1.0):
    ahead, behind = np.roll(u, -1, -1), np.roll(u, 1, -1)
    return u + share * (0.8344 * (ahead - 2 * u + behind) - 0.256 * (ahead**2 - behind**2))


def loop(correct, u, steps, share=1.0):
    for _ in range(steps):
        u = correct(ftcs(u, share))
    return u


@given(mode=st.integers(8, 100), amplitude=st.floats(1, 50))
def test_the_roughness_of_a_wave_is_that_of_its_differences_symbol(mode, amplitude):
    u = amplitude * torch.from_numpy(np.sin(2 * np.pi * mode * X + 1))[None, None]
    (found,) = scorestab.load("advection").score.denoiser.roughness(u).values()
    symbol = 2 * np.sin(np.pi * mode / 256)
    assert found[0].tolist() == pytest.approx([symbol, symbol**2, symbol**4], rel=0.02)


@pytest.mark.parametrize("in_c", [False, True])
def test_a_short_wave_of_the_usual_size_gets_one_warning_that_names_the_sample(in_c, request):
    if in_c:
        request.getfixturevalue("compiler")
    u = np.stack([USUAL, np.sin(60 * np.pi * X)])
    with pytest.warns(RuntimeWarning, match="sample 1 at t = 0, the state has a shape") as caught:
        correct = scorestab.load("advection").start(u, native=in_c)
    assert correct._backend.name == ("C" if in_c else "PyTorch")
    with warnings.catch_warnings(action="error"):
        loop(correct, u, 22, share=0)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert "a wave of 8.5" in str(caught[0].message)


@pytest.mark.parametrize("in_c", [False, True])
def test_a_state_that_turns_rough_is_found_at_the_next_correction(in_c, request):
    if in_c:
        request.getfixturevalue("compiler")
    corrector = scorestab.load("advection")
    correct = corrector.start(USUAL, native=in_c)
    assert correct._backend.name == ("C" if in_c else "PyTorch")
    with pytest.warns(RuntimeWarning, match=f"at t = {11 * corrector.problem.dt:g}, .* shape"):
        loop(correct, np.sin(50 * np.pi * X), 11, share=0)


@pytest.mark.parametrize(
    ("name", "family"),
    [("advection", Box()), ("nls", NLSSolitons(first_wavenumber=1.2))],
)
def test_simulate_falls_back_on_an_unfamiliar_start_and_records_why(cli, name, family):
    corrector = scorestab.load(name)
    problem, until = corrector.problem, 4 * corrector.score.every * corrector.problem.dt
    usual = (PDEBench() if name == "advection" else NLSSolitons()).sample(problem.grid)
    np.save("u0.npy", u0 := torch.cat([usual, family.sample(problem.grid)]).numpy())
    said = cli(f"simulate --corrector {name} --initial u0.npy --until {until} --out out.h5")
    assert "in sample 1 at t = " in said.err
    true = scorestab.solve(replace(problem, precision="float64"), corrector.fallback, u0, [until])
    with h5py.File("out.h5") as file:
        assert np.isfinite(file["fallback_dt"]).tolist() == [False, True]
        assert np.isfinite(file["flagged_time"]).tolist() == [False, True]
        assert [bool(cause) for cause in file["flagged_cause"]] == [False, True]
        # Shifts by half a cell lose the shortest wave, so the advection is not exact.
        assert np.linalg.norm(file["u"][1, -1] - true.u[1, 0]) < 1e-2 * np.linalg.norm(u0[1])


def test_the_audit_finds_a_wrong_dt_and_passes_the_right_one():
    corrector = scorestab.load("burgers")
    with warnings.catch_warnings(action="error"):
        audited = loop(corrector.start(USUAL, audit=True), USUAL, 125)
        assert np.array_equal(audited, loop(corrector.start(USUAL), USUAL, 125))
        loop(corrector.start(USUAL), USUAL, 25, share=0.5)
    with pytest.warns(RuntimeWarning, match="sample 0 at t = 0.02, the audit .*dt = 0.004"):
        loop(corrector.start(USUAL, audit=True), USUAL, 25, share=0.5)


def test_an_audit_goes_on_after_a_pause():
    correct = scorestab.load("burgers").start(USUAL, audit=True)
    u = loop(correct, USUAL, 7)
    with pytest.warns(RuntimeWarning, match="at t = 0.08, the audit"):
        loop(pickle.loads(pickle.dumps(correct)), u, 13, share=0.3)


def test_simulate_audits_unless_told_not_to(cli):
    corrector = scorestab.load("burgers")
    strict = corrector.calibration._replace(tolerances=[1e-9])
    replace(corrector, calibration=strict).save("strict")
    np.save("u0.npy", USUAL)
    command = "simulate --corrector strict --initial u0.npy --until 0.1"
    assert "t = 0.02, the audit" in cli(command, "--out a.h5").err
    assert "Warning" not in cli(command, "--out b.h5 --no_audit").err
    cli("simulate --corrector strict --resume a.h5 --until 0.2 --out c.h5 --no_audit")
    with h5py.File("c.h5") as file:
        assert file["flagged_time"][0] == pytest.approx(0.02)


def test_audits_thin_out_until_they_cost_little():
    auditor = auditor_of(scorestab.load("burgers"))
    # The reference takes 8 steps on 4 times the points for each of the solver's.
    assert auditor.numbers(5000) == [1, 4, 16, 64, 256, 1024, 2048, 4096]
    assert [n for n in range(5000) if auditor.due(n)] == auditor.numbers(5000)
    assert not auditor_of(scorestab.load("euler_2d")).numbers(1000)


def test_a_corrector_from_before_calibration_keeps_its_range_check_and_says_how_to_audit(root):
    corrector = scorestab.load(root / "tests/stored/1")
    u0 = np.ones(corrector.problem.shape)
    with pytest.warns(RuntimeWarning, match="training range"):
        corrector.start(100 * u0)
    with pytest.raises(scorestab.InputError, match="`scorestab tune` adds one"):
        corrector.start(u0, audit=True)


def test_a_tile_that_is_out_of_range_does_not_hide_a_negative_density_in_another(monkeypatch):
    monkeypatch.setattr(tiles, "LEAST_POINTS", 1)
    monkeypatch.setattr(tiles, "POINTS_OF_A_TILE", 1)
    corrector = scorestab.load("euler")
    u0 = np.ones(corrector.problem.shape)
    u0[2, 0] = 1e4
    with pytest.warns(RuntimeWarning, match="training range"):
        corrector.start(u0)
    u0[0, u0.shape[1] // 2] = -1
    with pytest.raises(scorestab.InputError, match="density"):
        corrector.start(u0)
