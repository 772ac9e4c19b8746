"""The rules. Each may rest on the choices of those before it."""

import math
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any

import torch

from scorestab.data.solutions import updates
from scorestab.equations import System, Unknown
from scorestab.equations.fixed import has_obstacles
from scorestab.fitting.choosing import groundwork
from scorestab.fitting.choosing.choice import Choice, with_values
from scorestab.fitting.choosing.probes import LONGEST_INTERVAL, Probes
from scorestab.fitting.choosing.reference import seconds_of_a_call
from scorestab.fitting.evaluation.budget import OutOfCallsError, calls_for_searches, least_calls
from scorestab.fitting.evaluation.tune import filter_for
from scorestab.fitting.experiment import Experiment
from scorestab.initial.from_user import Listed
from scorestab.integrators import Function
from scorestab.networks import Architecture
from scorestab.stabilizers import Clamp, Projection, Restart

_CUTOFFS = [round(0.1 * 1.1**n, 3) for n in range(29)]
_ERROR_OF_AN_INTERVAL, _ERROR_WITH_A_FILTER, _SLOW_GROWTH = 0.02, 0.05, 1.4
_RARE = 0.01
_LEAST_INTERVALS, _MANY_INTERVALS = 8, 50
_KEPT = 1e-3
_POOL = 16
_DATA_UPDATES, _DATA_VALUES = 5e8, 2**26
_SEARCH_STEPS, _SEARCH_VALUES = 1500, 2e6
# For a step of the user's own: the time for its training data, and for its calls in training.
_SECONDS_OF_OWN_DATA, _SECONDS_OF_CALLS = 15, 120
_MOST_OWN_SAMPLES = 512
_OWN_SEARCH_SAMPLES = 2  # it takes them one by one, so each adds to the cost
_MOST_REFINEMENT = 1000.0
_USES_OF_A_CORRECTION = 2  # how often training learns from each, where calls are plentiful


def _keys(section: str, names: str) -> tuple[str, ...]:
    return tuple(f"{section}.{name}" for name in names.split())


KIND, PREVIOUS = _keys("model.network", "kind previous")
SIZE = _keys("model.network", "channels kernel patch points")
INTERVAL, BEFORE, AFTER = _keys("model.finetune", "interval before after")
TRAINING = _keys("model.finetune", "steps batch lr unroll sigma norm start_noise")
SEARCH = _keys("search", "until samples interval trials")
TRAIN, VALIDATED, POOL = _keys("data", "train validation pool")
DSM_AFTER, DSM_STEPS, DSM_NOISE = _keys("model.dsm", "after steps noise")
CALLS, REFINE = "calls", "compare.refine"
KEYS = (
    *(KIND, PREVIOUS, *SIZE, INTERVAL, BEFORE, AFTER, *TRAINING, *SEARCH),
    *(TRAIN, VALIDATED, POOL, DSM_AFTER, DSM_STEPS, DSM_NOISE, CALLS, REFINE, "data.test"),
    *(groundwork.EQUATION, groundwork.REFERENCE, groundwork.REFERENCE_ERROR),
)


def choices(
    experiment: Experiment, stated: Collection[str], probes: Probes | None = None
) -> Iterator[Choice]:
    """Values for those of KEYS that are not `stated`, with the reasons."""
    probes = probes or Probes(experiment)

    def unstated(rule: Callable[[], Choice | None]) -> Choice | None:
        with suppress(OutOfCallsError):  # the default stands
            choice = rule()
            values = (
                {key: x for key, x in choice.values.items() if key not in stated} if choice else {}
            )
            return Choice(values, choice.reason) if choice and values else None
        return None

    for first_rule in (groundwork.listed_amounts, groundwork.reference, groundwork.equation):
        if choice := unstated(partial(first_rule, probes, stated)):
            probes.experiment = with_values(probes.experiment, choice.values)
            yield choice
    rules = _Rules(probes, stated)
    for rule in rules.in_order():
        if choice := unstated(rule):
            rules.experiment = with_values(rules.experiment, choice.values)
            yield choice


