"""The conformance check of equations."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import torch
from torch import Tensor
from torch.autograd.functional import jvp

from scorestab._util import registry
from scorestab.core.scheme import Scheme
from scorestab.equations import ConservationLaw, FiniteDifference, Semilinear, Splitting, System
from scorestab.equations.symmetries import ISOTROPIC, mirror_axes, mirrored, swapped, swaps_axes
from scorestab.equations.time import at_time
from scorestab.grid import require_grid
from scorestab.grid.boundaries import AXES
from scorestab.integrators import FTCS, ForwardEuler
from scorestab.integrators.finite_volume import finite_volumes
from scorestab.integrators.method_of_lines import timed_tendency
from scorestab.problem import Problem
from scorestab.problem.fixed_fields import with_plain_fields
from scorestab.testing.common import double_precision_case, final_state, gap, require

# The relative errors that are allowed where float64's rounding is the only cause: in an identity
# of a few operations, in a derivative by autograd, and after transforms, eigenvalues or a step.
_IDENTITY, _DERIVATIVE, _LONG_COMPUTATION = 1e-10, 1e-8, 1e-6

StateMap = Callable[[Tensor], Tensor]


def check_equation(problem: Problem, u0: Tensor, tolerance: float = 0.02) -> None:
    """Check that an equation's forms agree, keep its invariants and obey its symmetries.

    For a `System`, the wave speeds and the primitive variables are checked, and that finite volumes
    keep its invariants within the grid's boundaries.

    Args:
        problem: A problem with the equation to check.
        u0: Smooth states that the problem's grid resolves well.
        tolerance: The relative error that is allowed to finite differences on that grid.

    Raises:
        AssertionError: A check failed. The message says which.
        InputError: The equation's arguments cannot be stored.
    """
    require_grid(problem.grid, "check_equation")
    problem, u0 = double_precision_case(problem, u0)
    registry.describe(problem.equation)
    problem = with_plain_fields(problem, u0)
    problem = replace(problem, equation=at_time(problem.equation, u0)(0.0))
    name = type(problem.equation).__name__
    if isinstance(problem.equation, System):
        _check_system(problem, u0, name)
        return
    tendencies = _tendencies(problem, u0)
    require(bool(tendencies), f"{name} offers no form.")
    for first, second in combinations(tendencies, 2):
        error = gap(tendencies[second](u0), tendencies[first](u0))
        require(error < tolerance, f"{name}'s forms {first} and {second} differ by {error:.1%}.")
    if isinstance(problem.equation, ConservationLaw) and problem.equation.channels == 1:
        _, slope = jvp(problem.equation.flux, u0, torch.ones_like(u0))
        error = gap(problem.equation.wave_speed(u0), slope)
        require(error < _DERIVATIVE, f"{name}'s wave_speed is not f'(u).")

    best_form = next(iter(tendencies))
    allowed_drift = _LONG_COMPUTATION if best_form == "Semilinear" else tolerance
    _check_invariants(problem, u0, tendencies[best_form](u0), allowed_drift, name)
    for symmetry, image in _symmetries(problem, name).items():
        for form, tendency in tendencies.items():
            require(
                gap(tendency(image(u0)), image(tendency(u0))) < _LONG_COMPUTATION,
                f"{name}'s form {form} lacks the symmetry '{symmetry}'.",
            )


def _tendencies(problem: Problem, u0: Tensor) -> dict[str, StateMap]:
    """The time derivative according to each form that the equation offers, most accurate first."""
    equation: Any = problem.equation
    grid = require_grid(problem.grid, "A form")

    def semilinear(u: Tensor) -> Tensor:
        fourier = grid.fourier(u)
        u_hat = fourier.forward(u)
        return fourier.inverse(
            equation.symbol(fourier) * u_hat + equation.nonlinear(u_hat, fourier)
        )

    def splitting(u: Tensor) -> Tensor:
        fourier, dt = grid.fourier(u), 1e-4 * problem.dt
        laplacian = fourier.inverse(-fourier.k_squared * fourier.forward(u))
        pointwise = (equation.pointwise_flow(u, dt) - equation.pointwise_flow(u, -dt)) / (2 * dt)
        return equation.laplacian_coefficient() * laplacian + pointwise

    forms: dict[type, StateMap]
    if all(grid.periodic):
        forms = {
            Semilinear: semilinear,
            Splitting: splitting,
            ConservationLaw: lambda u: equation.source(u, grid) - grid.derivative(equation.flux(u)),
            FiniteDifference: lambda u: equation.tendency(u, grid),
        }
    else:
        central = timed_tendency(FTCS().tendency, problem, u0)
        differences = timed_tendency(ForwardEuler().tendency, problem, u0)
        forms = {
            ConservationLaw: lambda u: central(u, 0),
            FiniteDifference: lambda u: differences(u, 0),
        }
    return {form.__name__: f for form, f in forms.items() if isinstance(equation, form)}


def _check_invariants(
    problem: Problem, u0: Tensor, u_t: Tensor, allowed_drift: float, name: str
) -> None:
    """Check that each invariant's gradient is orthogonal to u_t, and is as any formula says."""
    equation, grid = problem.equation, problem.grid
    u, formulas = u0.clone().requires_grad_(), equation.invariant_gradients(u0, grid)
    for invariant, value in equation.invariants(u, grid).items():
        require(value.shape == (len(u),), f"{name}'s {invariant} is not of shape [sample].")
        (gradient,) = torch.autograd.grad(value.sum(), u, retain_graph=True)
        if invariant in formulas:
            require(
                gap(math.prod(grid.spacing) * formulas[invariant], gradient) < _DERIVATIVE,
                f"{name}'s invariant_gradients is wrong for '{invariant}'.",
            )
        rate = (gradient.conj() * u_t).real.flatten(1).sum(1)
        cosine = rate.abs() / (gradient.flatten(1).norm(dim=1) * u_t.flatten(1).norm(dim=1))
        require(
            cosine.max().item() < allowed_drift,
            f"{name} does not conserve its invariant '{invariant}'.",
        )


