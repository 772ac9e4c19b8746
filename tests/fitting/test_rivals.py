"""The two rivals that an expert would raise: the network alone, and a solver that is fitted."""

import json
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import scorestab
from scorestab import InputError, Scheme
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.budget import least_calls, share_out
from scorestab.fitting.evaluation.calibrate import Calibrator, at_their_bounds, calibrate
from scorestab.fitting.evaluation.speedup import Finished, measure_speedup
from scorestab.fitting.evaluation.trial import run_trial
from scorestab.fitting.fit import request_for
from scorestab.fitting.saved_corrector import retune
from scorestab.integrators import Function
from scorestab.integrators.arguments import with_arguments


def test_the_network_alone_runs_without_the_solver_which_is_still_the_rival(trial):
    run = trial(solver=False, config={"model": {"dsm": {"steps": 0}}})
    assert run.results["solver"] is False
    assert "upwind" in run.results["speedup"]["rival"]
    assert "upwind" in run.results["methods"]["baseline"]["scheme"]
    assert "upwind" not in run.results["methods"]["score_finetuned"]["scheme"]

    loaded, u0 = scorestab.load(run.report.parent), np.sin(2 * np.pi * np.arange(16) / 16)
    assert not loaded.needs_solver
    correct, u = loaded.start(u0, native=False), u0
    for _ in range(4):
        u = correct(u)
    solved = scorestab.solve(run.corrector.problem, run.corrector.scheme, u0, [4 / 32])
    np.testing.assert_allclose(u, solved.u[0, 0, 0], atol=1e-6)
    assert not np.allclose(u, u0)


def experiment_for(step, config=None, **arguments):
    problem = {"grid": scorestab.Grid(16), "dt": 0.1, "until": 1, "initial": np.ones((6, 1, 16))}
    return request_for(config, step=step, **problem | arguments).experiment


@pytest.mark.parametrize(
    ("step", "finetune", "cause"),
    [
        (lambda u: u, {"steps": 0}, "steps cannot be 0"),
        (lambda u: u, {"before": ["TwoThirdsFilter"]}, "no solver for model.finetune.before"),
        (lambda u, t: u + t, {}, "depends on t"),
    ],
)
def test_the_network_alone_refuses_what_it_cannot_do(step, finetune, cause):
    with pytest.raises(InputError, match=cause):
        experiment_for(step, {"model": {"finetune": finetune}}, solver=False)


# A bistable front, which is pinned to a grid of spacing 1. The second channel is a faint trail,
# which is zero until the front has passed.

BOUNDS = {"diffusivity": [0.05, 1.0]}


def front(u, dt, dx, diffusivity=0.1):
    v, trail = u
    for _ in range(5):
        padded = np.concatenate([v[:1], v, v[-1:]])
        v = v + dt / 5 * (diffusivity * np.diff(padded, 2) / dx**2 + 8 * v * (1 - v) * (v - 0.3))
    return np.stack([v, trail + dt * 1e-6 * np.maximum(v - 0.99, 0)])


def kink(grid, rng):
    v = (1 - np.tanh(3 * (grid.coordinates()[0].numpy() - rng.uniform(2, 4)))) / 2
    return np.stack([v, 0 * v])


def front_error(u, reference):
    return np.linalg.norm(u[:, 0] - reference[:, 0]) / np.linalg.norm(reference[:, 0])


FRONT = {
    "grid": scorestab.Grid(8, length=8, boundary="wall"),
    "dt": 0.5,
    "until": 6,
    "initial": kink,
    "reference": {"refine": 4},
}
DATA = {"train": 4, "validation": 2, "test": 3, "frame_steps": 2, "reference_error": 1e-3}


def front_experiment(step=front, config=None, **arguments):
    configs = [{"data": DATA, "compare": {"error": front_error}}, config or {}]
    return request_for(configs, step=step, **FRONT | {"calibrate": BOUNDS} | arguments).experiment


class Counting:
    """The front's step, which counts its calls on each grid."""

    def __init__(self):
        self.calls = Counter()

    def step(self, u, dt, dx, diffusivity=0.1):
        self.calls[u.shape[-1]] += 1
        return front(u, dt, dx, diffusivity)


def error_on_test(experiment, scheme):
    bench, test = Bench.of(experiment), experiment.splits().test
    return bench.mean_error(bench.run_beside(scheme, test), test)


