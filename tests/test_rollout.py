import math

import pytest
import torch

from scorestab import Grid, InputError, Problem, Scheme, solve
from scorestab.core.rollout import rollout
from scorestab.equations import NLS, Burgers, KdV, Oscillator
from scorestab.initial import Cosine, RandomModes
from scorestab.integrators import ETDRK4, FTCS, IFRK4, WENO5, ForwardEuler, LeapFrog
from scorestab.stabilizers import ExponentialFilter, Projection, Restart

BURGERS = Problem(equation=Burgers(), grid=Grid(64), dt=2e-3)


@pytest.mark.parametrize("integrator", [FTCS(), WENO5(), ETDRK4()])
def test_one_samples_nan_leaves_the_others_untouched(integrator):
    u0 = RandomModes().sample(BURGERS.grid, 3)
    scheme = Scheme(integrator, [ExponentialFilter(), Projection()])
    clean = solve(BURGERS, scheme, u0, [0.02])
    u0[1, 0, 5] = math.nan
    spoilt = solve(BURGERS, scheme, u0, [0.02])
    assert torch.equal(spoilt.u[[0, 2]], clean.u[[0, 2]])
    assert spoilt.blowup_time.isnan().tolist() == [True, False, True]


def test_blowup_comes_at_the_step_that_passes_the_limit():
    problem = Problem(equation=Oscillator(), grid=Grid(1), dt=1.0)
    result = solve(problem, Scheme(ForwardEuler()), torch.tensor([[1.0], [0.0]]), [19, 20, 200])
    assert result.blowup_time.item() == 20  # |x| = 2^(n/2), and 2^10 > 1000
    assert result.u.isfinite().flatten(2).all(2).tolist() == [[True, False, False]]


@pytest.mark.parametrize("integrator", [ETDRK4(), IFRK4()])
def test_staying_in_fourier_space_changes_no_frame_and_no_blowup_time(integrator):
    problem = Problem(equation=KdV(), grid=Grid(64, 2), dt=2e-3, precision="float64")
    u0 = RandomModes().sample(problem.grid, 3) * torch.tensor([0.3, 7, 20])[:, None, None]
    idle = Restart(every=1000)  # any stabilizer makes the loop take one step at a time
    fast, plain = (solve(problem, Scheme(integrator, s), u0, [0.02, 0.4]) for s in ([], [idle]))
    assert plain.blowup_time[0].isnan()
    assert plain.blowup_time[2].isfinite()
    torch.testing.assert_close(fast.blowup_time, plain.blowup_time, equal_nan=True)
    torch.testing.assert_close(fast.u[0], plain.u[0], atol=1e-12, rtol=0)


def test_large_data_is_not_mistaken_for_a_blowup():
    problem = Problem(equation=Oscillator(), grid=Grid(1), dt=0.01)
    assert solve(problem, Scheme(ForwardEuler()), torch.full((2, 1), 1e4), [1]).blowup_time.isnan()


@pytest.mark.parametrize("integrator", [ETDRK4(), IFRK4()], ids=["ETDRK4", "IFRK4"])
def test_an_equation_may_return_its_own_buffer(integrator):
    buffer = torch.empty(1, 1, 9, dtype=torch.complex64)

    class Frugal(Burgers):
        def nonlinear(self, u_hat, fourier):
            return buffer.copy_(super().nonlinear(u_hat, fourier))

    u0 = RandomModes(highest=2).sample(Grid(16))
    result, plain = (
        solve(Problem(equation=kind(), grid=Grid(16), dt=0.01), Scheme(integrator), u0, [0.1]).u
        for kind in (Frugal, Burgers)
    )
    assert torch.equal(result, plain)


@pytest.mark.parametrize("invariants", [None, ["hamiltonian_central"]])
def test_a_projections_gradient_matches_finite_differences(invariants):
    problem = Problem(equation=KdV(), grid=Grid(12, 2), dt=0.01, precision="float64")
    scheme = Scheme(
        ETDRK4(), [ExponentialFilter(cutoff=0.7, order=4), Projection(invariants=invariants)]
    )
    u0 = RandomModes(highest=2).sample(problem.grid).requires_grad_()
    assert torch.autograd.gradcheck(lambda u: solve(problem, scheme, u, [0.02]).u, u0)


def test_a_sample_that_blows_up_leaves_shared_gradients_finite():
    gain = torch.ones((), requires_grad=True)
    u0 = Cosine().sample(BURGERS.grid, 2).float() * torch.tensor([0.1, 50])[:, None, None]
    (frame,) = rollout(BURGERS, Scheme(FTCS()), gain * u0, [60])
    frame.u[0].square().sum().backward()
    assert frame.blowup_time.isnan().tolist() == [True, False]
    assert 0 < gain.grad < math.inf


@pytest.mark.parametrize("integrator", [LeapFrog(), ETDRK4(), IFRK4()])
def test_gradients_match_finite_differences(integrator):
    problem = Problem(equation=KdV(), grid=Grid(8, 2), dt=1e-2, precision="float64")
    u0 = RandomModes(highest=2).sample(problem.grid).requires_grad_()
    assert torch.autograd.gradcheck(lambda u: solve(problem, Scheme(integrator), u, [0.05]).u, u0)


def test_a_schemes_own_step_lands_on_the_frames():
    scheme = Scheme(ETDRK4(), dt=0.015)
    assert scheme.own_dt(BURGERS, [0, 10, 30]) == pytest.approx(0.01)
    assert scheme.own_dt(BURGERS, [0, 3]) == pytest.approx(0.006)


def test_the_loop_never_reads_a_value_from_the_device():
    u0 = torch.empty(2, 1, 64, device="meta")
    scheme = Scheme(FTCS(), [ExponentialFilter(), Projection(every=5)], points=128)
    assert next(rollout(BURGERS, scheme, u0, [10])).u.is_meta


def test_a_mismatched_pair_names_the_missing_form():
    problem = Problem(equation=NLS(), grid=Grid(16), dt=0.1)
    with pytest.raises(InputError, match=r"LeapFrog needs the form FiniteDifference.*NLS"):
        solve(problem, Scheme(LeapFrog()), torch.ones(16), [1])
