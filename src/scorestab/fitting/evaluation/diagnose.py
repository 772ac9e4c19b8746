"""Estimates of the terms in the conditional stability theorem of Gal, Haber and Ascher.

The theorem: if the step G has the Lipschitz constant L and the defect d, and the correction R
contracts by ρ towards the manifold, then ρ (L ε + d) ≤ ε keeps every state within ε of it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab._util.progress import track
from scorestab._util.sampling import spread
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.data.splits import Truth
from scorestab.errors import InputError
from scorestab.metrics import relative_l2
from scorestab.problem import State

DISTANCE = (
    "The distance to the manifold is taken as the relative L2 distance to the reference state "
    "that was perturbed, which is an upper bound. Perturbations are white noise, and the step is "
    "the K solver steps between corrections, with their filter. These are estimates, not a proof."
)
_STATES = 32
_POWER_ITERATIONS = 8


@dataclass
class Diagnosis:
    """Medians over validation states. The lists have an entry for each of `radii`.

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
def diagnose(corrector: Corrector, validation: Truth, reference: Scheme | None) -> Diagnosis:
    problem, interval = corrector.problem, corrector.score.every
    validation = validation._replace(given=validation.given.repeated(1))  # for any of its frames
    if corrector.scheme.integrator.needs_time(problem.equation):  # one batch has one time
        frames = 1 + (interval in validation.steps[:2])
        validation = Truth(validation.u[:, :frames], validation.steps[:frames], validation.given)
    clean, later = _pairs(corrector, validation, reference)
    uncorrected = Scheme(corrector.scheme.integrator, corrector.before)
    generator = torch.Generator().manual_seed(0)

    def step(u: Tensor) -> Tensor:
        return next(rollout(problem, uncorrected, u, [interval], given=validation.given)).u

    def correct(u: Tensor) -> Tensor:
        state = State(u, clean)
        for stabilizer in [corrector.score, *corrector.after]:
            state = stabilizer.bind(problem, later)(state)
        return state.u

    def sized(direction: Tensor, radius: float) -> Tensor:
        size = radius / relative_l2(clean + direction, clean).clamp(min=1e-30)
        return direction * size.view(-1, *[1] * (clean.ndim - 1))

    def distance(u: Tensor, to: Tensor) -> float:
        return relative_l2(u, to).nan_to_num(torch.inf).median().item()

    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=generator) * clean.abs().mean()
    stepped, direction, small = step(clean), noise, 1e-3
    for _ in range(_POWER_ITERATIONS):
        direction = step(clean + sized(direction, small)) - stepped
    lipschitz, defect = distance(clean + direction, clean) / small, distance(stepped, later)

    def contraction(radius: float) -> float:
        return distance(correct(later + sized(noise, radius)), later) / radius

    radii = torch.logspace(-4, 0, 17, dtype=torch.float64).tolist()
    rhos, cycle, bound = [], [], []
    for radius in track(radii, "Diagnosing", len(radii)):
        rhos.append(contraction(radius))
        cycle.append(distance(correct(step(clean + sized(noise, radius))), later))
        reach = lipschitz * radius + defect
        bound.append(contraction(reach) * reach if reach < torch.inf else torch.inf)
    return Diagnosis(
        radii=radii,
        contraction=rhos,
        cycle=cycle,
        bound=bound,
        lipschitz=lipschitz,
        defect=defect,
        clean_displacement=distance(correct(later), later),
        basin_radius=max((r for r, rho in zip(radii, rhos, strict=True) if rho < 1), default=None),
        holds_at=[r for r, b in zip(radii, bound, strict=True) if b <= r],
        cycle_holds_at=[r for r, c in zip(radii, cycle, strict=True) if c <= r],
    )


def _pairs(
    corrector: Corrector, validation: Truth, reference: Scheme | None
) -> tuple[Tensor, Tensor]:
    """Validation states, and the true states one interval later."""
    problem, interval, steps = corrector.problem, corrector.score.every, validation.steps
    starts = [n for n, step in enumerate(steps) if step + interval in steps]
    if not starts and reference is None:
        raise InputError(
            f"No validation frames are {interval} steps apart, and there is no equation to solve "
            "for them. Set data.times to a shorter horizon, so that no frames are skipped."
        )
    clean = validation.u[:, starts or slice(None)].flatten(0, 1)
    chosen = spread(len(clean), _STATES)
    if starts:
        ends = [steps.index(steps[n] + interval) for n in starts]
        return clean[chosen], validation.u[:, ends].flatten(0, 1)[chosen]
    assert reference is not None
    frames = rollout(problem, reference, clean[chosen], [interval], given=validation.given)
    return clean[chosen], next(frames).u
