"""Rules for the scheme round the network: the filter before it, its interval, and what follows."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache

from scorestab.equations import Unknown
from scorestab.equations.fixed import has_obstacles
from scorestab.fitting.choosing import keys
from scorestab.fitting.choosing.choice import Choice
from scorestab.fitting.choosing.probes import LONGEST_INTERVAL, Probes
from scorestab.fitting.choosing.situation import Failures, Situation
from scorestab.fitting.evaluation.tune import filter_for, has_invariants
from scorestab.stabilizers import Clamp, Projection, Restart, Stabilizer

# From the strongest filter to almost none. Each cut-off is a tenth above the one before.
_CUTOFFS = [round(0.1 * 1.1**n, 3) for n in range(29)]
_ORDERS = (2, 4, 8)
_STEPS_TO_COMPARE_FILTERS = 4
# The network can rescue this share of initial conditions, once it has trained on others like them.
_RARE = 0.01
_HARD_SHARE = 0.25  # if more than this fail under a weaker filter, the failures are not exceptions

# The solver's error between two corrections. More would be hard to undo, and less wastes calls of
# the network. What a filter of order 2 damps is easy to restore, so it is allowed more.
_ERROR_OF_AN_INTERVAL, _ERROR_WITH_A_GENTLE_FILTER = 0.02, 0.05
# An edge smears at once and then slowly, by √2 in twice the steps. So up to this many steps, an
# interval may double as long as its error grows by no more than that.
_SLOW_GROWTH, _LONGEST_BY_SLOW_GROWTH = 1.4, 16
_CELLS_OF_AN_INTERVAL = 2.0  # that a front crosses, which must be well within the network's reach
_LEAST_INTERVALS = 8  # in a run, so that training has rollouts of several corrections
# An interval that divides the reported times may be this many times longer or shorter than the aim.
_MOST_LENGTHENING, _MOST_SHORTENING = 2.5, 4

_SHARE_AT_BOUNDS = 0.05  # fewer values at a bound are just a smooth peak, which a clamp would cut
_MANY_INTERVALS = 50  # in a shorter run, errors in an invariant have no time to add up
_SLACK_OF_A_DIAGNOSTIC = 10  # times the drift of the true invariants
_MOST_DRIFT = 1e-3  # of a quantity that the reference solutions are taken to conserve


def choose_filter(situation: Situation) -> Choice:
    """If the solver blows up, put the weakest filter that keeps it stable ahead of the network."""
    probes = situation.probes
    if not situation.experiment.solver:
        return Choice({keys.BEFORE: []}, "there is no solver to blow up")
    if situation.experiment.integrator.takes_own_steps:
        return Choice({keys.BEFORE: []}, "the solver takes stable steps of its own")
    failed, tried = probes.blow_ups([])
    if not failed:
        reason = f"the solver blows up on none of {tried} initial conditions"
        return Choice({keys.BEFORE: []}, reason)

    make_filter = filter_for(situation.problem)

    @cache
    def failures(cutoff: float, order: int) -> int:
        return probes.blow_ups([make_filter(cutoff=cutoff, order=order)])[0]

    best, least_error = None, math.inf
    for order in _ORDERS:
        if failures(_CUTOFFS[0], order) > _RARE * tried:
            continue
        # The cut-off before the first that is too weak holds, and one more is the margin.
        too_weak = bisect_left(_CUTOFFS, True, key=lambda c: failures(c, order) > _RARE * tried)
        with_margin = make_filter(cutoff=_CUTOFFS[max(too_weak - 2, 0)], order=order)
        error = probes.error([with_margin], _STEPS_TO_COMPARE_FILTERS)
        # A lower order leaves the network more to restore from, so it wins a near tie.
        if error < least_error / 2:
            best, least_error = with_margin, error
            hard = failures(_CUTOFFS[min(too_weak + 1, len(_CUTOFFS) - 1)], order)
            are_exceptions = 0 < hard < _HARD_SHARE * tried
            situation.rare_failures = Failures(hard, tried) if are_exceptions else None

    finding = f"the solver blows up on {failed} of {tried} initial conditions"
    if best is None:
        return Choice({keys.BEFORE: []}, f"{finding}, and no filter keeps them")
    return Choice({keys.BEFORE: [best]}, f"{finding}; a filter a tenth weaker keeps 99% or more")


def choose_interval(situation: Situation) -> Choice:
    """Choose K: about as many steps as the solver takes to err by a few per cent.

    At a thin front it errs by more at once. There, K is the time that it takes over two cells.
    """
    if not situation.experiment.solver:
        return Choice({keys.INTERVAL: 1}, "the network takes each whole step")
    if situation.experiment.integrator.takes_own_steps:
        return Choice({keys.INTERVAL: 1}, "the solver takes several steps of its own in each dt")
    probes, before = situation.probes, situation.finetune.before

    @cache
    def error(steps: int) -> float:
        return probes.error(before, steps)

    longest = min(LONGEST_INTERVAL, max(probes.horizon // _LEAST_INTERVALS, 1))
    if situation.gives_increments:
        aim = _steps_to_reach(_CELLS_OF_AN_INTERVAL, probes.cells_crossed, longest)
        interval, divides_horizon = _nearest_interval(aim, longest, probes)
        reason = f"a front crosses {probes.cells_crossed(interval):.2g} cells in that many steps"
    else:
        gentle = any(getattr(stabilizer, "order", None) == 2 for stabilizer in before)
        allowed = _ERROR_WITH_A_GENTLE_FILTER if gentle else _ERROR_OF_AN_INTERVAL
        aim = _steps_to_reach(allowed, error, longest)
        interval, divides_horizon = _nearest_interval(aim, longest, probes)
        reason = f"the solver errs by {100 * error(interval):.2g}% in that many steps"
    if divides_horizon:
        reason += ", which divide the horizon"
    return Choice({keys.INTERVAL: interval}, reason)


def _nearest_interval(aim: float, longest: int, probes: Probes) -> tuple[int, bool]:
    """An interval near `aim` that suits the frames, and whether it divides the horizon too."""

    def distance(steps: int) -> float:
        return max(steps / aim, aim / steps)

    # Training needs frames on corrections, and errors are least if reported just after one.
    stride = probes.frame_stride
    candidates = [k for k in range(1, longest + 1) if k % stride == 0 or stride % k == 0]
    for to_divide in (probes.reported_steps, [probes.horizon], []):
        divides_horizon = bool(to_divide)
        divisors = [k for k in candidates if all(step % k == 0 for step in to_divide)]
        interval = min(divisors, key=distance)
        if distance(interval) <= (_MOST_LENGTHENING if interval > aim else _MOST_SHORTENING):
            break
    return interval, divides_horizon


def _steps_to_reach(allowed: float, error: Callable[[int], float], longest: int) -> float:
    """About how many steps give the `allowed` error, found by doubling."""
    good = 1
    while good < longest:
        doubled, limit = min(2 * good, longest), allowed
        if doubled <= _LONGEST_BY_SLOW_GROWTH:
            limit = max(allowed, _SLOW_GROWTH * error(good))
        if not error(doubled) <= limit:  # which holds for NaN too
            break
        good = doubled
    # Between two doublings, the error is taken to grow in proportion to the steps.
    room = max(min(allowed / (error(good) + 1e-30), 2), 1)
    return min(good * room, longest)


def choose_followers(situation: Situation) -> Choice:
    """Choose what follows each correction: a restart, and a projection or a clamp."""
    followers: list[Stabilizer] = []
    reasons = []
    takes_own_steps = situation.experiment.integrator.takes_own_steps
    if (
        situation.experiment.solver
        and not takes_own_steps
        and situation.probes.solver_keeps_history()
    ):
        followers.append(Restart())
        reasons.append("the solver's earlier levels do not fit a corrected state")
    restorer, reason = _restorer(situation)
    if restorer:
        followers.append(restorer)
    return Choice({keys.AFTER: followers, keys.DSM_AFTER: followers}, "; ".join([*reasons, reason]))


def _restorer(situation: Situation) -> tuple[Stabilizer | None, str]:
    """The stabilizer that restores what the true solutions keep, if any, and the reason."""
    # On a mesh, the network takes out of its increments whatever would change a total.
    adds_freely = situation.gives_increments and situation.uniform_grid is not None
    loses_totals = adds_freely and has_invariants(situation.problem)
    if situation.network.local and not loses_totals:
        return None, "a local network needs no projection"
    if isinstance(situation.problem.equation, Unknown) and has_invariants(situation.problem):
        # Two iterations restore a total to rounding.
        return Projection(iterations=2), "the solver keeps its totals, so the correction must too"
    share = situation.probes.share_at_bounds(situation.finetune.interval)
    if share > _SHARE_AT_BOUNDS:
        return Clamp(), f"the solutions keep their initial range, with {share:.0%} at each end"
    if projection := _projection_for_a_long_run(situation):
        return projection, "the solutions keep these, and errors in them add up over a long run"
    return None, "the run is short, or has no invariant to project on"


def _projection_for_a_long_run(situation: Situation) -> Projection | None:
    """A projection on each quantity that the reference solutions are seen to conserve."""
    is_short = situation.probes.horizon < _MANY_INTERVALS * situation.finetune.interval
    if is_short or has_obstacles(situation.problem.equation):
        return None
    invariants, diagnostics = situation.probes.drifts()
    conserved = {name: drift for name, drift in invariants.items() if drift < _MOST_DRIFT}
    # A diagnostic may be only nearly an invariant, so it must hold about as well as the true ones.
    limit = min(_SLACK_OF_A_DIAGNOSTIC * max(conserved.values(), default=0), _MOST_DRIFT)
    names = [*conserved, *(name for name, drift in diagnostics.items() if drift < limit)]
    if not names:
        return None
    return Projection(invariants=None if names == list(invariants) else names, iterations=1)
