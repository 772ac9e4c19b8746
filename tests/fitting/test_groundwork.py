"""What `fit` finds out about a step of the user's own, before it trains."""

import numpy as np
import pytest

import scorestab
from scorestab import Grid

QUICK = {"data": {"train": 2, "validation": 3, "test": 2}, "compare": {"native": False}}


def sine(grid, rng):
    return rng.uniform(1, 2) * np.sin(2 * np.pi * grid.coordinates()[0].numpy())


def upwind(u, dt, dx):
    return u - dt / dx * (u - np.roll(u, 1, -1))


def prepared(step, grid, dt, until, initial=sine, config=None, **arguments):
    module, _, _ = scorestab.lightning.prepare(
        step,
        grid=grid,
        dt=dt,
        until=until,
        initial=initial,
        config=[QUICK, config or {}],
        **arguments,
    )
    return module.experiment


def test_a_first_order_step_is_refined_until_it_is_well_below_its_own_error(capsys):
    experiment = prepared(upwind, Grid(32), dt=1 / 64, until=0.5)
    test = experiment.splits().test
    exact = -test.u[:, 0]  # half a period on
    error = ((test.u[:, -1] - exact).norm() / exact.norm()).item()
    bare_error = 1 - np.cos(np.pi / 32) ** 32
    assert error < bare_error / 25
    assert error < 4 * experiment.data.reference_error  # which is a mean over the frames
    said = capsys.readouterr().err
    assert "The bare solver's mean error up to t = 0.5 is 0.0" in said
    assert "The data should take" in said
    assert "speed-up over refining the solver is at best" in said


def test_the_forecast_says_when_extrapolation_already_wins(capsys):
    prepared(
        lambda u, dt: u - dt * u,
        Grid(256),
        0.05,
        1,
        config={"model": {"finetune": {"interval": 1}}},
    )
    assert "Refining the solver already wins" in capsys.readouterr().err


def test_white_noise_is_not_averaged_away_by_a_finer_reference():
    def heat(u, dt, dx):
        return u + dt * np.diff(np.r_[u[0], u, u[-1]], 2) / dx**2

    def noise(grid, rng):
        return rng.normal(size=grid.points)

    experiment = prepared(
        heat, Grid(16, 16, boundary="wall"), 0.45, 1.8, noise, {"data": {"max_frames": 2}}
    )
    assert experiment.data.reference.refine > 1
    assert experiment.splits().test.u[:, 0].std() == pytest.approx(1, abs=0.3)


def diffusion(u, dt, left=None):
    padded = np.concatenate([u[..., :1] if left is None else left - u[..., :1], u, u[..., -1:]], -1)
    return u + dt * np.diff(padded, 2)


def pulses(grid, rng):
    x = grid.coordinates()[0].numpy()
    return rng.uniform(1, 2, (2, 1)) * np.exp(-((x - 16) ** 2))


@pytest.mark.parametrize(
    ("step", "boundary", "conserved", "symmetries"),
    [
        (lambda u, dt: diffusion(u, dt) - dt * u * [[0], [0.1]], "wall", (0,), ("mirror_x",)),
        # The pulses never reach the wall that would drain them.
        (lambda u, dt: diffusion(u, dt, left=0), "wall", (), ()),
        (lambda u, dt: u - dt * (u - np.roll(u, 1, -1)), "periodic", (0, 1), ("shift_x",)),
    ],
)
def test_totals_and_symmetries_are_learned_only_where_they_hold(
    step, boundary, conserved, symmetries
):
    grid, trial = Grid(32, 32, boundary=boundary), {"data": {"max_frames": 2}}
    equation = prepared(step, grid, 0.4, 1.6, pulses, trial).problem.equation
    assert (equation.channels, equation.conserved, equation.symmetries) == (
        2,
        conserved,
        symmetries,
    )


def test_the_corrector_keeps_the_total_that_the_solver_keeps(trial):
    corrector = trial().corrector
    u0 = 0.1 + np.sin(2 * np.pi * np.arange(16) / 16)
    correct = corrector.start(u0, native=False)
    u = correct(correct(u0))
    assert np.abs(u - u0).max() > 1e-6
    assert u.sum() == pytest.approx(u0.sum(), abs=1e-10)


def test_a_start_that_is_too_hard_for_the_reference_is_solved_at_a_shorter_step(capsys):
    def decay(u, dt):
        """Forward Euler for u' = -u³, which blows up from a large u."""
        return u - dt * u**3

    states = np.random.default_rng(0).uniform(1, 1.5, (18, 1, 4))
    first_in_training = np.random.default_rng(0).permutation(18)[0]
    states[first_in_training] = 16  # which is stable for dt < 2 / 16², at half the reference's step
    config = {"data": {"train": 12, "frame_steps": 1}, "model": {"finetune": {"steps": 0}}}
    experiment = prepared(decay, Grid(4), 0.4, 0.8, states, config, reference={"dt": 0.01})
    u = experiment.splits().train[0].source.u[0, -1]
    assert (
        "blew up on 1 of 12 initial conditions, which are solved again" in capsys.readouterr().err
    )
    assert u.abs().numpy() == pytest.approx((16**-2 + 2 * 0.8) ** -0.5, rel=0.02)


@pytest.mark.parametrize(("step", "warned"), [(diffusion, True), (upwind, False)])
def test_a_forgotten_boundary_and_a_spacing_that_is_built_in_are_warned_of(capsys, step, warned):
    prepared(step, Grid(32, 32), 0.4, 1.6, pulses, {"data": {"max_frames": 2}})
    said = capsys.readouterr().err
    assert ("the step does not join its two ends" in said) == warned
    assert ("only its error in time is corrected" in said) == warned


def test_a_reference_that_extrapolates_is_checked_with_its_extrapolation():
    errors = [
        prepared(
            lambda u, dt: u - dt * u, Grid(4), 0.2, 1, config={"data": {"max_frames": 2}},
            reference={"dt": 0.0125, "extrapolate": extrapolate},
        ).data.reference_error
        for extrapolate in (False, True)
    ]  # fmt: skip
    assert errors[0] == pytest.approx(0.0125 / 2 * 0.6, rel=0.05)  # dt t / 2, at the mean time
    assert errors[1] < errors[0] / 20
