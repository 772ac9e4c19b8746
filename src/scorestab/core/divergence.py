"""Which samples of a run have blown up, and when."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab._util.devices import as_index, constant
from scorestab.equations import Equation
from scorestab.problem.scales import Scales, field_channels

# A sample's limit, as a multiple of its size. A lower one would end more sound runs, and a higher
# one would date a blow-up later.
BLOWUP_FACTOR = 1e3
# Exponential growth gains the whole factor again in each round of a trial, and a power of time up
# to the fourth gains less than this.
_LEVEL_GROWTH = 30
_SLOWING = 0.99  # of the last round's rate: just below 1, so that steady growth does not count
_ROUNDS = 5  # enough for a seed the size of rounding error to grow to its full size
_SHORTEST_ROUND = 4  # steps, so that a sample that passes its limit at once can show a trend
_SAFE_FOR_GRADIENTS = 1e6  # how far past its limit a sample may go before it could overflow


class _Round(NamedTuple):
    """The current round of one sample's trial.

    Attributes:
        begin: The step at which the round began.
        end: The step at which it ends.
        first: [channel], the sample's peak when it began.
        latest: The same, at the latest review.
        rounds_left: The rounds that the sample still has, including this one.
        earlier_rate: The logarithm of the growth in each step of the round before.
    """

    begin: int
    end: int
    first: Tensor
    latest: Tensor
    rounds_left: int
    earlier_rate: float

    @property
    def growth(self) -> float:
        """The largest factor by which a field's peak has grown in this round."""
        return (self.latest.double() / self.first).nan_to_num(1).max().item()

    @property
    def is_level(self) -> bool:
        """Whether the sample has grown too little in this round to be blowing up."""
        return self.growth <= _LEVEL_GROWTH