@pytest.mark.parametrize("error", [front_error, None])
def test_calibration_finds_the_value_at_which_a_pinned_front_moves(error):
    experiment = front_experiment(config={"compare": {"error": error}})
    fitted = calibrate(experiment).arguments
    experiment = replace(experiment, fitted_arguments=fitted)
    experiment.compare.error = front_error
    bare = error_on_test(experiment, Scheme(experiment.integrator))
    assert error_on_test(experiment, Scheme(experiment.fitted_solver)) < bare / 2.5
    assert experiment.reference.integrator.argument_value("diffusivity") == 0.1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_blow_up_is_worse_than_any_error_whatever_its_unit():
    config = {"compare": {"error": lambda u, reference: 2000 * front_error(u, reference)}}
    experiment = front_experiment(config=config, calibrate={"diffusivity": [0.05, 50]})
    assert calibrate(experiment).arguments["diffusivity"] < 1  # the step is unstable above 5


def test_calibration_keeps_to_the_calls_that_the_budget_sets_aside():
    counting = Counting()
    experiment = front_experiment(counting.step, {"calls": 10_000})
    calibrate(experiment)
    set_aside = share_out(replace(experiment, calibrate={}), 24).training
    set_aside -= share_out(experiment, 24).training
    assert set_aside / 2 < counting.calls[8] <= set_aside
    with pytest.raises(InputError, match=f"and calibrate {set_aside}"):
        share_out(replace(experiment, calls=least_calls(experiment, 24) - 1), 24)


def decay(grid, rate=1.0, source=0.0):
    return lambda u, dt: u + dt * (source - rate * u)


def decay_experiment(true_rate, true_source, solver=None, **arguments):
    """Solutions that the solver itself makes, at other values than its own."""
    frames = [np.random.default_rng(0).uniform(-2, 2, (12, 1, 4))]
    for _ in range(6):
        frames.append(decay(None, true_rate, true_source)(frames[-1], 0.1))
    solver, solutions = solver or Function(factory=decay, processes=0), np.stack(frames, 1)
    problem = {"grid": scorestab.Grid(4), "dt": 0.1, "solutions": solutions, "frame_dt": 0.1}
    return request_for(step=solver, **problem, **arguments).experiment


@pytest.mark.parametrize("seed", range(3))
def test_calibration_recovers_the_arguments_of_a_factory_that_made_the_data(seed):
    rate, source = np.random.default_rng(seed).uniform([0.5, -0.5], [3, 0.5])
    experiment = decay_experiment(rate, source, calibrate={"rate": [0.2, 5], "source": [-1, 1]})
    fitted = calibrate(experiment)
    assert fitted.arguments == pytest.approx({"rate": rate, "source": source}, abs=0.1)
    assert fitted.error < fitted.first_error / 10
    assert not at_their_bounds(experiment.bounds, fitted.arguments)


def test_a_value_past_its_range_stops_at_the_bound_and_an_idle_one_stays():
    experiment = decay_experiment(3, 0, calibrate={"rate": [0.5, 2]})
    assert calibrate(experiment).arguments == {"rate": 2}
    assert at_their_bounds(experiment.bounds, {"rate": 2}) == ["rate"]
    idle = front_experiment(lambda u, dt, dx, diffusivity=0.1: front(u, dt, dx))
    assert calibrate(idle).arguments == {"diffusivity": 0.1}


@pytest.mark.system
def test_calibration_reaches_a_solver_in_its_own_environment(numpy1_python, monkeypatch):
    Path("apart.py").write_text(
        "def decay(grid, rate=1.0):\n    return lambda u, dt: u - dt * rate * u"
    )
    monkeypatch.syspath_prepend(".")
    solver = Function(factory="apart.decay", python=numpy1_python)
    experiment = decay_experiment(2, 0, solver, calibrate={"rate": [0.2, 5]})
    assert calibrate(experiment).arguments == pytest.approx({"rate": 2}, rel=0.02)


