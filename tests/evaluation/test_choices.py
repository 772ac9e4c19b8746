"""Tuning, and the validation cost that it minimises."""

import math
from dataclasses import replace

import torch

from scorestab import Grid, Problem
from scorestab.data.splits import ReferenceSolutions
from scorestab.equations import NLS, Unknown
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.descent import descend
from scorestab.fitting.evaluation.tune import tune_filter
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
    bench = Bench(Problem(grid=Grid(4), dt=1))
    references = ReferenceSolutions(torch.ones(50, 9, 1, 4), list(range(9)))
    never = torch.full((50,), math.nan)
    lost, when = references.u.clone(), never.clone()
    lost[0, -1], when[0] = math.nan, 8
    wrong = bench.grade(Outcome(99 * references.u, never, 0), references)
    diverged = bench.grade(Outcome(lost, when, 0), references)
    assert diverged.cost > wrong.cost
    assert (diverged.diverged, diverged.error) == (1, 0)


def test_erasing_a_misplaced_soliton_lowers_the_error_but_never_the_cost():
    problem = Problem(equation=NLS(), grid=Grid(500, 100, -20), dt=1)
    pair = NLSSolitons().sample(problem.grid)
    misplaced = pair.roll(50, -1)
    one_left = misplaced * (problem.grid.coordinates()[0] < 22)
    references = ReferenceSolutions(torch.stack([pair, pair], 1), [0, 1])

    def grade(u, equation):
        outcome = Outcome(torch.stack([pair, u], 1), torch.tensor([math.nan]), 0)
        return Bench(replace(problem, equation=equation)).grade(outcome, references)

    for equation in (NLS(), Unknown(complex=True)):  # with no invariants, the spectrum decides
        whole = grade(misplaced, equation)
        assert grade(pair, equation).cost == 0
        for damaged in (one_left, 0.9 * misplaced, 0.5 * misplaced, 0 * misplaced):
            assert grade(damaged, equation).error < whole.error
            assert grade(damaged, equation).cost > whole.cost
