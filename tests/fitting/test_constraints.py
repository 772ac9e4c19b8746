"""`constrain`, and boundaries that are left to the solver."""

import numpy as np
import pytest

import scorestab
from scorestab import Grid, InputError, Problem, Scheme
from scorestab.equations import Burgers
from scorestab.integrators import FTCS

K = 1j * np.stack(np.meshgrid(*[np.fft.fftfreq(7, 1 / 7)] * 2, indexing="ij"))


def divergence(u):
    return np.abs((K * np.fft.fft2(u)).sum(-3)).max()


def project(u):
    u_hat = np.fft.fft2(u)
    return np.fft.ifft2(u_hat - K * (K * u_hat).sum(0) / ((K * K).sum(0) - 1e-300)).real


def stokes(u, dt):
    return project(u + dt * np.fft.ifft2((K * K).sum(0) * np.fft.fft2(u)).real)


@pytest.mark.parametrize("calls", [None, 2000])
def test_a_velocity_stays_free_of_divergence_in_training_and_in_use(trial, calls):
    seen = []

    def step(u, dt):
        seen.append(divergence(u))
        return stokes(u, dt)

    def initial(grid, rng):
        return project(rng.normal(size=(2, 7, 7)))

    config = {"calls": calls, "model": {"finetune": {"start_noise": [1e-14, 1e-14]}}}
    config["problem"] = {"equation": {"class_path": "Unknown", "init_args": {"channels": 2}}}
    run = trial(
        step, grid=Grid([7, 7]), dt=0.04, until=0.32, initial=initial, reference={"dt": 0.002},
        constrain=project, config=config | {"compare": {"methods": {"spectral_filter": None}}},
    )  # fmt: skip
    assert max(seen) < 1e-9

    u0 = initial(None, np.random.default_rng(1))
    run.corrector.save("stokes.safetensors")
    with pytest.warns(RuntimeWarning, match="Constraint is left out"):
        without = scorestab.load("stokes.safetensors", own=[stokes])
    divergences = []
    for corrector in (run.corrector, scorestab.load("stokes.safetensors", own=[project]), without):
        correct = corrector.start(u0, native=False)
        divergences.append(divergence(correct(stokes(correct(stokes(u0, 0.04)), 0.04))))
    assert max(divergences[:2]) < 1e-9 < 1e-6 < divergences[2]


def test_a_boundary_value_that_changes_in_time_is_kept(trial):
    def driven(u, t):
        u[0] = np.sin(4 * t)
        return u

    def step(u, t, dt):
        u[1:] -= 16 * dt * np.diff(u)
        return driven(u, t + dt)

    grid = Grid(17, boundary="solver", centring="node")
    run = trial(step, grid=grid, reference={"dt": 1 / 512}, constrain=driven)
    u = u0 = np.sin(2 * np.pi * np.arange(17) / 16)
    correct = run.corrector.start(u0, native=False)
    for n in range(4):
        u = correct(step(u.copy(), n / 32, 1 / 32))
    solved = scorestab.solve(run.corrector.problem, run.corrector.scheme, u0, [4 / 32]).u[0, 0, 0]
    assert u[0] == solved[0] == pytest.approx(np.sin(0.5), abs=1e-14)


def test_data_may_do_anything_at_a_boundary_that_is_the_solvers(trial):
    x, t = np.arange(17) / 16, np.arange(5)[:, None] / 16
    solutions = np.sin(3 * (x - t) + np.arange(6)[:, None, None])[:, :, None]
    arguments = {"solutions": solutions, "frame_dt": 1 / 16, "step": lambda u: u}
    with pytest.raises(InputError, match="boundary"):
        trial(grid=Grid(17, boundary={"value": 0}, centring="node"), **arguments)
    assert trial(grid=Grid(17, boundary="solver", centring="node"), **arguments).results


def test_a_built_in_scheme_refuses_a_boundary_that_is_left_to_it():
    problem = Problem(equation=Burgers(), grid=Grid(8, boundary="solver"), dt=0.01)
    with pytest.raises(InputError, match="FTCS has no boundary condition of its own"):
        scorestab.solve(problem, Scheme(FTCS()), np.ones(8), [0.1])
