"""The choices that come before all others, for a solver of the user's own.

They settle how reference solutions are made, the values of the arguments that may be fitted, and
what may be assumed of an unknown equation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from scorestab._util.progress import say
from scorestab.core.scheme import Scheme
from scorestab.equations import Unknown
from scorestab.equations.symmetries import mirror_axes, mirrored, swapped, swaps_axes
from scorestab.fitting.choosing import keys
from scorestab.fitting.choosing.choice import Choice
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.choosing.reference import check_reference, find_reference
from scorestab.fitting.choosing.situation import Situation
from scorestab.fitting.evaluation.calibrate import at_their_bounds, bound_warning, calibrate
from scorestab.grid import Grid, Mesh, in_double
from scorestab.grid.boundaries import AXES
from scorestab.initial.from_user import Listed
from scorestab.integrators import Function

_DISTURBANCE = 0.05  # of a field's size: far above rounding, and too little to upset the solver
# A total or a symmetry holds if a step breaks it by less than this share of the step's change.
# That leaves room for an iterative solver's tolerance.
_HOLDS = 1e-4
_DRIFT_OF_THE_DATA = 0.02  # of a field's size: resampling a fine solution moves its total a little
_CUT_OFF = 1e-3  # of what an inner face passes: an implicit step reaches the far end a little
_STRETCH = 1.1  # of a mesh: enough to change any step that is made from its nodes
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
    """With no equation, find by trial the totals that the solver keeps, and its symmetries.

    A stated equation stands. But if it names no totals, and so would get another kind of network
    on a mesh, the trial is made all the same, for a warning.
    """
    probes, unknown = situation.probes, situation.problem.equation
    if not isinstance(unknown, Unknown) or unknown.complex:
        return None
    is_stated = keys.EQUATION in situation.stated
    if is_stated and (unknown.conserved or situation.uniform_grid or keys.KIND in situation.stated):
        return None
    # On a disturbed state nothing holds by chance, as it may on a pulse that is far from a wall.
    references = probes.references
    u = in_double(references.u[:1, len(references.steps) // 2])
    noise = torch.rand(u.shape, dtype=u.dtype, generator=torch.Generator().manual_seed(0))
    u = u + _DISTURBANCE * noise * probes.scales.state.size_like(u)
    stepped = probes.one_step(u)
    change = _sizes(probes, stepped - u)
    if not change.isfinite().all():
        return None
    rounding = 10 * torch.finfo(probes.problem.dtype).eps * _sizes(probes, u)
    allowed = _HOLDS * change + rounding / probes.problem.grid.size**0.5

    if is_stated:
        _warn_of_unlisted_totals(_conserved_channels(probes, stepped - u, allowed))
        return None
    domain, is_open = probes.problem.grid, False
    if isinstance(domain, Mesh):
        symmetries = _symmetries_on_a_mesh(probes, domain, u, allowed)
    else:
        assert isinstance(domain, Grid)
        _warn_of_false_periods(probes, domain, u, stepped)
        symmetries = _symmetries_on_a_grid(probes, domain, u, stepped, allowed)
        is_open = any(
            side.kind not in ("periodic", "wall") for ends in domain.sides for side in ends
        )
    conserved = () if is_open else _conserved_channels(probes, stepped - u, allowed)
    if not (conserved or symmetries):
        return None
    learned = replace(unknown, conserved=conserved, symmetries=symmetries)
    findings = {"keeps these totals": conserved, "has these symmetries": symmetries}
    reason = "a trial step " + ", and ".join(words for words, seen in findings.items() if seen)
    return Choice({keys.EQUATION: learned}, reason)


def _warn_of_unlisted_totals(conserved: tuple[int, ...]) -> None:
    if conserved:
        say(
            "Warning: your step keeps totals that the equation does not list, so the correction "
            f"will not keep them. If it should, give Unknown the argument conserved={conserved}."
        )


def _sizes(probes: Probes, u: Tensor) -> Tensor:
    """[channel]: the sum of one state's absolute values, each weighted by its volume."""
    return probes.problem.grid.weighted(u.abs()).flatten(2).sum(2)[0]


def _warn_of_false_periods(probes: Probes, grid: Grid, u: Tensor, stepped: Tensor) -> None:
    """Warn where the grid is periodic, but the step passes nothing from one end to the other."""
    size = probes.scales.state.size_like(u)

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
    volume = grid.integrate(torch.ones(1, 1, *grid.shape, dtype=torch.float64))
    cell, conserved = volume / grid.size, []
    for channel, size in enumerate(probes.scales.state.size):
        totals = grid.integrate(in_double(u[:, :, channel, None]).flatten(0, 1))
        means = totals.view(u.shape[:2]) / volume
        by_data = (means - means[:, :1]).abs().max() < _DRIFT_OF_THE_DATA * size
        by_step = grid.integrate(change[:, channel, None]).abs() / cell <= allowed[channel]
        if by_data and by_step:
            conserved.append(channel)
    return tuple(conserved)


def _may_have_symmetries(probes: Probes) -> bool:
    """Whether a symmetry of one step would hold for whole corrected runs."""
    experiment = probes.experiment
    return not (experiment.constrain or experiment.integrator.needs_time(probes.problem.equation))


def _symmetries_on_a_grid(
    probes: Probes, grid: Grid, u: Tensor, stepped: Tensor, allowed: Tensor
) -> tuple[str, ...]:
    """Those of the grid's symmetries that commute with the step from `u` to `stepped`.

    There are none unless the reference solutions are sure to share whichever the solver has.
    """
    shared = probes.experiment.refines_its_solver and _may_have_symmetries(probes)
    if not shared or min(grid.points) <= _SHIFT:
        return ()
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
    return tuple(
        name
        for name, image in images.items()
        if (_sizes(probes, probes.one_step(image(u)) - image(stepped)) <= allowed).all()
    )


def _symmetries_on_a_mesh(
    probes: Probes, mesh: Mesh, u: Tensor, allowed: Tensor
) -> tuple[str, ...]:
    """The reflections of the mesh on which the solver and the reference do to `u` as on itself.

    A reflected mesh keeps the order of its values, so the state needs no change.
    """
    experiment = probes.experiment
    if experiment.data.supplied or not experiment.reference or not _may_have_symmetries(probes):
        return ()
    images = {f"mirror_{AXES[axis]}": mesh.mirrored(axis) for axis in range(mesh.ndim)}
    if mesh.ndim > 1:
        images["swap_xy"] = mesh.swapped()
    schemes = [Scheme(experiment.fitted_solver)]
    if not experiment.refines_its_solver:
        schemes.append(experiment.reference)
    stretched = Mesh(_STRETCH * mesh.points, mesh.cells, centring=mesh.centring)
    probes.spend(2 + len(images))

    def symmetries_of(scheme: Scheme) -> set[str]:
        stepped = probes.one_step_on(mesh, scheme, u)

        def is_the_same_on(other: Mesh) -> bool:
            difference = probes.one_step_on(other, scheme, u) - stepped
            return bool((_sizes(probes, difference) <= allowed).all())

        if is_the_same_on(stretched):  # it holds a mesh of its own, and never sees the reflection
            return set()
        return {name for name, image in images.items() if is_the_same_on(image)}

    shared = set.intersection(*map(symmetries_of, schemes))
    return tuple(name for name in images if name in shared)