class DivergenceMonitor:
    """Follows a run, and notes the step at which each sample blows up.

    A sample blows up when a field is not finite, or passes 1000 times its size. Where reference
    solutions are at hand, they give each field's size. Otherwise there is only the initial
    condition, which a sound run may outgrow: a rod is heated, or noise grows into a pattern.
    A sample that passes its limit is then put on trial. It runs on in rounds, each as long as the
    run took to get there. It is sound if it grows at most 30-fold in a round, and has blown up
    after five rounds in which its growth does not slow.

    Args:
        equation: Says which channels make up one field.
        u0: The initial conditions.
        scales: The scales of the reference solutions, if they are known.
    """

    def __init__(self, equation: Equation, u0: Tensor, scales: Scales | None = None) -> None:
        self._fields = field_channels(equation, u0.shape[1])
        self._peak = self._by_field(_peak(u0))  # [sample, channel], the largest so far
        self._limit = BLOWUP_FACTOR * self._peak  # [sample, channel]
        if scales:
            offset = constant(scales.offset.abs().tolist(), self._peak)
            size = constant(scales.size.tolist(), self._peak)
            self._limit = offset + BLOWUP_FACTOR * (self._peak - offset).maximum(size)
        self._holds_trials = scales is None and not u0.is_meta
        self._lacks_a_size = self._holds_trials and bool((self._limit == 0).any())
        # [sample]: the steps that each has survived, and any blow-up time from before a `resume`.
        self._survived = torch.zeros(len(u0), dtype=torch.int64, device=u0.device)
        self._lost_earlier = torch.full_like(self._survived, math.nan, dtype=torch.float64)
        self._trials: dict[int, _Round] = {}
        self._decided: set[int] = set()

    def resume(self, u: Tensor, steps: int, blowup_time: Tensor) -> None:
        """Go on with a run that reached the state `u` in that many steps."""
        lost, peak = blowup_time.isfinite(), self._by_field(_peak(u))
        self._limit = self._limit.where(peak <= self._limit, BLOWUP_FACTOR * peak)
        self._peak[lost] = math.nan
        self._survived.fill_(steps)
        self._lost_earlier = blowup_time

    @property
    def undecided(self) -> bool:
        """Whether a sample is on trial, so that the run must go on before its frames are known."""
        return bool(self._trials)

    @property
    def all_lost(self) -> bool:
        """Whether every sample has blown up. This waits for the device."""
        return not (self._trials or self._within(self._peak).any())

    def stays_within_limits(self, u: Tensor) -> bool:
        """Whether `u` would put no further sample past its limit. This waits for the device."""
        return not self._trials and bool(self._within(_peak(u))[self._within(self._peak)].all())

    def record(self, u: Tensor, steps: int = 1) -> None:
        """Note the state after that many more steps."""
        self._peak = self._peak.maximum(_peak(u))
        if self._lacks_a_size:  # a field that starts at zero takes its first other value
            first = BLOWUP_FACTOR * self._by_field(self._peak).nan_to_num(0, 0)
            self._limit = self._limit.where(self._limit > 0, first)
        self._survived.add_(self._within(self._peak), alpha=steps)

    def without_lost(self, u: Tensor) -> Tensor:
        """Zero the lost samples of `u`, whose overflow would spoil the shared gradients."""
        margin = _SAFE_FOR_GRADIENTS if self._holds_trials else 1
        safe = self._within(self._peak / margin)
        self._peak = self._peak.where(safe[:, None], math.nan)
        return u.where(_for_each_sample(safe, u), 0)

    def review(self, step: int, overtime: bool = False) -> None:
        """Begin trials, and end those that are decided after that many steps.

        `overtime` says that the run is past its last frame, where the user's step may not work.
        """
        if not self._holds_trials:
            return
        self._lacks_a_size = self._lacks_a_size and bool((self._limit == 0).any())
        past_limit = (~self._within(self._peak)).nonzero()[:, 0].tolist()
        for sample in set(past_limit) - self._decided:
            peak = self._by_field(self._peak[sample, None])[0]
            trial = self._trials.pop(sample, None)
            if not peak.isfinite().all():
                self._decide(sample, step, sound=bool(overtime and trial and trial.is_level))
            elif trial is None:
                self._trials[sample] = self._new_round(sample, step, peak, _ROUNDS, math.inf)
            else:
                self._continue_trial(sample, step, trial._replace(latest=peak))

    def adjourn(self, step: int) -> None:
        """Decide every trial by what is known, since the run cannot go on."""
        while self._trials:
            sample, trial = self._trials.popitem()
            self._decide(sample, step, sound=trial.is_level)

    def _continue_trial(self, sample: int, step: int, trial: _Round) -> None:
        """Judge the round if it is over: acquit the sample, give it another, or count it lost."""
        peak = trial.latest
        if step < trial.end:
            self._trials[sample] = trial
        elif trial.is_level:  # it has a new size, and may yet outgrow that too
            outgrown = peak > self._limit[sample]
            self._limit[sample, outgrown] = BLOWUP_FACTOR * peak[outgrown]
            self._survived[sample] = step
        else:
            # A round in which growth slows, as it does while a source is switched on, is free.
            rate = math.log(trial.growth) / (step - trial.begin)
            rounds_left = trial.rounds_left - (0 if rate < _SLOWING * trial.earlier_rate else 1)
            if rounds_left:
                self._trials[sample] = self._new_round(sample, step, peak, rounds_left, rate)
            else:
                self._decide(sample, step, sound=False)

    def _new_round(
        self, sample: int, step: int, peak: Tensor, rounds_left: int, rate: float
    ) -> _Round:
        """Begin a round that is as long as the sample took to pass its limit."""
        length = max(int(self._survived[sample]) + 1, _SHORTEST_ROUND)
        return _Round(step, step + length, peak, peak, rounds_left, rate)

    def _decide(self, sample: int, step: int, sound: bool) -> None:
        """Close a sample's trial for good. A sound sample has survived up to this step."""
        self._decided.add(sample)
        if sound:
            self._survived[sample] = step

    def as_of(self, step: int, dt: float, u: Tensor) -> tuple[Tensor, Tensor]:
        """The states `u` of that step with NaN for those lost by then, and when each was lost."""
        lost_earlier = self._lost_earlier.isfinite()
        alive = (self._survived >= step) & ~lost_earlier
        time = torch.where(alive, math.nan, (self._survived + 1).double() * dt)
        time = time.where(~lost_earlier, self._lost_earlier)
        return u.where(_for_each_sample(alive, u), math.nan), time

    def _within(self, peak: Tensor) -> Tensor:
        """Whether each sample's peaks are within its limits. NaN is not."""
        return (peak <= self._limit).all(1)

    def _by_field(self, peak: Tensor) -> Tensor:
        """Give each channel of `peak` [sample, channel] the largest peak of its field."""
        shared = peak.clone()
        for channels in self._fields:
            if len(channels) > 1:
                field = as_index(channels, peak)
                shared[:, field] = peak[:, field].amax(1, keepdim=True)
        return shared


def _peak(u: Tensor) -> Tensor:
    """The largest magnitude in each channel of each sample, [sample, channel]."""
    u = u.detach()
    # The modulus of a complex number is slow; its larger part is within a factor of √2.
    parts = torch.view_as_real(u.resolve_conj()) if u.is_complex() else u
    return parts.abs().amax(dim=tuple(range(2, parts.ndim)))


def _for_each_sample(flags: Tensor, u: Tensor) -> Tensor:
    """Shape `flags` [sample] to broadcast against the states `u`."""
    return flags.view(-1, *[1] * (u.ndim - 1))
