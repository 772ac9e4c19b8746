"""Tuning the score step and the rival filter, on validation rollouts.

So that the comparison is fair, the filter is searched harder than the score step is.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import islice, product

import torch

from scorestab._util.progress import track
from scorestab._util.sampling import spread
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.data.splits import ReferenceSolutions
from scorestab.equations.fixed import has_obstacles
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.budget import EXTRA_FOR_FINALISTS, rollout_calls
from scorestab.fitting.evaluation.descent import Axes, Point, descend
from scorestab.fitting.experiment import Experiment, Search
from scorestab.problem import Problem
from scorestab.stabilizers import ExponentialFilter, LocalFilter, Projection, Stabilizer

_MOST_FINALISTS = 10  # each takes a rollout of the whole validation set
# What the search multiplies the scan's best cut-off by: from 4% to about 30%, either way.
_CUTOFF_FACTORS = [1.04**power for power in (-7, -4, -2, -1, 0, 1, 2, 4, 7)]


def tuning_set(validation: ReferenceSolutions, search: Search, bench: Bench) -> ReferenceSolutions:
    """The part of the validation set on which a search tries its candidates."""
    last_step = bench.problem.step_at(search.until) if search.until else None
    return validation.first(search.samples, last_step)


def tune_score(
    corrector: Corrector, search: Search, validation: ReferenceSolutions, bench: Bench
) -> Corrector:
    """The corrector with the noise level σ, the step size η and the K that do best.

    K is searched in both of its senses: the interval between corrections, and their repeats.
    """
    try_out = bench.search(tuning_set(validation, search, bench))
    scale = corrector.score.denoiser.scale.item()

    def candidate(point: Point) -> Corrector:
        sigma = point["sigma"] * scale
        unit_of_eta = scale**2 if search.eta else sigma**2
        eta, every, repeats = point["eta"] * unit_of_eta, point["every"], point["repeats"]
        score = replace(corrector.score, sigma=sigma, eta=eta, every=every, repeats=repeats)
        return replace(corrector, score=score)

    def cost(point: Point) -> float:
        return try_out(candidate(point).scheme).cost

    axes: Axes = {
        "every": search.interval,
        "sigma": search.sigma,
        "eta": search.eta or search.gain,
        "repeats": search.repeats,
    }
    guess = {} if search.eta else {"eta": 1}  # Tweedie's formula has η = σ²
    ranked = descend(axes, guess, cost, search.trials, "Tuning σ, η and K")
    schemes = (candidate(point).scheme for point in ranked)
    return candidate(ranked[_first_survivor(schemes, validation, bench)])


def filter_for(problem: Problem) -> type[ExponentialFilter | LocalFilter]:
    """The kind of filter that suits a problem: the spectral one, wherever that applies."""
    spectral = all(problem.grid.periodic) and not has_obstacles(problem.equation)
    return ExponentialFilter if spectral else LocalFilter


def tune_filter(experiment: Experiment, validation: ReferenceSolutions, bench: Bench) -> Scheme:
    """The solver with the filter that does best.

    The filter may be followed by the stabilizers that follow the learned correction, or go without.
    """
    search, interval = experiment.search, experiment.model.finetune.interval
    references = tuning_set(validation, search, bench)
    try_out = bench.search(references)
    others, projections = _followers(experiment, bench.problem)
    filter_class = filter_for(bench.problem)

    def candidate(point: Point) -> Scheme:
        every, (chosen_others, chosen_projections) = point["every"], point["followers"]
        stabilizers = [
            filter_class(cutoff=point["cutoff"], order=point["order"], every=every),
            *(other.at_interval(every) for other in chosen_others),
            *(projection.at_interval(max(every, interval)) for projection in chosen_projections),
            *(constraint.at_interval(every) for constraint in experiment.constraints),
        ]
        return Scheme(experiment.fitted_solver, stabilizers)

    def cost(point: Point) -> float:
        return try_out(candidate(point)).cost

    # A filter is surest to be stable if it acts at every step, unless a restart must follow it.
    usual: Point = {"every": interval if others else 1, "followers": (others, [])}
    affordable = bench.allowance / 2 / rollout_calls(references)  # half of the calls go to the scan
    shape = _best_shape(search, affordable, lambda shape: cost(shape | usual))
    axes: Axes = {
        "cutoff": [shape["cutoff"] * factor for factor in _CUTOFF_FACTORS],
        "order": search.order,
        "every": sorted({1, interval, *search.interval}),
        "followers": list(product(_without_or_with(others), _without_or_with(projections))),
    }
    ranked = descend(axes, shape | usual, cost, search.trials, "Tuning the filter")
    return candidate(ranked[_first_survivor(map(candidate, ranked), validation, bench)])


def _followers(
    experiment: Experiment, problem: Problem
) -> tuple[list[Stabilizer], list[Stabilizer]]:
    """What may follow the filter: the corrector's other stabilizers, and its projections.

    The filter is offered a projection wherever one applies, even if the corrector has none.
    """
    after = experiment.model.finetune.after
    others = [part for part in after if not isinstance(part, Projection)]
    projections: list[Stabilizer] = [part for part in after if isinstance(part, Projection)]
    if not projections and has_invariants(problem):
        projections = [Projection(iterations=1)]
    return others, projections


def has_invariants(problem: Problem) -> bool:
    """Whether the problem has invariants that a projection can restore."""
    if has_obstacles(problem.equation):  # a projection would reach into them
        return False
    any_state = torch.ones(1, *problem.shape, dtype=problem.dtype)
    return bool(problem.equation.invariants(any_state, problem.grid))


def _without_or_with(stabilizers: Sequence[Stabilizer]) -> list[Sequence[Stabilizer]]:
    return [[], stabilizers] if stabilizers else [[]]


def _best_shape(search: Search, affordable: float, cost: Callable[[Point], float]) -> Point:
    """The best cut-off and order, by a scan of them all or of as many as are affordable.

    A filter's trials are cheap and its valleys narrow, so a descent alone could miss the best.
    """
    shapes = [
        {"cutoff": cutoff, "order": order} for cutoff, order in product(search.cutoff, search.order)
    ]
    count = max(int(min(affordable, len(shapes))), 1)
    # They are picked from the weakest on, so that a budget which pays for one does no harm with it.
    weakest_first = shapes[::-1]
    picked = [weakest_first[n] for n in reversed(spread(len(shapes), count))]
    return min(track(picked, "Scanning filters", len(picked)), key=cost)


def _first_survivor(ranked: Iterable[Scheme], validation: ReferenceSolutions, bench: Bench) -> int:
    """The rank of the best scheme that survives every validation rollout, to its end.

    A search tries few samples, for a short time. If none of its best schemes survives them all,
    this gives the one with the least cost.
    """
    calls = rollout_calls(validation) + EXTRA_FOR_FINALISTS * bench.allowance
    try_out, costs = bench.search(validation, calls), []
    for rank, scheme in enumerate(islice(ranked, _MOST_FINALISTS)):
        grade = try_out(scheme)
        if not grade.diverged:
            return rank
        costs.append(grade.cost)
    return costs.index(min(costs))
