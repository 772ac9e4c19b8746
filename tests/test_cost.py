"""The estimates of a run's cost."""

import pytest
import torch

from scorestab import Grid, Problem, Scheme, solve
from scorestab.core import cost
from scorestab.integrators import FiniteVolume, Function, Richardson, TimeFilter, Upwind

PROBLEM = Problem(grid=Grid([8, 8]), dt=0.1)


@pytest.mark.parametrize("wrapper", [Richardson, TimeFilter])
def test_the_calls_are_those_that_a_run_makes(wrapper):
    calls = []

    def step(u, dt):
        calls.append(dt)
        return u

    scheme = Scheme(wrapper(integrator=Function(step=step)), dt=0.03)
    solve(PROBLEM, scheme, torch.ones(8, 8), [0.2, 0.4])
    assert cost.solver_calls(PROBLEM, scheme, [2, 4]) == len(calls)


@pytest.mark.parametrize(("integrator", "factor"), [(Upwind(), 8), (FiniteVolume(), 16)])
def test_the_estimates_agree_on_what_halving_the_step_and_the_spacing_costs(integrator, factor):
    plain, refined = Scheme(integrator), Scheme(integrator, dt=0.05, points=16)
    work = [cost.point_updates(PROBLEM, scheme, [4]) for scheme in (plain, refined)]
    assert work[1] / work[0] == pytest.approx(factor)
    assert cost.relative_cost(PROBLEM, refined, [4]) == pytest.approx(factor)
    assert cost.cost_of_refining(integrator, 2, 1, 1) == factor


def test_the_users_step_is_not_compiled_however_long_the_run():
    steps = [10**9]
    assert cost.worth_compiling_run(PROBLEM, Scheme(FiniteVolume()), steps, 1)
    assert not cost.worth_compiling_run(PROBLEM, Scheme(Function(step=lambda u: u)), steps, 1)
