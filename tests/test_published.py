"""Values from Gal, Haber and Ascher (arXiv:2607.25119), and from independent solutions."""

from dataclasses import replace

import pytest
import torch
from pytest import approx  # noqa: PT013

from scorestab import Grid, Problem, Scheme, solve
from scorestab.equations import NLS, Advection, Burgers, KdV
from scorestab.grid import resample
from scorestab.initial import Box, Cosine, Gaussian, NLSSolitons
from scorestab.integrators import (
    ETDRK4,
    FTCS,
    IFRK4,
    WENO5,
    LeapFrog,
    SplitStep,
    Superbee,
    Upwind,
)
from scorestab.metrics import relative_l2
from scorestab.metrics.stability import drifts
from scorestab.stabilizers import ExponentialFilter, Restart, RobertAsselinWilliams, SharpFilter

KDV = Problem(equation=KdV(), grid=Grid(200, 2), dt=5e-4, precision="float64")
COSINE = Cosine().sample(KDV.grid)
SCHRODINGER = Problem(equation=NLS(), grid=Grid(1000, 100, -20), dt=0.5, precision="float64")
PAIR = NLSSolitons().sample(SCHRODINGER.grid)


def kdv(scheme, **options):
    return solve(KDV, scheme, COSINE, [2, 10], **options).u[0]


@pytest.fixture(scope="module")
def true_kdv():
    return kdv(Scheme(ETDRK4(), dt=5e-4, points=400))


def test_the_true_kdv_solution(true_kdv):
    assert true_kdv[0, 0, ::50].tolist() == approx([-0.183, -0.006, 0.942, -0.631], abs=1e-3)
    assert true_kdv[1, 0, ::50].tolist() == approx([-0.481, 0.401, 0.136, -0.797], abs=2e-3)
    drift = drifts(KDV, true_kdv, COSINE)
    assert drift["hamiltonian_central"].tolist() == approx([2.54, 2.74], abs=0.01)
    assert drift["hamiltonian"].max() < 1e-2


@pytest.mark.parametrize(
    ("start", "dt", "time"),
    [
        ("copy", 5e-4, 2.34),
        ("copy", 2e-4, 2.39),
        ("copy", 1e-4, 2.76),
        ("copy", 5e-5, 3.00),
        ("euler", 5e-4, 4.29),
        ("rk3", 5e-4, 7.15),
    ],
)
def test_leapfrog_blows_up(start, dt, time):
    result = solve(replace(KDV, dt=dt), Scheme(LeapFrog(start=start)), COSINE, [10])
    assert result.blowup_time.item() == approx(time, abs=0.011)


def test_the_published_kdv_errors_are_against_block_averages_and_one_step_later(true_kdv):
    averaged = resample(true_kdv, [1000]).unflatten(-1, (200, 5)).mean(-1)
    assert relative_l2(true_kdv, averaged).tolist() == approx([0.10, 0.09], abs=0.005)
    u = solve(KDV, Scheme(LeapFrog(start="copy")), COSINE, [2 + KDV.dt]).u[0]
    drift = drifts(KDV, u, COSINE)
    assert drift["energy"].item() == approx(0.043, abs=5e-4)
    assert drift["hamiltonian_central"].item() == approx(0.785, abs=1e-3)
    assert relative_l2(u, averaged[:1]).item() == approx(0.43, abs=0.01)


def test_weno5_on_kdv(true_kdv, compiler):
    u = kdv(Scheme(WENO5()), compile=True)
    drift = drifts(KDV, u, COSINE)
    assert drift["energy"].tolist() == approx([0.212, 0.503], abs=1e-3)
    assert drift["hamiltonian_central"].tolist() == approx([6.12, 8.22], abs=0.01)
    assert relative_l2(u, true_kdv).tolist() == approx([0.77, 0.91], abs=0.01)


def test_the_spectral_filter_on_kdv(true_kdv):
    u = kdv(Scheme(IFRK4(), [SharpFilter(cutoff=0.9)]))
    drift = drifts(KDV, u, COSINE)
    assert drift["energy"].tolist() == approx([1.28e-6, 5.95e-6], rel=0.02)
    assert drift["hamiltonian_central"].tolist() == approx([2.54, 2.74], abs=0.01)
    assert relative_l2(u, true_kdv).tolist() == approx([1.5e-5, 1.2e-4], rel=0.6)