def _symmetries(problem: Problem, name: str) -> dict[str, StateMap]:
    """The map of states for each of the equation's symmetries that its grid has too."""
    equation, grid = problem.equation, problem.grid
    known = [*ISOTROPIC, "phase"]
    for symmetry in equation.symmetries:
        require(symmetry in known, f"{name}'s symmetry '{symmetry}' is none of {known}.")
    maps: dict[str, StateMap] = {}
    for dim in equation.shift_dims(grid):
        maps[f"shift_{AXES[grid.ndim + dim]}"] = partial(torch.roll, shifts=3, dims=dim)
    for axis in mirror_axes(equation, grid):
        maps[f"mirror_{AXES[axis]}"] = partial(mirrored, equation, axis=axis)
    if swaps_axes(equation, grid):
        maps["swap_xy"] = partial(swapped, equation)
    if "phase" in equation.symmetries:
        require(equation.complex, f"{name} is real, so it has no phase.")
        maps["phase"] = lambda u: u * complex(0.6, 0.8)
    return maps


def _check_system(problem: Problem, u0: Tensor, name: str) -> None:
    """Check a system's variables and fluxes, and then one step of its finite volumes."""
    equation: Any = problem.equation
    require(
        gap(equation.from_primitive(equation.to_primitive(u0)), u0) < _IDENTITY,
        f"{name}'s from_primitive does not undo its to_primitive.",
    )
    for axis in range(problem.grid.ndim):
        _check_flux(equation, u0, axis, name)
    symmetries = _symmetries(problem, name)
    # A step of one axis at a time lacks this symmetry, so it is checked on the fluxes.
    swap = symmetries.pop("swap_xy", None)
    if swap:
        require(
            gap(swap(equation.flux_along(u0, 0)), equation.flux_along(swap(u0), 1)) < _IDENTITY,
            f"{name}'s flux lacks the symmetry 'swap_xy'.",
        )
    _check_finite_volumes(problem, u0, symmetries, name)


def _check_flux(equation: Any, u0: Tensor, axis: int, name: str) -> None:
    """Check the flux along one axis against the wave speeds and any mirror symmetry."""

    def flux(u: Tensor) -> Tensor:
        return equation.flux_along(u, axis)

    channels = u0.shape[1]
    directions = torch.eye(channels, dtype=u0.dtype).view(-1, 1, channels, *[1] * (u0.ndim - 2))
    columns = [jvp(flux, u0, direction.expand_as(u0))[1] for direction in directions]
    eigenvalues = torch.linalg.eigvals(torch.stack(columns, -1).movedim(1, -2)).real
    extremes = torch.stack([eigenvalues.amin(-1), eigenvalues.amax(-1)], dim=1)
    require(
        gap(torch.cat(equation.wave_speeds(u0, axis), dim=1), extremes) < _LONG_COMPUTATION,
        f"{name}'s wave_speeds are not the extreme eigenvalues of its flux.",
    )
    if f"mirror_{AXES[axis]}" in equation.symmetries:
        image = partial(mirrored, equation, axis=axis)
        require(
            gap(-image(flux(u0)), flux(image(u0))) < _IDENTITY,
            f"{name}'s flux lacks the symmetry 'mirror_{AXES[axis]}'.",
        )


def _check_finite_volumes(
    problem: Problem, u0: Tensor, symmetries: dict[str, StateMap], name: str
) -> None:
    """Check that one step of finite volumes keeps the invariants and obeys the symmetries."""
    equation, grid = problem.equation, problem.grid

    def step(u: Tensor) -> Tensor:
        return final_state(problem, Scheme(finite_volumes(equation)), u, 1)

    u = step(u0)
    require(bool(u.isfinite().all()), f"{name} blew up under its finite volumes.")
    size, after = grid.integrate(u0.abs()), equation.invariants(u, grid)
    for invariant, before in equation.invariants(u0, grid).items():
        drift = ((after[invariant] - before).abs() / size).max().item()
        require(drift < _IDENTITY, f"{name} does not keep '{invariant}' within these boundaries.")
    for symmetry, image in symmetries.items():
        require(
            gap(step(image(u0)), image(u)) < _LONG_COMPUTATION,
            f"{name} lacks the symmetry '{symmetry}'.",
        )
