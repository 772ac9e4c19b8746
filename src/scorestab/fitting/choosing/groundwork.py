"""The choices that come before all others, for a solver of the user's own.

They settle how reference solutions are made, the values of the arguments that may be fitted, and
what may be assumed of an unknown equation.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from scorestab._util.progress import say
from scorestab.equations import Unknown
from scorestab.equations.symmetries import mirror_axes, mirrored, swapped, swaps_axes
from scorestab.fitting.choosing import keys
from scorestab.fitting.choosing.choice import Choice
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.choosing.reference import check_reference, find_reference
from scorestab.fitting.choosing.situation import Situation
from scorestab.fitting.evaluation.calibrate import at_their_bounds, bound_warning, calibrate
from scorestab.grid import in_double
from scorestab.grid.boundaries import AXES
from scorestab.initial.from_user import Listed
from scorestab.integrators import Function

_DISTURBANCE = 0.05  # of a field's size: far above rounding, and too little to upset the solver
# A total or a symmetry holds if a step breaks it by less than this share of the step's change.
# That leaves room for an iterative solver's tolerance.
_HOLDS = 1e-4
_DRIFT_OF_THE_DATA = 0.02  # of a field's size: resampling a fine solution moves its total a little
_CUT_OFF = 1e-3  # of what an inner face passes: an implicit step reaches the far end a little
_SHIFT = 3  # cells: odd, so that a solver that treats cells in pairs is found out


def split_listed_states(situation: Situation) -> Choice | None:
    """Use each of the initial states that the user has listed, and none twice."""
    data = situation.experiment.data
    if data.supplied or not isinstance(data.initial, Listed):
        return None
    splits = (keys.TRAINING_SAMPLES, keys.VALIDATION_SAMPLES, keys.TEST_SAMPLES)
    counts = dict(zip(splits, data.initial.counts(), strict=True))
    return Choice(counts, "a sixth of the given states each go to validation and the test")


def choose_reference(situation: Situation) -> Choice | None:
    """Find a reference by refining the solver, or try the user's own on a few samples first."""
    experiment, data = situation.experiment, situation.experiment.data
    if data.supplied or data.initial is None or data.times is None:
        return None
    tolerance = data.tolerance if "data.tolerance" in situation.stated else None
    if experiment.reference is None and experiment.integrator.adjustable:
        return find_reference(experiment, tolerance, situation.probes.timed)
    if experiment.reference is None or tolerance or data.reference_error:
        return None
    is_users_step = isinstance(experiment.reference.integrator, Function)
    return check_reference(experiment) if is_users_step else None


def calibrate_solver(situation: Situation) -> Choice | None:
    """Fit the arguments in `calibrate`, so that the later rules see the fitted solver."""
    experiment = situation.experiment
    if not experiment.calibrate or experiment.fitted_arguments:
        return None
    _ = situation.probes.references  # which vets the solver, so that a faulty one is not fitted
    fitted = calibrate(experiment)
    for name in at_their_bounds(experiment.bounds, fitted.arguments):
        say(f"Warning: {bound_warning(name, fitted.arguments[name])}")
    reason = (
        f"on a few training runs the solver's typical error is {fitted.error:.2g} with these, and "
        f"{fitted.first_error:.2g} with its own values"
    )
    return Choice({keys.FITTED_ARGUMENTS: fitted.arguments}, reason)


