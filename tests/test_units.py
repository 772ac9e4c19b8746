"""Neither a field's unit nor its zero changes a blow-up, an error or a corrector."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import Grid, Problem, Scheme, solve
from scorestab.equations import Advection, Burgers, CahnHilliard, Euler, Unknown
from scorestab.initial import Noise, RandomModes
from scorestab.integrators import ForwardEuler, Function
from scorestab.metrics import relative_l2
from scorestab.metrics.stability import drifts
from scorestab.problem.scales import FAINT, DataScales

WAVE = np.sin(2 * np.pi * np.arange(16) / 16)
UNITS = st.integers(-30, 30).map(lambda power: 10.0**power)


def run(step, u0, steps, **equation):
    problem = Problem(equation=Unknown(**equation), grid=Grid(16), dt=1, precision="float64")
    return solve(problem, Scheme(Function(step=step)), u0, range(steps + 1))


@given(UNITS, st.sampled_from([(3, 7), (1.1, 73)]))
def test_growth_without_bound_blows_up_at_the_same_step_in_any_unit(unit, growth):
    factor, step = growth  # the first power of the factor that passes 1000
    result = run(lambda u: factor * u, unit * WAVE, step + 1)
    assert result.blowup_time.tolist() == [step]
    assert np.isfinite(result.u[0, :, 0, 0]).tolist() == [True] * step + [False] * 2


def test_a_small_field_blows_up_beside_a_large_one():
    u0 = np.stack([1e5 * WAVE, 1e-9 * WAVE])
    assert run(lambda u: u * [[1], [3]], u0, 10, channels=2).blowup_time.tolist() == [7]


@given(UNITS, st.sampled_from([0, 1e-12, 1e-4]))
def test_a_cold_rod_is_heated_to_any_temperature(wall, start):
    def heat(u):
        return u + 0.25 * np.diff(np.r_[2 * wall - u[0], u, u[-1]], 2)

    result = run(heat, np.full(16, start * wall), 20)
    expected = np.full(16, start * wall)
    for _ in range(20):
        expected = heat(expected)
    np.testing.assert_array_equal(result.u[0, -1, 0], expected)


@pytest.mark.parametrize("steps", [25, 200])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_seed_that_grows_and_levels_off_has_not_blown_up(unit, steps):
    """The logistic map takes 1e-8 to 1 in about 50 steps, so the short run ends in mid-growth."""
    result = run(lambda u: u + 0.5 * u * (1 - u / unit), np.full(16, 1e-8 * unit), steps)
    assert np.isnan(result.blowup_time).all()
    assert result.u[0, -1, 0, 0] / unit == pytest.approx(min(1e-8 * 1.5**steps, 1), rel=1e-3)


@pytest.mark.parametrize("width", [4, 10, 30])
def test_a_source_that_is_switched_on_smoothly_is_no_blowup(width):
    result = run(lambda u, t: u + math.exp(-(((t - 150) / width) ** 2)), np.zeros(16), 300)
    assert result.u[0, -1, 0, 0] == pytest.approx(width * math.sqrt(math.pi))


@pytest.mark.filterwarnings("error")
def test_a_step_that_fails_past_the_last_time_loses_no_frame():
    values = np.r_[np.full(40, 0.01), np.full(10, 100.0)]
    result = run(lambda u, t: 0 * u + values[round(t)], np.zeros(16), 50)
    assert result.u[0, -1, 0].tolist() == [100] * 16


def test_a_change_that_float32_cannot_hold_brings_a_warning():
    problem, scheme = Problem(grid=Grid(4), dt=1e-3), Scheme(Function(step=lambda u: u + 1e-5))
    with pytest.warns(RuntimeWarning, match="precision='float64'"):
        solve(problem, scheme, np.full(4, 300.0), [0.1])


@pytest.mark.parametrize("gradients", [False, True])
def test_faint_noise_separates_into_two_phases(gradients):
    grid = Grid(32, length=32)
    problem = Problem(equation=CahnHilliard(), grid=grid, dt=0.1, precision="float64")
    u0 = Noise(amplitude=1e-4).sample(grid).requires_grad_(gradients)
    assert solve(problem, Scheme(ForwardEuler()), u0, [60]).u.abs().max() > 0.8


def waves(count=12, seed=0):
    return RandomModes().sample(Grid(32), count, seed).float()


@given(UNITS)
def test_errors_and_drifts_have_no_unit_even_in_float32(unit):
    true, problem = waves(), Problem(equation=Advection(), grid=Grid(32), dt=1)
    true = unit * (true - true.mean(-1, keepdim=True))
    scales = DataScales.of(problem.equation, true).reported
    assert scales.error(1.1 * true, true).tolist() == pytest.approx([0.1] * 12, rel=1e-4)
    assert relative_l2(1.1 * true, true).tolist() == pytest.approx([0.1] * 12, rel=1e-4)
    shifted = true + 0.01 * true.abs().mean(-1, keepdim=True)
    assert drifts(problem, shifted, true)["mass"].tolist() == pytest.approx([0.01] * 12, rel=1e-3)


def test_an_offset_is_taken_off_where_it_would_hide_the_error():
    plain = waves() - waves().mean()
    scales = DataScales.of(Burgers(), plain + 300).reported
    assert scales.offsets == {"state": [pytest.approx(300)]}
    errors = scales.error(1.1 * plain + 300, plain + 300)
    assert errors.tolist() == pytest.approx([0.1] * 12, rel=1e-3)


def test_a_density_keeps_its_plain_relative_error():
    true = torch.cat([waves().mul(2).exp(), waves(seed=1), waves(seed=2).mul(2).exp()], 1)
    scales = DataScales.of(Euler(ndim=1), true).reported
    assert scales.offsets == {}
    assert scales.error(1.1 * true, true).tolist() == pytest.approx([0.1] * 12, rel=1e-4)


def test_a_frame_that_nearly_vanishes_is_judged_by_its_fields_size():
    true = torch.tensor(WAVE).float() * torch.tensor([2, 1e-20, 0, 0]).view(4, 1, 1)
    errors = DataScales.of(Burgers(), true).reported.error(true + 1e-3, true)
    assert errors[1:].tolist() == pytest.approx([1e-3 / (FAINT * 0.5**0.5)] * 3, rel=1e-3)


def test_obstacles_take_no_part_in_an_offset():
    true = (300 + torch.tensor(WAVE)).expand(2, 1, 16).repeat(1, 1, 2)
    true[..., 16:] = 0
    scales = DataScales.of(Unknown(fixed=("fluid",)), true).reported
    assert (scales.offset.item(), scales.size.item()) == pytest.approx((300, 0.5**0.5))
    assert scales.centred(true)[..., 16:].abs().max() == 0


SOLVER = """
import numpy as np