class _Rules:
    def __init__(self, probes: Probes, stated: Collection[str]) -> None:
        self.experiment, self.stated, self.probes = probes.experiment, stated, probes
        self.problem, self.points = probes.problem, math.prod(probes.problem.grid.points)
        self.rare_losses: tuple[int, int] | None = None

    def in_order(self) -> list[Callable[[], Choice | None]]:
        """Each rule whose keys are all open. The last few are for fine-tuning."""
        rules: list[tuple[Callable[[], Choice | None], tuple[str, ...]]] = [
            (self.kind, (KIND,)),
            (self.size, SIZE),
            (self.filter, (BEFORE,)),
            (self.interval, (INTERVAL,)),
            (self.followers, (AFTER,)),
        ]
        if self.finetune.steps:
            rules += [
                (self.previous, (PREVIOUS,)),
                (self.training, TRAINING[:1]),
                (self.amounts, (TRAIN,)),
                (self.hard_starts, (POOL, "data.train_initial")),
                (self.search, ("search",)),
                (self.calls, (CALLS, TRAINING[0])),
                (self.rivals, (REFINE, TRAINING[0])),
            ]
        return [rule for rule, keys in rules if not any(key in self.stated for key in keys)]

    @property
    def finetune(self) -> Any:
        return self.experiment.model.finetune

    @property
    def local(self) -> bool:
        return self.experiment.model.network.kind == "local"

    @property
    def masked(self) -> bool:
        return has_obstacles(self.problem.equation)

    @property
    def own_steps(self) -> bool:
        return self.experiment.integrator.takes_own_steps

    @property
    def keeps_totals(self) -> bool:
        state = torch.ones(1, *self.problem.shape, dtype=self.problem.dtype)
        return not self.masked and bool(self.problem.equation.invariants(state, self.problem.grid))

    def kind(self) -> Choice:
        equation, grid, network = (
            self.problem.equation,
            self.problem.grid,
            self.experiment.model.network,
        )
        reasons = {
            "data.train_points needs it": self.experiment.data.train_points,
            "it keeps a system's totals, and what must stay positive": isinstance(equation, System),
            "it keeps the totals between boundaries": equation.conserved
            and (self.masked or not all(grid.periodic)),
        }
        possible = not equation.complex and (grid.centring == "cell" or all(grid.periodic))
        possible &= not (network.points or network.zero_mean or network.predicts == "state")
        sized = SIZE[0] in self.stated
        if (reason := next((text for text, holds in reasons.items() if holds), None)) is None:
            return Choice({KIND: "unet"}, "nothing here needs a local network")
        if not possible or (sized and len(set(network.channels)) > 1):
            return Choice(
                {KIND: "unet"}, "a local network does not take this field or these settings"
            )
        return Choice({KIND: "local", SIZE[0]: network.channels if sized else [32] * 3}, reason)

    def size(self) -> Choice | None:
        grid = self.problem.grid
        values = dict(zip(SIZE, (Architecture().channels, 5, 1, None), strict=True))
        if self.local:
            smooth = grid.ndim > 1 and not isinstance(self.problem.equation, System)
            return Choice({SIZE[1]: 3, SIZE[2]: 1 + smooth}, "the usual size of a local network")
        if self.points == 1:
            return Choice({SIZE[0]: [32], SIZE[1]: 1}, "the grid is one point")
        if grid.ndim > 1:
            values |= {SIZE[0]: [24, 32], SIZE[1]: 3}
        if all(grid.periodic) and grid.ndim == 1:
            for points in (128, 256, 512):
                if (
                    3 * points <= self.points <= 8192
                    and self.probes.lost_by_coarsening(points) < _KEPT
                ):
                    return Choice({SIZE[3]: points}, "that many hold the solutions to 0.1%")
        if self.points >= 128 and not any(n % 2 for n in grid.points):
            values[SIZE[2]] = 2
            return Choice(
                {key: values[key] for key in SIZE[:3]},
                "patches reach twice as far in half the time",
            )
        return Choice({key: values[key] for key in SIZE[:2]}, "the usual size of a U-Net")

    def filter(self) -> Choice:
        if self.own_steps:
            return Choice({BEFORE: []}, "the solver takes stable steps of its own")
        lost, count = self.probes.losses([])
        if not lost:
            return Choice({BEFORE: []}, f"the solver blows up on none of {count} starts")
        kind = filter_for(self.problem)
        losses = cache(
            lambda cutoff, order: self.probes.losses([kind(cutoff=cutoff, order=order)])[0]
        )
        # The network can rescue a few, once it has been trained on enough like them.
        best, least, rare = None, math.inf, _RARE * count
        for order in (2, 4, 8):
            if losses(_CUTOFFS[0], order) > rare:
                continue
            first_loss = bisect_left(_CUTOFFS, True, key=lambda c: losses(c, order) > rare)
            found = kind(cutoff=_CUTOFFS[max(first_loss - 2, 0)], order=order)
            # A gentle filter leaves the network more to restore from, so it wins a near tie.
            if (error := self.probes.error([found], 4)) < least / 2:
                best, least = found, error
                weaker = losses(_CUTOFFS[min(first_loss + 1, len(_CUTOFFS) - 1)], order)
                self.rare_losses = (weaker, count) if 0 < weaker < count / 4 else None
        lost_text = f"the solver loses {lost} of {count} starts"
        if best is None:
            return Choice({BEFORE: []}, f"{lost_text}, and no filter keeps them")
        return Choice({BEFORE: [best]}, f"{lost_text}; a filter a tenth weaker keeps 99% or more")

    def interval(self) -> Choice:
        if self.own_steps:
            return Choice({INTERVAL: 1}, "the solver takes several steps of its own in each dt")
        probes, before = self.probes, self.finetune.before
        longest = min(LONGEST_INTERVAL, max(probes.reported[-1] // _LEAST_INTERVALS, 1))
        error = cache(lambda steps: probes.error(before, steps))
        # What a gentle filter damps is easy to restore.
        gentle = any(getattr(stabilizer, "order", None) == 2 for stabilizer in before)
        allowed, good = _ERROR_WITH_A_FILTER if gentle else _ERROR_OF_AN_INTERVAL, 1
        while good < longest:
            steps = min(2 * good, longest)
            # An edge smears at once and then slowly, so a longer interval costs it little.
            if not error(steps) <= max(allowed, _SLOW_GROWTH * error(good) * (steps <= 16)):
                break
            good = steps
        aim = min(good * max(min(allowed / (error(good) + 1e-30), 2), 1), longest)

        def distance(steps: int) -> float:
            return max(steps / aim, aim / steps)

        fitting = [k for k in range(1, longest + 1) if k % probes.beat == 0 or probes.beat % k == 0]
        for landed in (probes.reported, probes.reported[-1:], []):
            best = min((k for k in fitting if not any(n % k for n in landed)), key=distance)
            if distance(best) <= (2.5 if best > aim else 4):
                break
        reason = f"the solver errs by {100 * error(best):.2g}% in that many steps"
        return Choice({INTERVAL: best}, reason + ", which divide the horizon" * bool(landed))

    def followers(self) -> Choice:
        after, reasons = list[Any](), []
        if not self.own_steps and self.probes.keeps_history():
            after.append(Restart())
            reasons.append("the solver's earlier levels do not fit a corrected state")
        if self.local:
            reasons.append("a local network needs no projection")
        elif isinstance(self.problem.equation, Unknown) and self.keeps_totals:
            after.append(Projection(iterations=2))  # which restores a total to rounding
            reasons.append("the solver keeps its totals, so the correction must too")
        elif (share := self.probes.share_at_bounds(self.finetune.interval)) > 0.05:
            after.append(Clamp())
            reasons.append(f"the solutions keep their start's range, with {share:.0%} at each end")
        elif projection := self._projection():
            after.append(projection)
            reasons.append("the solutions keep these, and errors in them add up over a long run")
        else:
            reasons.append("the run is short, or has no invariant to project on")
        return Choice({AFTER: after, DSM_AFTER: after}, "; ".join(reasons))

    def _projection(self) -> Projection | None:
        if self.masked or self.probes.reported[-1] < _MANY_INTERVALS * self.finetune.interval:
            return None
        invariants, diagnostics = self.probes.drifts()
        kept = {name: drift for name, drift in invariants.items() if drift < _KEPT}
        # A diagnostic may be an invariant too, or only nearly one.
        alike = min(10 * max(kept.values(), default=0), _KEPT)
        names = [*kept, *(name for name, drift in diagnostics.items() if drift < alike)]
        listed = None if names == list(invariants) else names
        return Projection(invariants=listed, iterations=1) if names else None

    def previous(self) -> Choice:
        if self.local:
            return Choice(
                {PREVIOUS: True}, "a local network sees little else of the solver's error"
            )
        gain = self.probes.help_of_previous(self.finetune.before, self.finetune.interval)
        verb = "makes" if gain > 2 else "does not make"
        reason = f"seeing the earlier state {verb} the solver's error much easier to predict"
        return Choice({PREVIOUS: gain > 2}, reason)

    def training(self) -> Choice:
        network = self.experiment.model.network
        points = network.points or math.prod(self.experiment.training_problem.grid.points)
        batch = min(max(4096 * network.patch // points, 2), 16)
        values: dict[str, Any] = {"steps": 3000, "batch": batch, "lr": 5e-3, "unroll": (1, 5)}
        others: dict[str, Any] = {DSM_STEPS: 500}
        if self.local:
            values |= {"lr": 6e-3, "unroll": (1, 10), "sigma": 0.01}
            values["norm"] = 1 if isinstance(self.problem.equation, System) else 2
            others = {DSM_STEPS: 200, DSM_NOISE: (0.003, 0.05)}
        if self.problem.grid.ndim == 1 and self.experiment.refines_its_solver:
            # By then its error is usually below that of the reference itself.
            values["steps"], others[DSM_STEPS] = 1500, 200
        if any(isinstance(stabilizer, Clamp) for stabilizer in self.finetune.after):
            values["start_noise"] = (1e-4, 5e-2)  # to learn to drive values into the clamp
        values = {f"model.finetune.{name}": value for name, value in values.items()}
        return Choice(values | others, "a few minutes of training, at this size")

    def amounts(self) -> Choice | None:
        experiment = self.experiment
        if experiment.data.supplied or isinstance(experiment.data.initial, Listed):
            return None
        generator = experiment.generator()
        steps = generator.steps_until(experiment.data.warmup) + generator.training_steps
        small = experiment.training_problem
        reference = generator.reference._rescaled(self.problem, small)
        frames = generator.training_steps // generator.stride + 1
        work = updates(small, reference, [generator.stride, max(steps, generator.stride)])
        if isinstance(reference.integrator, Function):
            calls = max(steps, 1) * small.dt / reference.own_dt(small, [generator.stride])
            seconds = calls * self._seconds_of_a_call(reference.own_grid(small).points)
            train = min(int(_SECONDS_OF_OWN_DATA / seconds) // 64 * 64, _MOST_OWN_SAMPLES)
            cheap = train > 64 and reference.integrator is experiment.integrator
            return (
                Choice({TRAIN: train}, "the solver makes that many in seconds") if cheap else None
            )
        most = min(_DATA_UPDATES / work, _DATA_VALUES / frames / math.prod(small.shape), 1024)
        train = max(int(most) // 64 * 64, 64)
        short = generator.horizon * self.points < 2e5 and not experiment.calls
        values = {TRAIN: train} | ({VALIDATED: 64} if short and train >= 256 else {})
        return Choice(values, "the reference solves that many in a minute or less")

    def hard_starts(self) -> Choice | None:
        data = self.experiment.data
        if not self.rare_losses or data.supplied or data.warmup or isinstance(data.initial, Listed):
            return None
        lost, count = self.rare_losses
        reason = f"a few starts are much harder: {lost} of {count} fail under a weaker filter"
        return Choice({POOL: _POOL}, reason)

    def search(self) -> Choice | None:
        one_by_one = (
            isinstance(self.experiment.integrator, Function)
            and not self.experiment.integrator.batched
        )
        interval, samples = self.finetune.interval, _OWN_SEARCH_SAMPLES if one_by_one else 8
        steps = min(_SEARCH_STEPS, max(int(_SEARCH_VALUES / samples / self.points), 8 * interval))
        if not (self.local or one_by_one) and self.probes.reported[-1] <= 2 * steps:
            return None
        values = {
            "until": min(max(steps // interval, 1) * interval, self.probes.reported[-1])
            * self.problem.dt,
            "samples": samples,
            "interval": [1]
            if self.own_steps
            else sorted({max(interval // 2, 1), interval, 2 * interval}),
            "trials": 12 if one_by_one else 20,
        }
        reason = "whole rollouts would make the search slow"
        return Choice({f"search.{name}": value for name, value in values.items()}, reason)

    def calls(self) -> Choice | None:
        """A budget for a step of the user's own, which makes training reuse each call."""
        if not isinstance(self.experiment.integrator, Function):
            return None
        finetune, least = self.finetune, least_calls(self.experiment, self.probes.validation_calls)
        plenty = finetune.steps * finetune.batch * finetune.interval / _USES_OF_A_CORRECTION
        affordable = _SECONDS_OF_CALLS / self._seconds_of_a_call(self.problem.grid.points)
        wanted = max(least + plenty, calls_for_searches(self.experiment, self.probes.reported[-1]))
        calls = max(min(wanted, affordable), 2 * least)
        reason = "the step gives no gradients, so training stores its results and reuses them"
        return Choice({CALLS: int(float(f"{calls:.2g}"))}, reason)

    def rivals(self) -> Choice | None:
        if not isinstance(self.experiment.integrator, Function):
            return None
        return Choice(
            {REFINE: _MOST_REFINEMENT}, "your own solver is refined as far as time allows"
        )

    def _seconds_of_a_call(self, points: tuple[int, ...]) -> float:
        values, measured = math.prod(self.problem.shape), self._measured_seconds
        growth = math.prod(points) / self.points
        usual, here = seconds_of_a_call(values), seconds_of_a_call(values, measured)
        return here / usual * seconds_of_a_call(round(values * growth))

    @cached_property
    def _measured_seconds(self) -> float | None:
        return self.probes.seconds_of_a_step()
