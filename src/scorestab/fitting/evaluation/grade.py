"""The validation cost: the number that ranks schemes, in tuning and in the choice of weights."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from scorestab._util.sampling import spread
from scorestab.equations import Unknown
from scorestab.equations.base import by_field
from scorestab.errors import NotApplicableError
from scorestab.grid import Domain, in_double
from scorestab.metrics.stability import NEAR_ZERO, gross_sizes
from scorestab.metrics.structure import spectrum
from scorestab.problem import Problem
from scorestab.problem.scales import FAINT, DataScales, Scales

_SATURATION = 0.5  # each term levels off here, where a run has lost the solution anyway
_COST_OF_A_LOST_SAMPLE = 2  # above the three saturated terms together, so no error outweighs it
_COST_OF_A_LOST_FRAME = 100.0  # makes an early blow-up cost more than a late one
_STATES_FOR_A_SIZE = 16  # an invariant's gross size takes a gradient, and need only be rough


@dataclass(frozen=True, kw_only=True)
class Grade:
    """How well a scheme follows reference solutions.

    Attributes:
        error: The mean error, of the samples that never blew up.
        diverged: How many samples blew up.
        cost: The `validation_cost`, or the `cost_of_own_error`. The lower is the better scheme.
    """

    error: float
    diverged: float
    cost: float


def validation_cost(problem: Problem, u: Tensor, reference: Tensor, scales: DataScales) -> float:
    """The mean over [sample, frame] of the pointwise error, and of two that ignore position.

    The pointwise error alone falls when a misplaced soliton is erased. The spectrum and the
    invariants then lose more than it gains. Each term saturates, since being twice as far out of
    place is no worse, and so one blow-up can outweigh them all. An early one outweighs a late one.
    """
    lost_samples = int(u.isnan().flatten(1).any(1).sum())
    u, reference = u.flatten(0, 1), reference.flatten(0, 1)
    observe = problem.equation.observable
    terms = torch.stack(
        [
            scales.ranked.error(observe(u), observe(reference), problem.grid),
            _spectrum_error(problem, u, reference, scales.state),
            _invariant_error(problem, u, reference, scales.state),
        ]
    )
    by_frame = _SATURATION * (terms / _SATURATION).tanh().sum(0)
    mean = by_frame.nan_to_num(_COST_OF_A_LOST_FRAME).mean().item()
    return mean + _COST_OF_A_LOST_SAMPLE * lost_samples


def cost_of_own_error(error: float, u: Tensor) -> float:
    """A cost that ranks schemes by the user's mean error, after their blow-ups as above.

    Args:
        u: The scheme's frames [sample, frame, channel, *space].
    """
    lost = u.isnan().flatten(2).any(2)
    saturated = error / (1 + error) if math.isfinite(error) else 1.0
    lost_frames, lost_samples = lost.double().mean().item(), int(lost.any(1).sum())
    return saturated + _COST_OF_A_LOST_FRAME * lost_frames + _COST_OF_A_LOST_SAMPLE * lost_samples


def _spectrum_error(problem: Problem, u: Tensor, reference: Tensor, scales: Scales) -> Tensor:
    """The relative error of the amplitudes in each octave, as a mean over the fields.

    It is 0 on a domain that has no spectrum.
    """
    predicted = by_field(problem.equation, scales.standardised(u))
    true = by_field(problem.equation, scales.standardised(reference))
    errors = []
    for name, field in true.items():
        try:
            amplitudes = _octaves(problem.grid, field)
        except NotApplicableError:
            return torch.zeros(len(u))
        miss = _octaves(problem.grid, predicted[name]) - amplitudes
        errors.append(miss.norm(dim=1) / amplitudes.norm(dim=1).clamp(min=FAINT))
    return torch.stack(errors).mean(0)


def _octaves(grid: Domain, u: Tensor) -> Tensor:
    """The amplitude in each octave. Single modes would show the distance between two pulses."""
    energy = spectrum(grid, u)
    octave = torch.arange(1, energy.shape[1] + 1).log2().long()
    return energy.new_zeros(len(u), int(octave[-1]) + 1).index_add(1, octave, energy).sqrt()


def _invariant_error(problem: Problem, u: Tensor, reference: Tensor, scales: Scales) -> Tensor:
    """The worst invariant's error, so that one which was projected excuses no other.

    It is relative to the invariant's size over the whole set, as one sample's may be near zero.
    """
    if isinstance(problem.equation, Unknown):  # its invariants are totals, which an offset inflates
        u, reference = scales.centred(u), scales.centred(reference)
    invariants = partial(problem.equation.invariants, grid=problem.grid)
    predicted, true = invariants(in_double(u)), invariants(in_double(reference))
    gross = gross_sizes(invariants, reference[spread(len(reference), _STATES_FOR_A_SIZE)])
    worst = torch.zeros(len(u), dtype=torch.float64)
    for name, value in true.items():
        size = value.square().mean().sqrt()
        if size > NEAR_ZERO * gross[name].mean():
            worst = worst.maximum((predicted[name] - value).abs() / size)
    return worst
