"""The one number that ranks schemes, in tuning and in the choice of weights."""

import torch
from torch import Tensor

from scorestab.equations.base import by_field
from scorestab.grid import Grid, in_double
from scorestab.metrics.errors import field_error, relative_l2
from scorestab.metrics.stability import NEAR_ZERO
from scorestab.metrics.structure import spectrum
from scorestab.problem import Problem

_SATURATION = 0.5
_COST_OF_DIVERGING = 100.0


def cost(problem: Problem, u: Tensor, truth: Tensor) -> float:
    """The mean over [sample, frame] of the pointwise error, and of two that ignore position.

    The pointwise error alone falls when a misplaced soliton is erased. The spectrum and the
    invariants then lose more than it gains. Each term saturates, since being twice as far out of
    place is no worse, and so one blow-up can outweigh them all. An early one outweighs a late one.
    """
    lost = u.isnan().flatten(2).any(2)
    u, truth = u.flatten(0, 1), truth.flatten(0, 1)
    equation, observe = problem.equation, problem.equation.observable
    ours, true = (
        [_octaves(problem.grid, f) for f in by_field(equation, v).values()] for v in (u, truth)
    )
    terms = torch.stack(
        [
            field_error(equation, observe(u), observe(truth)),
            torch.stack(list(map(relative_l2, ours, true))).mean(0),
            _drift(problem, u, truth),
        ]
    )
    each = _SATURATION * (terms / _SATURATION).tanh().sum(0)
    return each.nan_to_num(_COST_OF_DIVERGING).mean().item() + 2 * int(lost.any(1).sum())


def _octaves(grid: Grid, u: Tensor) -> Tensor:
    """The amplitude in each octave. Single modes would show the distance between two pulses."""
    energy = spectrum(grid, u)
    octave = torch.arange(1, energy.shape[1] + 1).log2().long()
    return energy.new_zeros(len(u), int(octave[-1]) + 1).index_add(1, octave, energy).sqrt()


def _drift(problem: Problem, u: Tensor, truth: Tensor) -> Tensor:
    """The worst invariant's error, so that one which was projected excuses no other.

    It is relative to the invariant's size over the whole set, as one sample's may be near zero.
    """
    found, true = (problem.equation.invariants(in_double(v), problem.grid) for v in (u, truth))
    worst = torch.zeros(len(u), dtype=torch.float64)
    for name, value in true.items():
        if (size := value.square().mean().sqrt()) > NEAR_ZERO:
            worst = worst.maximum((found[name] - value).abs() / size)
    return worst