def step(u):  # upwind advection of each channel, which keeps a constant as it is
    return 0.5 * (u + np.roll(u, 1, -1))
"""


def fitted(smoke, name, solutions, kind="unet"):
    """The results and the corrector of a short fit to [sample, time, channel, x]."""
    Path("upwind.py").write_text(SOLVER)
    np.save(f"{name}.npy", solutions)
    Path(f"{name}.yaml").write_text(f"""
problem: {{grid: {{points: 32}}, dt: 1, precision: float64}}
integrator: {{class_path: Function, init_args: {{step: upwind.step, processes: 0}}}}
data: {{path: {name}.npy, frame_dt: 2, axes: "sample,t,channel,x"}}
model:
  network: {{kind: {kind}, channels: [8], previous: true}}
  finetune: {{interval: 2, before: [], after: []}}
""")
    said = smoke(f"{name}.yaml", "--model.optimizer adam", folder=name)
    results = json.loads(Path(name, "results.json").read_text())
    return results, scorestab.load(name), said.out


def advected():
    return np.stack([waves().double().roll(n, -1).numpy() for n in range(6)], 1)


@pytest.mark.parametrize("kind", ["unet", "local"])
def test_kelvin_and_fahrenheit_give_the_same_corrector_and_errors(smoke, kind):
    celsius = 20 + advected()
    errors, changes = [], []
    for name, factor, zero in (("kelvin", 1, 273.15), ("fahrenheit", 1.8, 32)):
        results, corrector, said = fitted(smoke, name, factor * celsius + zero, kind)
        assert results["offsets"]["state"] == [pytest.approx(factor * 20 + zero, abs=0.5)]
        assert "offset was taken off" in said
        errors.append([results["methods"][row]["mean_error"] for row in ("baseline", "score")])
        u = factor * celsius[0, 0, 0] + zero
        correct = corrector.start(u, native=False)
        changes.append((correct(correct(u)) - u) / factor)
        with pytest.warns(RuntimeWarning, match="departure from its usual level is outside"):
            corrector.start(u + factor * 10, native=False)
    assert errors[0][0] > 0.02  # relative to 0 K, it would be 1e-4
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)
    assert np.abs(changes[0]).max() > 1e-4
    np.testing.assert_allclose(*changes, atol=0.02 * np.abs(changes[0]).max())


def test_a_fit_with_a_field_that_nearly_vanishes_reports_errors_that_mean_something(smoke):
    moving = advected()
    rare = moving * np.where(np.arange(12) % 3, 1e-18, 1)[:, None, None, None]
    results, _, said = fitted(smoke, "rare", np.concatenate([moving, rare], 2))
    assert results["faint_fields"] == ["array_1"]
    assert "nearly vanishes" in said
    assert 0 < results["methods"]["score_finetuned"]["mean_error"] < 1
