"""The search for the cheapest refinement that is as accurate."""

import pytest

from scorestab import Scheme
from scorestab.cli.parser import read_experiment
from scorestab.evaluation.refine import measure_speedup
from scorestab.evaluation.trial import Bench, Outcome
from scorestab.evaluation.verdict import speedup_sentence
from scorestab.integrators import ETDRK4, ForwardEuler, Richardson, StabilisedSplitting, Upwind


class Counting(Bench):
    """Costs are counted work rather than time, so that no test depends on the machine."""

    def run(self, scheme, u0, steps, *others, **named):
        u, blowup_time, _ = super().run(scheme, u0, steps, *others, **named)
        work = steps[-1] * self.problem.dt / scheme.own_dt(self.problem, steps)
        work *= scheme.own_grid(self.problem).points[0] * (
            1 + 2 * isinstance(scheme.integrator, Richardson)
        )
        return Outcome(u, blowup_time, 1e-9 * work)


def speedup(config, ours, *overrides):
    configs = [f"--config=conf/{config}.yaml", "--config=conf/smoke.yaml", "--compare.refine=4"]
    experiment = read_experiment([*configs, *overrides])
    return measure_speedup(experiment, ours, experiment.splits(), Counting(experiment.problem))


def test_a_higher_order_in_time_beats_many_small_steps():
    found, tried, _ = speedup("oscillator", Scheme(ForwardEuler(), dt=0.2 / 12))
    assert found == {
        "times": pytest.approx(3 / 12),
        "rival": "Richardson(ForwardEuler)",
        "bound": False,
    }
    assert "is 0.25, so refining it is the cheaper way" in speedup_sentence(found)
    assert {row["family"] for row in tried} >= {"corrector", "refined", "Richardson"}


def test_the_grid_is_refined_where_a_shorter_step_does_not_pay():
    found, tried, _ = speedup("advection_gaussian", Scheme(Upwind(), dt=0.5 / 1024, points=1024))
    # Upwinding diffuses by dx (1 - CFL): 4.9e-4 for ours, 3.7e-4 on 431 points, 8.1e-4 on 362.
    assert found == {
        "times": pytest.approx(431 / 256 / 16),
        "rival": "Upwind, [431] points",
        "bound": False,
    }
    assert "Richardson" not in {row["family"] for row in tried}


def test_a_search_that_runs_out_of_budget_gives_a_bound():
    found, tried, _ = speedup("oscillator", Scheme(ETDRK4()))
    assert found == {"times": pytest.approx(3), "rival": "Richardson(ForwardEuler)", "bound": True}
    assert max(row["cost"] for row in tried) <= 4 + 1e-9
    assert "at least 3" in speedup_sentence(found)


def test_a_solver_so_crude_that_half_its_step_gains_little_is_refined_further():
    found, tried, _ = speedup(
        "cahn_hilliard_3d",
        Scheme(StabilisedSplitting(), dt=0.25),
        "--problem.grid={points: [24, 24], length: 24, boundary: wall}",
        "--data={train_points: null, max_frames: 10, train: 1}",
    )
    first, second = (row["error"] for row in tried[1:3])
    assert 0.75 < second / first < 0.9
    assert not found["bound"]
    assert found["times"] <= 1
