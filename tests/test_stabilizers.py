import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from scorestab import Grid, InputError, Problem, State
from scorestab.equations import NLS, KdV
from scorestab.initial import NLSSolitons, RandomModes
from scorestab.metrics import relative_l2
from scorestab.metrics.stability import drifts
from scorestab.networks import Architecture, Denoiser
from scorestab.stabilizers import Clamp, Projection, ScoreStep, SpectralFilter, TwoThirdsFilter

KDV = Problem(equation=KdV(), grid=Grid(96, 2), dt=1e-3)
SCHRODINGER = Problem(equation=NLS(), grid=Grid(256, 100, -20), dt=0.1)


def apply(stabilizer, problem, u0, u):
    return stabilizer.bind(problem, u0)(State(u, u0)).u


@given(
    seed=st.integers(0, 1000),
    case=st.sampled_from([(KDV, RandomModes(mean=0.3)), (SCHRODINGER, NLSSolitons(phase=(0, 6)))]),
)
def test_the_projection_restores_each_invariant(seed, case):
    problem, family = case
    u0 = family.sample(problem.grid, 2, seed)
    u = 1.002 * u0 + 1e-3 * RandomModes().sample(problem.grid, 2, seed + 1) * u0.roll(3, -1)
    projected = apply(Projection(iterations=4), problem, u0, u)
    before, after = drifts(problem, u, u0), drifts(problem, projected, u0)
    for name in problem.equation.invariants(u0, problem.grid):
        assert after[name].max() < 1e-8 < before[name].max()
    assert relative_l2(projected, u).max() < 0.01


@pytest.mark.parametrize(
    ("problem", "family"), [(KDV, RandomModes()), (SCHRODINGER, NLSSolitons())]
)
def test_formulas_for_the_gradients_project_as_autograd_does(problem, family, monkeypatch):
    u0 = family.sample(problem.grid, 2)
    u = u0 + 0.01 * u0.roll(3, -1)
    fast = apply(Projection(iterations=1), problem, u0, u)
    monkeypatch.delattr(type(problem.equation), "invariant_gradients")
    torch.testing.assert_close(fast, apply(Projection(iterations=1), problem, u0, u))


def test_the_projection_stays_small_where_gradients_are_dependent():
    u0 = NLSSolitons(second_wavenumber=0.5, separation=50).sample(SCHRODINGER.grid)
    assert relative_l2(apply(Projection(), SCHRODINGER, u0, 1.01 * u0), u0) < 0.05
    assert apply(Projection(), SCHRODINGER, 0 * u0, 0 * u0).abs().max() == 0


def test_the_projection_takes_a_diagnostic_by_name_and_suggests_one():
    u0 = RandomModes().sample(KDV.grid)
    u = apply(Projection(invariants=["hamiltonian_central"]), KDV, u0, 1.001 * u0)
    assert drifts(KDV, u, u0)["hamiltonian_central"] < 1e-9
    with pytest.raises(InputError, match="Did you mean 'mass'"):
        Projection(invariants=["mas"]).bind(KDV, u0)


def test_two_thirds_keeps_exactly_the_low_modes():
    impulse = torch.eye(96)[None, :1]
    spectrum = torch.fft.rfft(apply(TwoThirdsFilter(), KDV, impulse, impulse)).real.flatten()
    torch.testing.assert_close(spectrum, (torch.arange(49) <= 32).float())


def test_clamp_keeps_each_samples_initial_range():
    u0 = RandomModes(amplitude=(1, 3)).sample(KDV.grid, 3)
    assert torch.equal(apply(Clamp(), KDV, u0, 2 * u0).amax(-1), u0.amax(-1))


def test_repeats_are_score_steps_in_a_row():
    denoiser = Denoiser(KDV.equation, KDV.grid, Architecture(channels=[4]))
    torch.nn.init.normal_(denoiser.unet.head.weight)
    u = RandomModes().sample(KDV.grid).float()
    expected = u
    for _ in range(3):
        expected = expected + 0.01 * -denoiser(expected, torch.tensor([0.2])) / 0.2
    step = ScoreStep(denoiser=denoiser, sigma=0.2, eta=0.01, repeats=3)
    torch.testing.assert_close(apply(step, KDV, u, u), expected)


def test_a_spectral_filter_keeps_a_negative_factor():
    class Negation(SpectralFilter):
        def transfer(self, relative):
            return -torch.ones_like(relative)

    u = torch.randn(1, 1, 8)
    update = Negation().bind(Problem(grid=Grid(8), dt=1), u)
    torch.testing.assert_close(update(State(u, u)).u, -u)
