"""The heart example's C solver and measures, and the arithmetic of its benchmark.

examples/heart/test_against_finitewave.py holds that solver to Finitewave, which is slow to install.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from scorestab import Grid

ROOT = Path(__file__).parents[1]
with pytest.MonkeyPatch.context() as patch:
    patch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    import heart
    from heart_cases import Sample, expert, luo_rudy, measures, scores, waves

needs_a_compiler = pytest.mark.usefixtures("compiler")


def stimulated(shape, region):
    u = np.multiply.outer(waves.resting_state().astype(float), np.ones(shape))
    u[0][region] = 0
    return u


def advanced(u, steps, fluid=None, **coefficients):
    tissue = expert.Tissue(u, 0.05, 0.25, expert.Coefficients(**coefficients), fluid)
    tissue.advance(steps)
    return tissue.state()


@needs_a_compiler
def test_one_cell_follows_its_equations():
    def tendency(_, state):
        v, m, h, j, d, f, x, calcium = state
        opening, closing = luo_rudy.gate_rates(v)
        slow = 0.02 * d * f * (v - 7.7 + 13.0287 * np.log(calcium))
        current = 16 * m**3 * h * j * (v - luo_rudy.SODIUM_REVERSAL) + 0.03921 * (v + 59.87) + slow
        current += x * luo_rudy.delayed_potassium_current(v)
        current += luo_rudy.instant_potassium_conductance(v) * (v - luo_rudy.K1_REVERSAL)
        gates = opening * (1 - state[1:7]) - closing * state[1:7]
        return [-current, *gates, 0.07 * (1e-4 - calcium) - 1e-4 * slow]

    u, times = stimulated((1, 1), ...), [2, 20, 50, 100]
    exact = solve_ivp(tendency, (0, 100), u.ravel(), "LSODA", times, rtol=1e-4, atol=1e-8).y
    ours = np.transpose([expert.step(u, time, 1, inner_dt=0.005).ravel() for time in times])
    np.testing.assert_allclose(ours[0], exact[0], atol=0.3)
    np.testing.assert_allclose(ours[1:7], exact[1:7], atol=0.005)
    np.testing.assert_allclose(ours[7], exact[7], rtol=0.01)
    assert waves.resting_state()[0] == pytest.approx(luo_rudy.REST, abs=0.01)


@needs_a_compiler
def test_a_plane_wave_has_the_speed_that_finitewave_gives_it():
    tissue = expert.Tissue(stimulated((80, 3), np.s_[:6]), 0.02, 0.25, expert.Coefficients())
    frames = []
    for _ in range(400):
        frames.append(tissue.voltage[None, [30, 70], 1])
        tissue.advance(5)
    near, far = measures.activation_times(np.array(frames), 0.1)[0]
    assert 10 / (far - near) == pytest.approx(0.5022, rel=0.005)  # mm/ms


@needs_a_compiler
@pytest.mark.parametrize("shape", [(37, 29), (21, 18, 13)])
def test_the_axes_are_alike_and_steps_may_be_taken_singly(shape):
    rng = np.random.default_rng(0)
    fluid = np.ones(shape)
    fluid[8:12, 5:11] = 0
    u = stimulated(shape, rng.random(shape) < 0.3)
    stencil = {"blend": 0.1, "mirror": 0.4}
    whole = advanced(u, 23, fluid, **stencil)

    singly = expert.Tissue(u, 0.05, 0.25, expert.Coefficients(**stencil), fluid)
    for _ in range(23):
        singly.advance(1)
    assert (singly.state() == whole)[:, fluid == 1].all()

    turned = advanced(u.swapaxes(1, -1)[:, ::-1], 23, fluid.swapaxes(0, -1)[::-1], **stencil)
    assert abs(turned[:, ::-1].swapaxes(1, -1) - whole)[0, fluid == 1].max() < 0.2


@needs_a_compiler
@pytest.mark.parametrize("shape", [(12, 30), (12, 30, 5)])
def test_nothing_passes_a_scar_or_a_wall(shape):
    fluid, u = np.ones(shape), stimulated(shape, np.s_[:, 24:])
    fluid[:, 15] = 0
    voltage = advanced(u * fluid, 200, fluid, blend=0.1)[0]
    assert voltage[:, 16:].min() > measures.THRESHOLD
    np.testing.assert_allclose(voltage[:, :15], luo_rudy.REST, atol=0.01)


@needs_a_compiler
def test_an_initial_condition_is_the_same_on_every_grid():
    fine, other = (
        waves.initial(Grid([n, n], length=20, boundary="wall"), np.random.default_rng(2))
        for n in (80, 50)
    )
    assert waves.has_front(fine)
    means = fine.reshape(8, 10, 8, 10, 8).mean((2, 4)), other.reshape(8, 10, 5, 10, 5).mean((2, 4))
    np.testing.assert_allclose(*means, atol=1e-9)


def beating(period, delay=0.0, frames=201):
    """A run, at frames of 1 ms, of three cells that are activated at `delay`, and every period."""
    phase = 2 * np.pi * (np.arange(frames) - delay) / period
    return (measures.THRESHOLD + 30 * np.sin(phase))[:, None, None] * np.ones(3)


def test_the_measures_of_known_runs():
    true = beating(40, delay=10.2)
    assert measures.period(beating(37.3), 1) == pytest.approx(37.3, rel=1e-3)
    assert measures.activation_error(beating(40, delay=11.7), true, 1) == pytest.approx(1.5, 1e-2)
    assert measures.survives(true[:175], 1)
    assert not measures.survives(true[:195], 1)
    assert not measures.fires_from_rest(true)
    assert measures.fires_from_rest(np.concatenate([true[:1] * 0 + luo_rudy.REST, true]))

    scarred = true * [1, 1, 0]
    higher = luo_rudy.REST + 1.1 * (scarred - luo_rudy.REST)
    assert measures.voltage_error(higher * [1, 1, 0], scarred) == pytest.approx(0.1)


def test_no_mean_hides_a_lost_wave_or_a_divergence():
    true = beating(40, delay=35)
    died, diverged = true.copy(), true.copy()
    died[100:], diverged[100:] = luo_rudy.REST, np.nan
    result = scores([true, died, diverged], [Sample(None, true, None)] * 3, 1)
    assert (result["diverged"], result["wrong_fates"]) == (1, 2)
    assert result["voltage"]["mean"] == np.inf
    assert result["activation_ms"]["median"] > 10


@pytest.mark.parametrize(
    ("error", "times", "bound"), [(0.04, 4, False), (0.5, 2, False), (0.001, 8, True)]
)
def test_the_speedup_is_read_off_the_best_rivals(error, times, bound):
    errors, costs = {"coarse": 0.16, "poor": 0.3, "fine": 0.01}, {"coarse": 2, "poor": 5, "fine": 8}
    speedup = heart.speedup(error, errors, costs)
    assert (speedup["times"], speedup["bound"]) == (pytest.approx(times), bound)
