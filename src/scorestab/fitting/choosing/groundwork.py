"""The choices that come before all others, for a solver of the user's own.

They settle how good solutions are made, and what may be assumed of an equation that is not given.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from scorestab._util.progress import say
from scorestab.equations import Unknown
from scorestab.equations.symmetries import mirror_axes, mirrored, swapped, swaps_axes
from scorestab.fitting.choosing.choice import Choice
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.choosing.reference import check_reference, find_reference
from scorestab.grid import in_double
from scorestab.grid.boundaries import AXES
from scorestab.initial.from_user import Listed
from scorestab.integrators import Function

EQUATION, REFERENCE, REFERENCE_ERROR = "problem.equation", "data.reference", "data.reference_error"
_AMOUNTS = ("data.train", "data.validation", "data.test")

_DISTURBANCE = 0.05  # of a field's size
# A total or a symmetry holds if a step breaks it by less than this share of the step's change.
# That leaves room for an iterative solver's tolerance.
_HOLDS = 1e-4
_DRIFT_OF_THE_DATA = 0.02  # of a field's size: resampling a fine solution moves its total a little
_CUT_OFF = 1e-3  # of what an inner face passes: an implicit step reaches the far end a little
_SHIFT = 3  # cells


def listed_amounts(probes: Probes, stated: Collection[str]) -> Choice | None:
    """Use each of the initial states that the user has listed, and none twice."""
    data = probes.experiment.data
    if data.supplied or not isinstance(data.initial, Listed):
        return None
    counts = dict(zip(_AMOUNTS, data.initial.counts(), strict=True))
    return Choice(counts, "a sixth of the given states each go to validation and the test")


def reference(probes: Probes, stated: Collection[str]) -> Choice | None:
    """Find a reference by refining the solver, or try the user's own on a few samples first."""
    experiment, data = probes.experiment, probes.experiment.data
    if data.supplied or data.initial is None or data.times is None:
        return None
    tolerance = data.tolerance if "data.tolerance" in stated else None
    if experiment.reference is None and experiment.integrator.adjustable:
        found = find_reference(experiment, tolerance, probes.timed)
        return Choice({REFERENCE: found.reference, REFERENCE_ERROR: found.error}, found.reason)
    solver = experiment.reference and experiment.reference.integrator
    if isinstance(solver, Function) and not (tolerance or data.reference_error):
        checked = check_reference(experiment)
        return checked and Choice({REFERENCE_ERROR: checked.error}, checked.reason)
    return None


def equation(probes: Probes, stated: Collection[str]) -> Choice | None:
    """With no equation, find by trial the totals that the solver keeps, and its symmetries."""
    unknown = probes.problem.equation
    if EQUATION in stated or not isinstance(unknown, Unknown) or unknown.complex:
        return None
    # On a disturbed state nothing holds by chance, as it may on a pulse that is far from a wall.
    truth, size = probes.truth, probes.scales.state.size
    u = in_double(truth.u[:1, len(truth.steps) // 2])
    noise = torch.rand(u.shape, dtype=u.dtype, generator=torch.Generator().manual_seed(0))
    u = u + _DISTURBANCE * noise * size.view(-1, *[1] * (u.ndim - 2))
    stepped = probes.one_step(u)
    change = (stepped - u).abs().flatten(2).sum(2)[0]  # [channel]
    if not change.isfinite().all():
        return None
    rounding = 10 * torch.finfo(probes.problem.dtype).eps * u.abs().flatten(2).mean(2)[0]
    allowed = _HOLDS * change + rounding * math.prod(u.shape[2:]) ** 0.5

    _warn_of_false_periods(probes, u, stepped)
    conserved = _kept_totals(probes, stepped - u, allowed)
    symmetries = tuple(
        name
        for name, image in _candidate_symmetries(probes).items()
        if ((probes.one_step(image(u)) - image(stepped)).abs().flatten(2).sum(2) <= allowed).all()
    )
    if not (conserved or symmetries):
        return None
    learned = replace(unknown, conserved=conserved, symmetries=symmetries)
    return Choice({EQUATION: learned}, "a trial step keeps these totals, and has these symmetries")


def _warn_of_false_periods(probes: Probes, u: Tensor, stepped: Tensor) -> None:
    """Warn where the grid is periodic, but the step passes nothing from one end to the other."""
    grid, size = probes.problem.grid, probes.scales.state.size.view(-1, *[1] * (u.ndim - 2))

    def passed(dim: int, face: int) -> float:
        """How much a change on either side of that face changes the other side in one step."""
        total = 0.0
        for source, target in ((face, face - 1), (face - 1, face)):
            bumped = u.clone()
            bumped.narrow(dim, source, 1).add_(_DISTURBANCE * size)
            total += (
                ((probes.one_step(bumped) - stepped) / size).select(dim, target).abs().sum().item()
            )
        return total

    for name, dim, points, periodic in zip(
        AXES, grid.dims, grid.points, grid.periodic, strict=False
    ):
        if periodic and points > _SHIFT and passed(dim, 0) < _CUT_OFF * passed(dim, points // 2):
            say(
                f"Warning: the grid is periodic in {name}, but the step does not join its two "
                "ends. Give the Grid a boundary, such as 'wall', or 'solver' for any other."
            )


def _kept_totals(probes: Probes, change: Tensor, allowed: Tensor) -> tuple[int, ...]:
    """The channels whose totals neither that `change` nor the good solutions alter."""
    grid, truth = probes.problem.grid, probes.truth
    if any(side.kind not in ("periodic", "wall") for pair in grid.sides for side in pair):
        return ()
    cell, volume, kept = math.prod(grid.spacing), math.prod(grid.length), []
    for channel, size in enumerate(probes.scales.state.size):
        totals = grid.integrate(in_double(truth.u[:, :, channel, None]).flatten(0, 1))
        means = totals.view(truth.u.shape[:2]) / volume
        by_data = (means - means[:, :1]).abs().max() < _DRIFT_OF_THE_DATA * size
        if by_data and grid.integrate(change[:, channel, None]).abs() / cell <= allowed[channel]:
            kept.append(channel)
    return tuple(kept)


def _candidate_symmetries(probes: Probes) -> dict[str, Callable[[Tensor], Tensor]]:
    """Those that the grid has, and that the good solutions must share with the solver."""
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