def test_a_config_calibrates_a_built_in_integrator():
    Path("fitted.yaml").write_text(
        "extends: conf/euler.yaml\n"
        "data: {train_points: 16, train_until: 0.03, train: 1,\n"
        "  reference: {refine: 2}}\n"
        "calibrate: {cfl: [0.3, 0.9]}"
    )
    experiment = read_experiment(["--config=fitted.yaml"])
    fitted = calibrate(experiment)
    assert fitted.error < fitted.first_error
    experiment = replace(experiment, fitted_arguments=fitted.arguments)
    assert experiment.fitted_solver.cfl == fitted.arguments["cfl"] < 0.9
    assert experiment.reference.integrator.cfl == 0.9


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"calibrate": {"difusivity": [0, 1]}}, "no such argument"),
        ({"calibrate": {"diffusivity": [1, 0.01]}}, r"takes \[low, high\]"),
        ({"calibrate": {"diffusivity": [0.01]}}, r"takes \[low, high\]"),
        ({"calibrate": {"diffusivity": [0.2, 1]}}, "own diffusivity is 0.1, which is outside"),
        ({"config": {"ranges": {"diffusivity": {"low": 0, "high": 1}}}}, "in both ranges and"),
    ],
)
def test_calibration_refuses_what_it_cannot_fit(arguments, cause):
    with pytest.raises(InputError, match=cause):
        front_experiment(**arguments)


class ByPoints(Bench):
    """A run costs its updates of a point, so that no test depends on the machine."""

    def run(self, scheme, u0, steps, *others, **named):
        u, blowup_time, _ = super().run(scheme, u0, steps, *others, **named)
        points = scheme.own_grid(self.problem).points[0]
        return Outcome(u, blowup_time, float(len(u0) * steps[-1] * points))


def test_each_refinement_is_fitted_and_the_reference_is_never_run_again():
    counting = Counting()
    experiment = front_experiment(counting.step, {"compare": {"refine": 100}})
    splits = experiment.splits()
    experiment = replace(experiment, fitted_arguments=calibrate(experiment).arguments)
    nearly_exact = Scheme(Function(step=front, arguments={"diffusivity": 0.1001}), points=32)
    bench = ByPoints.of(experiment)
    finished = Finished(bare=run_trial(bench, Scheme(experiment.fitted_solver), splits.test))
    counting.calls.clear()
    measured = measure_speedup(experiment, nearly_exact, splits, bench, finished=finished)
    assert counting.calls[8] < 3 * 12  # validation's two runs, and not the test's three again
    assert set(counting.calls) == {8, 16, 24, 32}
    assert counting.calls[32] < 12  # less than one run: a step or two of each sample, to time it

    _, bare, finest, reference = measured.runs
    assert ("[24] points" in finest.scheme, reference.family) == (True, "reference")
    assert bare.arguments["diffusivity"] > finest.arguments["diffusivity"] > 0.1
    unfitted = error_on_test(experiment, Scheme(Function(step=front), points=24))
    assert finest.error < unfitted / 2
    assert finest.cost < measured.speedup.times < reference.cost == 1


def test_a_refinement_with_little_time_takes_few_brief_runs_from_the_fine_start():
    starts = []

    def step(u, dt, dx, diffusivity=0.1):
        starts.append(u)
        return front(u, dt, dx, diffusivity)

    experiment = front_experiment(step, {"fitted_arguments": {"diffusivity": 0.25}})
    train, refined = experiment.splits().train[0], Scheme(experiment.integrator, points=[16])
    starts.clear()
    hurried = Calibrator(experiment, ByPoints.of(experiment), train, seconds=1).fitted(refined)
    assert len(starts) <= 5 * 4 * 4 + 4  # five runs of four samples, for a third of the time
    fine = kink(experiment.problem.grid.refined(4), np.random.default_rng([0, 0, 0]))
    np.testing.assert_allclose(starts[0], fine.reshape(2, 16, 2).mean(2), atol=1e-12)
    assert error_on_test(experiment, hurried) < error_on_test(experiment, refined) / 2


def test_values_that_a_factory_refuses_are_passed_over():
    def make_step(grid, diffusivity=0.1):
        if grid.points == (16,) and diffusivity > 0.13:
            raise ValueError("unstable")
        return lambda u, dt, dx: front(u, dt, dx, diffusivity)

    solver = Function(factory=make_step, processes=0)
    experiment = front_experiment(solver, {"fitted_arguments": {"diffusivity": 0.35}})
    calibrator = Calibrator(experiment, ByPoints.of(experiment), experiment.splits().train[0], 1)
    fitted = calibrator.fitted(Scheme(solver, points=[16]))
    assert 0.1 < fitted.integrator.arguments["diffusivity"] <= 0.13