def learn_equation(situation: Situation) -> Choice | None:
    """With no equation, find by trial the totals that the solver keeps, and its symmetries."""
    probes, unknown = situation.probes, situation.problem.equation
    if keys.EQUATION in situation.stated or not isinstance(unknown, Unknown) or unknown.complex:
        return None
    # On a disturbed state nothing holds by chance, as it may on a pulse that is far from a wall.
    references = probes.references
    u = in_double(references.u[:1, len(references.steps) // 2])
    noise = torch.rand(u.shape, dtype=u.dtype, generator=torch.Generator().manual_seed(0))
    u = u + _DISTURBANCE * noise * probes.scales.state.size_like(u)
    stepped = probes.one_step(u)
    change = (stepped - u).abs().flatten(2).sum(2)[0]  # [channel]
    if not change.isfinite().all():
        return None
    rounding = 10 * torch.finfo(probes.problem.dtype).eps * u.abs().flatten(2).mean(2)[0]
    allowed = _HOLDS * change + rounding * math.prod(u.shape[2:]) ** 0.5

    _warn_of_false_periods(probes, u, stepped)
    conserved = _conserved_channels(probes, stepped - u, allowed)

    def commutes_with_the_step(transform: Callable[[Tensor], Tensor]) -> bool:
        difference = probes.one_step(transform(u)) - transform(stepped)
        return bool((difference.abs().flatten(2).sum(2) <= allowed).all())

    candidates = _candidate_symmetries(probes)
    symmetries = tuple(name for name in candidates if commutes_with_the_step(candidates[name]))
    if not (conserved or symmetries):
        return None
    learned = replace(unknown, conserved=conserved, symmetries=symmetries)
    findings = {"keeps these totals": conserved, "has these symmetries": symmetries}
    reason = "a trial step " + ", and ".join(words for words, seen in findings.items() if seen)
    return Choice({keys.EQUATION: learned}, reason)


def _warn_of_false_periods(probes: Probes, u: Tensor, stepped: Tensor) -> None:
    """Warn where the grid is periodic, but the step passes nothing from one end to the other."""
    grid, size = probes.problem.grid, probes.scales.state.size_like(u)

    def passed(dim: int, face: int) -> float:
        """How much a change on either side of that face changes the other side in one step."""
        total = 0.0
        for source, target in ((face, face - 1), (face - 1, face)):
            bumped = u.clone()
            bumped.narrow(dim, source, 1).add_(_DISTURBANCE * size)
            response = (probes.one_step(bumped) - stepped) / size
            total += response.select(dim, target).abs().sum().item()
        return total

    for name, dim, points, periodic in zip(
        AXES, grid.dims, grid.points, grid.periodic, strict=False
    ):
        if periodic and points > _SHIFT and passed(dim, 0) < _CUT_OFF * passed(dim, points // 2):
            say(
                f"Warning: the grid is periodic in {name}, but the step does not join its two "
                "ends. Give the Grid a boundary, such as 'wall', or 'solver' for any other."
            )


def _conserved_channels(probes: Probes, change: Tensor, allowed: Tensor) -> tuple[int, ...]:
    """The channels whose totals neither that `change` nor the reference solutions alter."""
    grid, u = probes.problem.grid, probes.references.u
    if any(side.kind not in ("periodic", "wall") for pair in grid.sides for side in pair):
        return ()
    cell, volume, conserved = math.prod(grid.spacing), math.prod(grid.length), []
    for channel, size in enumerate(probes.scales.state.size):
        totals = grid.integrate(in_double(u[:, :, channel, None]).flatten(0, 1))
        means = totals.view(u.shape[:2]) / volume
        by_data = (means - means[:, :1]).abs().max() < _DRIFT_OF_THE_DATA * size
        by_step = grid.integrate(change[:, channel, None]).abs() / cell <= allowed[channel]
        if by_data and by_step:
            conserved.append(channel)
    return tuple(conserved)


def _candidate_symmetries(probes: Probes) -> dict[str, Callable[[Tensor], Tensor]]:
    """The grid's symmetries, by name.

    There are none unless the reference solutions are sure to share whichever the solver has.
    """
    experiment, grid = probes.experiment, probes.problem.grid
    timed = experiment.integrator.needs_time(probes.problem.equation)
    if not experiment.refines_its_solver or experiment.constrain or timed:
        return {}
    isotropic = Unknown(symmetries=(*(f"mirror_{axis}" for axis in AXES), "swap_xy"))
    images: dict[str, Callable[[Tensor], Tensor]] = {
        f"shift_{AXES[axis]}": partial(torch.roll, shifts=_SHIFT, dims=dim)
        for axis, dim in enumerate(grid.dims)
        if grid.periodic[axis]
    }
    for axis in mirror_axes(isotropic, grid):
        images[f"mirror_{AXES[axis]}"] = partial(mirrored, isotropic, axis=axis)
    if swaps_axes(isotropic, grid):
        images["swap_xy"] = partial(swapped, isotropic)
    return images if min(grid.points) > _SHIFT else {}
