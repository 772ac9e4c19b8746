"""The speed-up: the cost of the refined solver at the corrector's error."""

import math

import pytest

from scorestab import Scheme
from scorestab._util.progress import Progress
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.budget import OutOfCallsError
from scorestab.fitting.evaluation.refine import estimate_refinement
from scorestab.fitting.evaluation.refinements import FINER_GRID, PLAIN, RefinementSequence
from scorestab.fitting.evaluation.speedup import measure_speedup
from scorestab.fitting.evaluation.trial import run_trial
from scorestab.fitting.evaluation.verdict import speedup_sentence
from scorestab.integrators import (
    ETDRK4,
    FTCS,
    ForwardEuler,
    Richardson,
    SplitStep,
    StabilisedSplitting,
    Upwind,
)
from scorestab.stabilizers import ExponentialFilter


class Counting(Bench):
    """Costs are counted work rather than time, so that no test depends on the machine."""

    total = 0.0

    def run(self, scheme, u0, steps, *others, **named):
        u, blowup_time, _ = super().run(scheme, u0, steps, *others, **named)
        horizon = steps[-1] * self.problem.dt
        work = blowup_time.nan_to_num(horizon).max().item() / scheme.own_dt(self.problem, steps)
        work *= len(u0) * scheme.own_grid(self.problem).points[0]
        work *= 3 if isinstance(scheme.integrator, Richardson) else 1
        self.total += work
        return Outcome(u, blowup_time, work)


def speedup(config, corrected, *overrides, allowance=math.inf):
    """`corrected` stands in for a corrected scheme, so that its true speed-up is known."""
    configs = [f"--config=conf/{config}.yaml", "--config=conf/smoke.yaml", "--compare.refine=4"]
    experiment = read_experiment([*configs, *overrides])
    bench = Counting(experiment.problem)
    result = measure_speedup(experiment, corrected, experiment.splits(), bench, None, allowance)
    figure, (target, *rivals) = result.speedup, result.runs
    # The figure agrees with the runs that the plot shows.
    matching = [r for r in rivals if not r.diverged and r.error <= target.error]
    assert figure.bound == (not matching)
    assert all(figure.times <= run.cost * (1 + 1e-9) for run in matching)
    assert figure.error == target.error
    assert (figure.rival, figure.rival_error) in [(r.scheme, r.error) for r in rivals]
    return figure, rivals, bench


def test_a_higher_order_in_time_beats_many_small_steps():
    figure, runs, _ = speedup("oscillator", Scheme(ForwardEuler(), dt=0.2 / 12))
    assert figure.rival == "Richardson(ForwardEuler)"
    assert 1 / 12 < figure.times <= 3 / 12
    assert {run.family for run in runs} >= {"refined", "Richardson"}


@pytest.mark.parametrize("points", [280, 300, 340])
def test_a_rival_that_is_the_same_scheme_costs_the_same(points):
    """Upwinding at a fixed step gets more accurate on a finer grid alone."""
    figure, runs, _ = speedup("advection_gaussian", Scheme(Upwind(), points=points))
    assert figure.times == pytest.approx(1, abs=0.02)
    assert 0.6 * figure.error < figure.rival_error <= figure.error
    assert "Richardson" not in {run.family for run in runs}


def test_a_narrow_win_over_the_bare_solver_is_no_speedup_of_two():
    """Frames are one step apart, so the rival can take the whole step or half of it."""
    barely = Scheme(ForwardEuler(), [ExponentialFilter(strength=1e-9)])
    barely.stabilizers[0].transfer = lambda relative: 0.9999 + 0 * relative
    figure, _, _ = speedup("oscillator", barely, "--data.frame_steps=1")
    assert figure.beats_bare_solver
    assert figure.interpolated
    assert 1 < figure.times < 1.05


def test_a_corrector_that_does_not_beat_the_bare_solver_has_no_speedup():
    figure, runs, _ = speedup("advection_gaussian", Scheme(Upwind(), points=128))
    assert (figure.times, figure.rival, len(runs)) == (1, "Upwind", 1)
    assert "there is no speed-up" in speedup_sentence(figure, 3)


