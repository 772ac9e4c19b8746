"""Estimates of the terms in the conditional stability theorem of Gal, Haber and Ascher.

The theorem: if the step G has the Lipschitz constant L and the defect d, and the correction R
contracts by ρ towards the manifold, then ρ (L ε + d) ≤ ε keeps every state within ε of it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab._util.progress import track
from scorestab._util.sampling import spread
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.data.splits import ReferenceSolutions
from scorestab.errors import InputError
from scorestab.metrics import relative_l2
from scorestab.problem import State

DISTANCE = (
    "The distance to the manifold is taken as the relative L2 distance to the reference state "
    "that was perturbed, which is an upper bound. Perturbations are white noise, and the step is "
    "the K solver steps between corrections, with their filter. These are estimates, not a proof."
)
_RADII = tuple(torch.logspace(-4, 0, 17, dtype=torch.float64).tolist())  # four to a decade
# More states and iterations would give steadier estimates, and take longer.
_STATES, _POWER_ITERATIONS = 32, 8
_SMALL_RADIUS = 1e-3  # small enough for the step to be linear, and well above float32's rounding


@dataclass
class Diagnosis:
    """The terms of the stability theorem, as medians over validation states.

    `contraction`, `cycle` and `bound` have an entry for each of `radii`.

    Attributes:
        radii: The sizes ε of the perturbations.
        contraction: ρ: the distance after the correction, over the distance before it.
        cycle: The distance after the step and the correction together.
        bound: ρ (L ε + d), with ρ taken at the distance L ε + d.
        lipschitz: L, by power iteration.
        defect: d: the step's error from a clean state.
        clean_displacement: How far the correction moves a clean state. The theorem assumes 0.
        basin_radius: The largest ε at which ρ < 1, if any.
        holds_at: The radii at which the theorem's condition holds.
        cycle_holds_at: The radii at which the measured cycle does not grow the distance.
    """

    radii: list[float]
    contraction: list[float]
    cycle: list[float]
    bound: list[float]
    lipschitz: float
    defect: float
    clean_displacement: float
    basin_radius: float | None
    holds_at: list[float]
    cycle_holds_at: list[float]


@torch.no_grad()
def diagnose(
    corrector: Corrector, validation: ReferenceSolutions, reference: Scheme | None
) -> Diagnosis:
    """Estimate the theorem's terms, by perturbing validation states with white noise.

    Args:
        reference: Gives the true state one interval on, where the validation set lacks it.
    """
    cycle = _Cycle(corrector, validation, reference)
    lipschitz, defect = cycle.lipschitz_constant(), cycle.defect()
    contractions, distances, bounds = [], [], []
    for radius in track(_RADII, "Diagnosing", len(_RADII)):
        contractions.append(cycle.contraction(radius))
        distances.append(cycle.distance_after(radius))
        after_step = lipschitz * radius + defect
        is_finite = math.isfinite(after_step)
        bounds.append(cycle.contraction(after_step) * after_step if is_finite else math.inf)

    contracting = [radius for radius, rho in zip(_RADII, contractions, strict=True) if rho < 1]
    return Diagnosis(
        radii=list(_RADII),
        contraction=contractions,
        cycle=distances,
        bound=bounds,
        lipschitz=lipschitz,
        defect=defect,
        clean_displacement=cycle.clean_displacement(),
        basin_radius=max(contracting, default=None),
        holds_at=_radii_not_exceeded_by(bounds),
        cycle_holds_at=_radii_not_exceeded_by(distances),
    )


def _radii_not_exceeded_by(distances: list[float]) -> list[float]:
    return [radius for radius, after in zip(_RADII, distances, strict=True) if after <= radius]


class _Cycle:
    """The step G and the correction R, measured about some validation states."""

    def __init__(
        self, corrector: Corrector, validation: ReferenceSolutions, reference: Scheme | None
    ) -> None:
        self._corrector, interval = corrector, corrector.score.every
        self._grid = corrector.problem.grid
        # The setting must hold for any frame, so it drops what it knows of the first.
        self._setting = validation.setting.repeated(1)
        frames = len(validation.steps)
        if corrector.scheme.integrator.needs_time(corrector.problem.equation):
            # A batch has one time, so only initial conditions are perturbed.
            frames = 2 if interval in validation.steps[:2] else 1
        usable = ReferenceSolutions(
            validation.u[:, :frames], validation.steps[:frames], self._setting
        )
        self._clean, self._later = _states_an_interval_apart(corrector, usable, reference)

        clean, generator = self._clean, torch.Generator().manual_seed(0)
        white = torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
        self._noise = white * clean.abs().mean()

    def lipschitz_constant(self) -> float:
        """L: the most by which the step grows a small perturbation, found by power iteration."""
        stepped, direction = self._step(self._clean), self._noise
        for _ in range(_POWER_ITERATIONS):
            direction = self._step(self._clean + self._sized(direction, _SMALL_RADIUS)) - stepped
        return self._distance(self._clean + direction, self._clean) / _SMALL_RADIUS

    def defect(self) -> float:
        """d: the step's error from a clean state."""
        return self._distance(self._step(self._clean), self._later)

    def contraction(self, radius: float) -> float:
        """ρ: the share of a perturbation of that size that the correction leaves."""
        perturbed = self._later + self._sized(self._noise, radius)
        return self._distance(self._correct(perturbed), self._later) / radius

    def distance_after(self, radius: float) -> float:
        """What becomes of a perturbation of that size, after a step and a correction."""
        perturbed = self._clean + self._sized(self._noise, radius)
        return self._distance(self._correct(self._step(perturbed)), self._later)

    def clean_displacement(self) -> float:
        """How far the correction moves a clean state."""
        return self._distance(self._correct(self._later), self._later)

    def _step(self, u: Tensor) -> Tensor:
        """G: the solver's steps of one interval, with the stabilizers ahead of the network."""
        corrector = self._corrector
        scheme, steps = (
            Scheme(corrector.scheme.integrator, corrector.before),
            [corrector.score.every],
        )
        return next(rollout(corrector.problem, scheme, u, steps, setting=self._setting)).u

    def _correct(self, u: Tensor) -> Tensor:
        """R: the network, and the stabilizers that follow it."""
        corrector, state = self._corrector, State(u, self._clean)
        for stabilizer in [corrector.score, *corrector.after]:
            state = stabilizer.bind(corrector.problem, self._later)(state)
        return state.u

    def _sized(self, direction: Tensor, radius: float) -> Tensor:
        """The direction, scaled for each clean state to `radius` times that state's norm."""
        sizes = relative_l2(self._clean + direction, self._clean, self._grid).clamp(min=1e-30)
        return direction * (radius / sizes).view(-1, *[1] * (direction.ndim - 1))

    def _distance(self, u: Tensor, reference: Tensor) -> float:
        """The median relative L2 distance. A state that has blown up is infinitely far."""
        return relative_l2(u, reference, self._grid).nan_to_num(torch.inf).median().item()


def _states_an_interval_apart(
    corrector: Corrector, validation: ReferenceSolutions, reference: Scheme | None
) -> tuple[Tensor, Tensor]:
    """Some validation states, and the true states one interval after them."""
    interval, steps = corrector.score.every, validation.steps

    def states_at(frames: list[int]) -> Tensor:
        states = validation.u[:, frames].flatten(0, 1)
        return states[spread(len(states), _STATES)]

    earlier = [frame for frame, step in enumerate(steps) if step + interval in steps]
    if earlier:
        later = [steps.index(steps[frame] + interval) for frame in earlier]
        return states_at(earlier), states_at(later)
    if reference is None:
        raise InputError(
            f"No validation frames are {interval} steps apart, and there is no equation to solve "
            "for them. Set data.times to a shorter horizon, so that no frames are skipped."
        )
    clean = states_at(list(range(len(steps))))
    solved = rollout(corrector.problem, reference, clean, [interval], setting=validation.setting)
    return clean, next(solved).u