def test_frames_in_which_a_channel_is_zero_leave_the_usual_error_modest():
    experiment = front_experiment(config={"compare": {"error": None}})
    bench, test = Bench.of(experiment), experiment.splits().test
    assert not test.u[:, 0, 1].any()
    trail = test.u[:, :, 1].square().mean().sqrt()
    off = test.u + trail * torch.tensor([0, 0.01]).view(2, 1)
    assert 0.1 < bench.errors(off, test).max() < 0.3  # 0.01 / FAINT, in one of two fields


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (lambda u: 0, "is called as error"),
        (lambda u, v: u - v, "one number"),
        (lambda u, v: -1, "0 or"),
    ],
)
def test_an_unusable_error_is_refused_before_any_work(trial, error, cause):
    with pytest.raises(InputError, match=cause):
        trial(lambda u, dt, dx: pytest.fail("stepped"), {"compare": {"error": error}})


@pytest.mark.slow
def test_a_calibrated_fit_tells_its_values_and_resumes_with_them(trial, capsys, monkeypatch):
    config = {"data": DATA | {"max_frames": None}, "compare": {"error": front_error}}
    bounds = {"diffusivity": [0.05, 0.15]}  # too narrow
    run = trial(front, config, **FRONT, calibrate=bounds, run_dir="run")
    fitted, results = {"diffusivity": 0.15}, run.results
    assert "Warning: diffusivity was fitted to 0.15, at an end" in "".join(capsys.readouterr())
    assert "at an end of its range" in run.report.read_text()
    assert results["fitted_arguments"] == scorestab.load("run").fitted_arguments == fitted
    assert run.corrector.integrator.arguments == fitted
    assert run.corrector.fallback.integrator.arguments == {}

    experiment = front_experiment()
    for method, arguments in (("baseline", {}), ("calibrated", fitted)):
        error = error_on_test(experiment, Scheme(with_arguments(experiment.integrator, arguments)))
        result = results["methods"][method]
        assert result["mean_error"] == pytest.approx(error) == np.mean(result["errors"])
        assert [result["median_error"], result["worst_error"]] == sorted(result["errors"])[1:]

    monkeypatch.setattr("scorestab.fitting.choosing.groundwork.calibrate", pytest.fail)
    Path("run/results.json").unlink()
    trial(front, config | {"ckpt_path": "last"}, **FRONT, calibrate=bounds, run_dir="run")
    assert json.loads(Path("run/results.json").read_text())["fitted_arguments"] == fitted


def test_a_slow_solver_is_spared_long_runs_and_a_second_test(trial, monkeypatch):
    test_runs, run = Counter(), Bench.run

    def as_if_slow(bench, scheme, u0, steps, *others, **named):
        if (len(u0), steps[-1], scheme.dt, scheme.points) == (3, 8, None, None):
            test_runs[bool(scheme.stabilizers)] += 1
        outcome = run(bench, scheme, u0, steps, *others, **named)
        return outcome._replace(seconds=10.0 * len(u0) * steps[-1])

    monkeypatch.setattr(Bench, "run", as_if_slow)
    left_out = dict.fromkeys(["spectral_filter", "classical_best"])
    results = trial(config={"compare": {"methods": left_out}}).results
    assert (results["samples"], results["long_run"]["samples"]) == (3, 2)
    assert test_runs[False] == 1  # the bare solver
    assert test_runs[True] == 3  # the tuned filter, and the two learned methods


@pytest.mark.slow
@pytest.mark.parametrize("solver", [True, False])
def test_tuning_again_keeps_the_fitted_values_or_the_lack_of_a_solver(trial, solver):
    stated = {"data": DATA, "search": {"trials": 1}, "solver": solver}
    untested = {"fitted_arguments": {"diffusivity": 0.3}, "trainer": {"limit_test_batches": 0}}
    trained = trial(front, stated | untested, **FRONT).corrector
    experiment = front_experiment(config=stated)
    tuned = retune(trained, experiment).corrector
    assert tuned.needs_solver == solver
    assert tuned.integrator.argument_value("diffusivity") == (0.3 if solver else None)
    with pytest.raises(InputError, match="was trained with solver"):
        retune(trained, replace(experiment, solver=not solver))