def test_a_search_that_may_not_go_far_enough_gives_a_bound():
    figure, runs, _ = speedup("oscillator", Scheme(ETDRK4()))
    assert figure.bound
    assert figure.rival.startswith("Richardson")
    assert figure.rival_error > figure.error
    assert 3 <= figure.times <= max(run.cost for run in runs) < 5
    assert "at least" in speedup_sentence(figure, 3)


def test_a_solver_that_blows_up_is_refined_to_its_limit_of_stability():
    filtered = Scheme(FTCS(), [ExponentialFilter(cutoff=0.3, order=2)])
    figure, runs, _ = speedup(
        "burgers", filtered, "--data={max_frames: 25, times: [0.5]}", "--compare.refine=16"
    )
    assert runs[0].diverged
    assert not figure.bound
    assert not figure.interpolated
    assert 1 < figure.times < 2  # the whole step blows up, and half of it is more than enough


def test_a_solver_so_crude_that_half_its_step_gains_little_is_refined_further():
    figure, _, _ = speedup(
        "cahn_hilliard_3d",
        Scheme(StabilisedSplitting(), dt=0.25),
        "--problem.grid={points: [24, 24], length: 24, boundary: wall}",
        "--data={train_points: null, max_frames: 10, train: 1}",
    )
    assert not figure.bound
    assert figure.times < 1.1


def test_a_solver_that_gives_noise_even_at_half_its_step_is_refined_further():
    figure, _, _ = speedup(
        "nls", Scheme(SplitStep(), dt=0.5 / 8), "--data={max_frames: null, times: [50], train: 1}"
    )
    assert not figure.bound
    assert 0.1 < figure.times < 1.1


def test_a_rival_on_a_periodic_grid_gets_a_size_that_suits_an_fft():
    problem = read_experiment(["--config=conf/nls.yaml"]).problem
    sequence = RefinementSequence(PLAIN, SplitStep(), problem, [0, 1], [FINER_GRID])
    assert sequence.scheme(math.log2(5.646)).points == [5670]  # 5646 is 2 · 3 · 941
    assert sequence.scheme(1).points == [2000]


def test_a_costly_rival_runs_on_fewer_samples_and_says_so():
    problem = "advection_gaussian", Scheme(Upwind(), points=340), "--data.test=32"
    whole, _, unlimited = speedup(*problem)
    part, _, _ = speedup(*problem, allowance=unlimited.total / 8)
    assert (whole.samples, part.samples < 16) == (32, True)
    assert part.times == pytest.approx(whole.times, rel=0.05)
    assert f"the first {part.samples} test samples" in speedup_sentence(part, 32)


def estimate(charge):
    """For forward Euler at an eighth of its step: its run, and the estimate of what it costs."""
    experiment = read_experiment(["--config=conf/oscillator.yaml", "--config=conf/smoke.yaml"])
    references = experiment.splits().validation
    target = run_trial(Counting(experiment.problem), Scheme(ForwardEuler(), dt=0.2 / 8), references)
    bench = Counting(experiment.problem, charge=charge)
    with Progress("", None) as progress:
        return target, estimate_refinement(experiment, bench, references, target, progress), bench


def test_an_estimate_is_charged_for_every_call_of_the_solver():
    charges = []
    target, estimated, bench = estimate(charges.append)
    assert 0 < estimated.seconds <= 1.5 * target.seconds
    assert sum(charges) == pytest.approx(bench.total)


def test_an_estimate_keeps_what_it_has_when_the_calls_run_out():
    charges = []

    def allow_the_bare_solver(calls):
        charges.append(calls)
        if len(charges) > 2:  # its warm-up, and its run
            raise OutOfCallsError

    _, estimated, _ = estimate(allow_the_bare_solver)
    assert estimated.seconds == math.inf
    assert [run.scheme.dt for run in estimated.runs] == [None]
