"""Choosing settings on validation rollouts. The rival filter is searched harder than we are."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import islice, product, starmap
from operator import add
from typing import Any

import torch

from scorestab._util.progress import Progress, track
from scorestab._util.sampling import spread
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.data.splits import Truth
from scorestab.equations.fixed import has_obstacles
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.budget import rollout_calls
from scorestab.fitting.experiment import Experiment, Search
from scorestab.problem import Problem
from scorestab.stabilizers import ExponentialFilter, LocalFilter, Projection, Stabilizer

Point = dict[str, Any]
_FINALISTS = 10


def descend(
    axes: dict[str, Sequence[Any]],
    start: Point,
    cost: Callable[[Point], float],
    trials: int,
    label: str,
) -> list[Point]:
    """The points tried, best first, by a search along one axis at a time.

    It begins nearest to `start`, and in the middle of the other axes. Where no axis helps it tries
    diagonal neighbours, since a valley may run between two of them.
    """
    sizes = [len(values) for values in axes.values()]
    costs: dict[tuple[int, ...], float] = {}

    def point(index: tuple[int, ...]) -> Point:
        return {name: values[i] for (name, values), i in zip(axes.items(), index, strict=True)}

    def best_after(candidates: list[tuple[int, ...]]) -> tuple[int, ...]:
        for index in candidates:
            inside = all(0 <= i < size for i, size in zip(index, sizes, strict=True))
            if inside and index not in costs and len(costs) < trials:
                costs[index] = cost(point(index))
                progress.advance()
        return min(costs, key=costs.__getitem__)

    def first(name: str, values: Sequence[Any]) -> int:
        if name not in start:
            return (len(values) - 1) // 2
        if start[name] in values:
            return values.index(start[name])
        return min(range(len(values)), key=lambda i: abs(math.log(values[i] / start[name])))

    diagonals = [d for d in product((-1, 0, 1), repeat=len(axes)) if sum(map(abs, d)) == 2]
    with Progress(label, trials) as progress:
        best, before = best_after([tuple(starmap(first, axes.items()))]), None
        while best != before:
            before = best
            for axis, size in enumerate(sizes):
                best = best_after([(*best[:axis], i, *best[axis + 1 :]) for i in range(size)])
            if best == before:
                best = best_after([tuple(map(add, best, move)) for move in diagonals])
    return [point(index) for index in sorted(costs, key=costs.__getitem__)]


def _first_survivor(ranked: Iterable[Scheme], validation: Truth, bench: Bench) -> int:
    """The best of a short search that also survives the whole of every validation rollout."""
    grade, costs = bench.search(validation, rollout_calls(validation) + bench.allowance / 4), []
    for rank, scheme in enumerate(islice(ranked, _FINALISTS)):
        if not (found := grade(scheme))["diverged"]:
            return rank
        costs.append(found["cost"])
    return costs.index(min(costs))


def tuning_set(validation: Truth, search: Search, bench: Bench) -> Truth:
    return validation.first(
        search.samples, bench.problem.step_at(search.until) if search.until else None
    )


def tune_score(corrector: Corrector, search: Search, validation: Truth, bench: Bench) -> Corrector:
    """The corrector with the σ, η and K that do best."""
    grade = bench.search(tuning_set(validation, search, bench))
    scale = corrector.score.denoiser.scale.item()

    def candidate(point: Point) -> Corrector:
        sigma = point["sigma"] * scale
        eta = point["step"] * (scale**2 if search.eta else sigma**2)
        score = replace(
            corrector.score, sigma=sigma, eta=eta, every=point["every"], repeats=point["repeats"]
        )
        return replace(corrector, score=score)

    def cost(point: Point) -> float:
        return grade(candidate(point).scheme)["cost"]

    axes: dict[str, Sequence[Any]] = {
        "every": search.interval,
        "sigma": search.sigma,
        "step": search.eta or search.gain,
        "repeats": search.repeats,
    }
    tweedie = {} if search.eta else {"step": 1}
    ranked = descend(axes, tweedie, cost, search.trials, "Tuning σ, η and K")
    schemes = (candidate(point).scheme for point in ranked)
    return candidate(ranked[_first_survivor(schemes, validation, bench)])


def _optional(parts: Sequence[Stabilizer]) -> list[Sequence[Stabilizer]]:
    return [[], parts] if parts else [[]]


def filter_for(problem: Problem) -> type[ExponentialFilter | LocalFilter]:
    spectral = all(problem.grid.periodic) and not has_obstacles(problem.equation)
    return ExponentialFilter if spectral else LocalFilter


def tune_filter(experiment: Experiment, validation: Truth, bench: Bench) -> Scheme:
    """The best exponential filter, with or without what follows our own correction."""
    search, finetune, problem = experiment.search, experiment.model.finetune, bench.problem
    truth = tuning_set(validation, search, bench)
    grade = bench.search(truth)
    others = [s for s in finetune.after if not isinstance(s, Projection)]
    projections = [s for s in finetune.after if isinstance(s, Projection)]
    state = torch.ones(1, *problem.shape, dtype=problem.dtype)
    masked = has_obstacles(problem.equation)
    if not (projections or masked) and problem.equation.invariants(state, problem.grid):
        projections = [Projection(iterations=1)]

    smoother = filter_for(problem)

    def candidate(point: Point) -> Scheme:
        every, (plain, projecting) = point["every"], point["followers"]
        return Scheme(
            experiment.integrator,
            [
                smoother(cutoff=point["cutoff"], order=point["order"], every=every),
                *(s.at_interval(every) for s in plain),
                *(s.at_interval(max(every, finetune.interval)) for s in projecting),
                *(s.at_interval(every) for s in experiment.constraints),
            ],
        )

    def cost(point: Point) -> float:
        return grade(candidate(point))["cost"]

    # A filter is surest to be stable at every step, unless a restart must follow it.
    usual: Point = {"every": finetune.interval if others else 1, "followers": (others, [])}
    # Its trials are cheap and its valleys narrow, so it gets a full scan ahead of the search.
    shapes = [{"cutoff": c, "order": p} for c, p in product(search.cutoff, search.order)]
    affordable = min(bench.allowance / 2 / rollout_calls(truth), len(shapes))
    # From the weakest down, so that a budget which pays for one trial does no harm with it.
    shapes = [shapes[~n] for n in spread(len(shapes), max(int(affordable), 1))][::-1]
    best = min(track(shapes, "Scanning filters", len(shapes)), key=lambda s: cost(s | usual))
    axes: dict[str, Sequence[Any]] = {
        "cutoff": [best["cutoff"] * 1.04**n for n in (-7, -4, -2, -1, 0, 1, 2, 4, 7)],
        "order": search.order,
        "every": sorted({1, finetune.interval, *search.interval}),
        "followers": list(product(_optional(others), _optional(projections))),
    }
    ranked = descend(axes, best | usual, cost, search.trials, "Tuning the filter")
    return candidate(ranked[_first_survivor(map(candidate, ranked), validation, bench)])