@pytest.mark.parametrize("remedy", [Restart(every=40), RobertAsselinWilliams(strength=0.01)])
def test_damping_the_parasitic_mode_leaves_dispersion_error(true_kdv, remedy):
    errors = relative_l2(kdv(Scheme(LeapFrog(), [remedy])), true_kdv)
    assert errors.tolist() == approx([0.233, 0.627], abs=0.01)


def nls(dt, *stabilizers):
    scheme = Scheme(SplitStep(), list(stabilizers))
    u = solve(replace(SCHRODINGER, dt=dt), scheme, PAIR, [100, 200, 400]).u[0]
    return u.abs().amax((1, 2)).tolist(), drifts(SCHRODINGER, u, PAIR)[
        "hamiltonian_forward"
    ].tolist()


FILTER = ExponentialFilter(strength=36, order=16)


@pytest.mark.parametrize(
    ("dt", "stabilizers", "peaks", "energy_errors"),
    [
        (0.2, [], [1.061, 1.104, 1.049], [0.4899, 5.518, 17.88]),
        (0.2, [FILTER], [1.061, 1.105, 1.040], [0.1068, 0.1842, 1.983]),
        (0.5, [FILTER], [0.362, 0.378, 0.375], [107.7, 92.44, 87.08]),
    ],
)
def test_split_step_on_nls(dt, stabilizers, peaks, energy_errors):
    run_peaks, run_errors = nls(dt, *stabilizers)
    assert run_peaks == approx(peaks, abs=1e-3)
    assert run_errors == approx(energy_errors, rel=2e-3)


def test_split_step_turns_to_noise_at_the_large_step():
    assert all(300 < error < 550 for error in nls(0.5)[1])


def test_hirotas_invariant_holds_through_a_collision_and_has_its_gradient():
    problem = replace(SCHRODINGER, equation=NLS(dispersion=0.8, nonlinearity=1.3))
    u = solve(problem, Scheme(ETDRK4(), dt=0.01), PAIR, [30, 40]).u[0]
    assert drifts(problem, u, PAIR)["hirota"].max() < 1e-5
    value = problem.equation.diagnostics(u.requires_grad_(), problem.grid)["hirota"]
    (gradient,) = torch.autograd.grad(value.sum(), u)
    formula = problem.equation.invariant_gradients(u, problem.grid)["hirota"]
    assert relative_l2(0.1 * formula, gradient).max() < 1e-6


def test_the_true_nls_solution():
    energy = NLS().diagnostics(PAIR, SCHRODINGER.grid)["hamiltonian_forward"]
    assert energy.item() == approx(-0.22992, abs=1e-5)
    times = [n / 2 for n in range(801)]
    peaks = solve(SCHRODINGER, Scheme(ETDRK4(), dt=0.05), PAIR, times).u[0].abs().amax((1, 2))
    assert peaks[[200, 400, 800]].tolist() == approx([1, 1, 1], abs=2e-3)
    assert peaks.max().item() == approx(1.85, abs=0.1)


@pytest.mark.parametrize(("precision", "time"), [("float32", 0.108), ("float64", 0.148)])
def test_ftcs_blows_up_on_the_pulse(precision, time):
    problem = Problem(equation=Burgers(), grid=Grid(256), dt=4e-3, precision=precision)
    result = solve(problem, Scheme(FTCS()), Gaussian(width=0.08).sample(problem.grid), [0.5])
    # Rounding seeds the instability, so the time is sure only to within a few steps.
    assert result.blowup_time.item() == approx(time, abs=0.013)


@pytest.mark.parametrize("speed", [1.0, -1.0])
def test_advection_in_either_wind(speed):
    problem = Problem(equation=Advection(speed=speed), grid=Grid(256), dt=0.5 / 256)
    box, pulse = Box().sample(problem.grid), Gaussian().sample(problem.grid)

    def after_two_periods(integrator, u0):
        return solve(problem, Scheme(integrator), u0, [2]).u[:, 0]

    assert after_two_periods(Upwind(), pulse).max().item() == approx(0.624, abs=1e-3)
    assert relative_l2(after_two_periods(Upwind(), box), box).item() == approx(0.342, abs=1e-3)
    assert relative_l2(after_two_periods(Superbee(), box), box).item() == approx(0.087, abs=1e-3)
    assert relative_l2(after_two_periods(WENO5(), pulse), pulse).item() < 1e-3
