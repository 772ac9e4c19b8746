import math
from dataclasses import replace

import pytest
import torch

from scorestab import Grid, Problem
from scorestab.data.splits import Truth
from scorestab.equations import NLS, Unknown
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.tune import descend, tune_filter
from scorestab.fitting.evaluation.verdict import verdict
from scorestab.initial import NLSSolitons
from scorestab.stabilizers import Clamp


def test_the_search_follows_a_diagonal_valley_within_its_budget():
    tried = []

    def cost(point):
        tried.append(point)
        return 10 * abs(point["a"] - point["b"]) - point["a"]

    axes = {"a": range(7), "b": range(7)}
    assert descend(axes, {}, cost, 49, "")[0] == {"a": 6, "b": 6}
    tried.clear()
    descend(axes, {}, cost, 5, "")
    assert len(tried) == 5


def test_the_rival_filter_may_drop_a_stabilizer_that_hurts_it():
    harmful = "--model.finetune.after=[{class_path: Clamp, init_args: {upper: 0.1}}]"
    configs = ["--config=conf/advection_gaussian.yaml", "--config=conf/smoke.yaml"]
    experiment = read_experiment([*configs, harmful, "--search.trials=25"])
    scheme = tune_filter(experiment, experiment.splits().validation, Bench(experiment.problem))
    assert not any(isinstance(part, Clamp) for part in scheme.stabilizers)


def test_one_late_blowup_costs_more_than_any_error():
    bench, truth = (
        Bench(Problem(grid=Grid(4), dt=1)),
        Truth(torch.ones(50, 9, 1, 4), list(range(9))),
    )
    never = torch.full((50,), math.nan)
    lost, when = truth.u.clone(), never.clone()
    lost[0, -1], when[0] = math.nan, 8
    wrong, diverged = (
        bench.grade(Outcome(99 * truth.u, never, 0), truth),
        bench.grade(Outcome(lost, when, 0), truth),
    )
    assert diverged["cost"] > wrong["cost"]
    assert (diverged["diverged"], diverged["error"]) == (1, 0)


def row(error, seconds, diverged=0, scheme=None):
    return {
        "status": "diverged" if diverged else "ok",
        "mean_error": error,
        "seconds": seconds,
        "diverged": diverged,
        "own_step": bool(scheme),
        "scheme": scheme,
    }


@pytest.mark.parametrize(
    ("rows", "speedup", "advice"),
    [
        ({}, {}, "Use this corrector: it is 8 times as fast as refining the solver"),
        ({}, {"bound": True}, "Use this corrector: no refinement of the solver that was tried"),
        ({}, {"times": 0.5}, "Do not use this corrector: refining the solver is the cheaper"),
        ({}, {"times": 1.1}, "Do not use this corrector: refining the solver to its error costs"),
        ({"baseline": row(0.09, 1)}, {}, "Do not use this corrector: it (mean error 0.1) is no"),
        ({"tuned_filter": row(0.05, 9)}, {}, "is no better than the tuned filter"),
        ({"classical_best": row(0.01, 1, scheme="ETDRK4")}, {}, "but ETDRK4 is both more accurate"),
        ({"weno5": row(0.01, 9)}, {}, "Use this corrector: "),
        (
            {"baseline": row(1, 1, 9), "tuned_filter": row(1, 1, 9), "score": row(0.1, 5, 2)},
            {},
            "but it diverged on 2 test sample(s)",
        ),
    ],
)
def test_the_verdict_begins_with_its_advice_whoever_wins(rows, speedup, advice):
    usual = {"baseline": row(1, 1), "tuned_filter": row(0.5, 2), "score": row(0.1, 5)}
    figure = {"times": 8, "rival_in_words": "it", "error": 0.1, "rival_error": 0.09, "samples": 9}
    figure |= dict.fromkeys(("bound", "interpolated", "last_time_only"), False)
    results = {
        "methods": usual | {"score_finetuned": {"status": "not_applicable"}} | rows,
        "speedup": figure | {"beats_bare_solver": True} | speedup,
        "saved": "score",
        "refinement": ["the corrected solver", "the bare solver", "a refinement"],
        "reference_error": None,
        "samples": 9,
    }
    assert advice in verdict(results).partition(". ")[0]


def test_erasing_a_misplaced_soliton_lowers_the_error_but_never_the_cost():
    problem = Problem(equation=NLS(), grid=Grid(500, 100, -20), dt=1)
    pair = NLSSolitons().sample(problem.grid)
    misplaced = pair.roll(50, -1)
    one_left = misplaced * (problem.grid.coordinates()[0] < 22)
    truth = Truth(torch.stack([pair, pair], 1), [0, 1])

    def grade(u, equation):
        outcome = Outcome(torch.stack([pair, u], 1), torch.tensor([math.nan]), 0)
        return Bench(replace(problem, equation=equation)).grade(outcome, truth)

    for equation in (NLS(), Unknown(complex=True)):  # with no invariants, the spectrum decides
        whole = grade(misplaced, equation)
        assert grade(pair, equation)["cost"] == 0
        for damaged in (one_left, 0.9 * misplaced, 0.5 * misplaced, 0 * misplaced):
            assert grade(damaged, equation)["error"] < whole["error"]
            assert grade(damaged, equation)["cost"] > whole["cost"]
