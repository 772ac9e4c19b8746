"""Checks for components, one line each in a plugin's own tests. Each raises AssertionError.

`u0` is a small batch of smooth, well-resolved states that differ from each other. Any fixed fields
are taken to be 1.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from scorestab._util import registry
from scorestab.core.scheme import Scheme
from scorestab.core.solve import solve
from scorestab.equations import ConservationLaw, FiniteDifference, Semilinear, Splitting, System
from scorestab.equations.symmetries import ISOTROPIC, mirror_axes, mirrored, swapped, swaps_axes
from scorestab.equations.time import at_time
from scorestab.grid.boundaries import AXES
from scorestab.integrators import FTCS, ForwardEuler, Integrator
from scorestab.integrators.finite_volume import finite_volumes
from scorestab.integrators.method_of_lines import timed_tendency
from scorestab.metrics import Context, relative_l2
from scorestab.metrics.base import feed
from scorestab.problem import Problem, State
from scorestab.problem.fixed_fields import with_plain_fields
from scorestab.stabilizers import Stabilizer

__all__ = ["check_equation", "check_integrator", "check_metric", "check_stabilizer"]

_ROUNDING = 1e-11


def check_integrator(integrator: Integrator, problem: Problem, u0: Tensor, steps: int = 16) -> None:
    """It has its declared order in time, over `steps` of `problem.dt`, which must be stable.

    It also keeps shape, dtype and device, and does not mix samples.
    """
    name = type(integrator).__name__
    problem, u0 = _in_double(problem, u0)
    coarse, middle, fine = (
        _solved(problem, Scheme(integrator, dt=problem.dt / n), u0, steps) for n in (1, 2, 4)
    )
    first, second = (relative_l2(a, b).max().item() for a, b in ((coarse, middle), (middle, fine)))
    _require(math.isfinite(first + second), f"{name} blew up. Lower problem.dt.")
    if integrator.order is None:
        _require(first < _ROUNDING, f"{name} declares no order, but is not exact: {first:.1e}.")
    else:
        _require(second > _ROUNDING / 100, f"{name}'s error is rounding alone. Raise problem.dt.")
        order = math.log2(first / second)
        _require(
            abs(order - integrator.order) < 0.35,
            f"{name} declares order {integrator.order}, but converges at order {order:.2f}.",
        )
    _check_update(integrator, problem, u0)


def check_equation(problem: Problem, u0: Tensor, tolerance: float = 0.02) -> None:
    """Its forms give the same u_t, which keeps its invariants and obeys its symmetries.

    A system's wave speeds and primitive variables are checked too, and that its finite volumes
    keep its invariants within the grid's boundaries.

    `tolerance` allows for the error of finite differences on the problem's grid.
    """
    problem, u0 = _in_double(problem, u0)
    registry.describe(problem.equation)
    problem = with_plain_fields(problem, u0)
    problem = replace(problem, equation=at_time(problem.equation, u0)(0.0))
    equation, grid, name = problem.equation, problem.grid, type(problem.equation).__name__
    if isinstance(equation, System):
        _check_system(problem, u0)
        return
    forms = _tendencies(problem, u0)
    _require(bool(forms), f"{name} offers no form.")
    for (first, f), (second, g) in combinations(forms.items(), 2):
        gap = relative_l2(g(u0), f(u0)).max().item()
        _require(gap < tolerance, f"{name}'s forms {first} and {second} differ by {gap:.1%}.")
    if isinstance(equation, ConservationLaw):
        _, slope = torch.autograd.functional.jvp(equation.flux, u0, torch.ones_like(u0))
        gap = relative_l2(equation.wave_speed(u0), slope).max().item()
        _require(equation.channels > 1 or gap < 1e-8, f"{name}'s wave_speed is not f'(u).")

    form, tendency = next(iter(forms.items()))
    u_t, u = tendency(u0), u0.clone().requires_grad_()
    formulas = equation.invariant_gradients(u0, grid)
    for invariant, value in equation.invariants(u, grid).items():
        _require(value.shape == (len(u),), f"{name}'s {invariant} is not of shape [sample].")
        (gradient,) = torch.autograd.grad(value.sum(), u, retain_graph=True)
        if invariant in formulas:
            gap = relative_l2(math.prod(grid.spacing) * formulas[invariant], gradient).max().item()
            _require(gap < 1e-8, f"{name}'s invariant_gradients is wrong for '{invariant}'.")
        terms = (gradient.conj() * u_t).real.flatten(1)
        size = gradient.flatten(1).norm(dim=1) * u_t.flatten(1).norm(dim=1)
        rate = (terms.sum(1).abs() / size).max().item()
        limit = 1e-6 if form == "Semilinear" else tolerance
        _require(rate < limit, f"{name} does not conserve its invariant '{invariant}'.")

    for symmetry, image in _symmetries(problem).items():
        for form, tendency in forms.items():
            gap = relative_l2(tendency(image(u0)), image(tendency(u0))).max().item()
            _require(gap < 1e-6, f"{name}'s form {form} lacks the symmetry '{symmetry}'.")


def _symmetries(problem: Problem) -> dict[str, Callable[[Tensor], Tensor]]:
    """The equation's symmetries that its grid has too."""
    equation, grid, name = problem.equation, problem.grid, type(problem.equation).__name__
    known = [*ISOTROPIC, "phase"]
    for symmetry in equation.symmetries:
        _require(symmetry in known, f"{name}'s symmetry '{symmetry}' is none of {known}.")
    maps: dict[str, Callable[[Tensor], Tensor]] = {}
    for dim in equation.shift_dims(grid):
        maps[f"shift_{AXES[grid.ndim + dim]}"] = partial(torch.roll, shifts=3, dims=dim)
    for axis in mirror_axes(equation, grid):
        maps[f"mirror_{AXES[axis]}"] = partial(mirrored, equation, axis=axis)
    if swaps_axes(equation, grid):
        maps["swap_xy"] = partial(swapped, equation)
    if "phase" in equation.symmetries:
        _require(equation.complex, f"{name} is real, so it has no phase.")
        maps["phase"] = lambda u: u * complex(0.6, 0.8)
    return maps


def _check_system(problem: Problem, u0: Tensor) -> None:
    equation: Any = problem.equation
    grid, name = problem.grid, type(equation).__name__
    gap = relative_l2(equation.from_primitive(equation.to_primitive(u0)), u0).max().item()
    _require(gap < 1e-10, f"{name}'s from_primitive does not undo its to_primitive.")
    directions = torch.eye(u0.shape[1], dtype=u0.dtype).view(-1, 1, u0.shape[1], *[1] * grid.ndim)
    for axis in range(grid.ndim):

        def flux(u: Tensor, axis: int = axis) -> Tensor:
            return equation.flux_along(u, axis)

        columns = [torch.autograd.functional.jvp(flux, u0, d.expand_as(u0))[1] for d in directions]
        speeds = torch.linalg.eigvals(torch.stack(columns, -1).movedim(1, -2)).real
        true = torch.stack([speeds.amin(-1), speeds.amax(-1)], dim=1)
        gap = relative_l2(torch.cat(equation.wave_speeds(u0, axis), dim=1), true).max().item()
        _require(gap < 1e-6, f"{name}'s wave_speeds are not the extreme eigenvalues of its flux.")
        if f"mirror_{AXES[axis]}" in equation.symmetries:
            image = partial(mirrored, equation, axis=axis)
            gap = relative_l2(-image(flux(u0)), flux(image(u0))).max().item()
            _require(gap < 1e-10, f"{name}'s flux lacks the symmetry 'mirror_{AXES[axis]}'.")
    symmetries = _symmetries(problem)
    if swap := symmetries.pop("swap_xy", None):  # which a step of one axis at a time lacks
        gap = (
            relative_l2(swap(equation.flux_along(u0, 0)), equation.flux_along(swap(u0), 1))
            .max()
            .item()
        )
        _require(gap < 1e-10, f"{name}'s flux lacks the symmetry 'swap_xy'.")

    def advance(u: Tensor) -> Tensor:
        return _solved(problem, Scheme(finite_volumes(equation)), u, 1)

    u = advance(u0)
    _require(bool(u.isfinite().all()), f"{name} blew up under its finite volumes.")
    size, after = grid.integrate(u0.abs()), equation.invariants(u, grid)
    for invariant, before in equation.invariants(u0, grid).items():
        drift = ((after[invariant] - before).abs() / size).max().item()
        _require(drift < 1e-10, f"{name} does not keep '{invariant}' within these boundaries.")
    for symmetry, image_of in symmetries.items():
        gap = relative_l2(advance(image_of(u0)), image_of(u)).max().item()
        _require(gap < 1e-6, f"{name} lacks the symmetry '{symmetry}'.")


def check_stabilizer(stabilizer: Stabilizer, problem: Problem, u0: Tensor) -> None:
    """It keeps shape, dtype and device, leaves its input as it was, and does not mix samples."""
    _check_update(stabilizer, *_in_double(problem, u0))


def check_metric(metric: Metric, problem: Problem, u0: Tensor) -> None:
    """Two uneven batches give what one batch of all the samples gives."""
    problem, u0 = _in_double(problem, u0)
    _require(len(u0) >= 3, "check_metric needs three samples or more.")
    weights = torch.linspace(1.1, 1.5, len(u0)).view(-1, *[1] * (u0.ndim - 1))
    state, never = weights * u0.roll(1, -1), torch.full((len(u0),), math.nan)

    def computed(*batches: slice) -> Tensor:
        fresh = metric.clone()
        fresh.reset()
        for rows in batches:
            feed(fresh, Context(problem, u0[rows], state[rows], u0[rows], never[rows]))
        result = fresh.compute()
        return torch.stack([*result.values()]) if isinstance(result, dict) else result

    whole, merged = computed(slice(None)), computed(slice(1), slice(1, None))
    _require(
        torch.allclose(whole, merged, rtol=1e-5, equal_nan=True),
        f"{type(metric).__name__} gives {whole} on one batch, but {merged} on two.",
    )


def _check_update(component: Integrator | Stabilizer, problem: Problem, u0: Tensor) -> None:
    name = type(component).__name__
    _require(len(u0) >= 2, "The check needs two samples or more.")

    def apply(start: Tensor, spoil: bool = False) -> Tensor:
        u = 1.01 * start + 0.01 * start.roll(1, -1)
        if spoil:
            u[0] = math.nan
        given = u.clone()
        with torch.no_grad():
            update = component.bind(with_plain_fields(problem, start), start)
            result = update(State(u, start, (start, 0.99 * start))).u
        same = u.is_meta or torch.allclose(u, given, rtol=0, atol=0, equal_nan=True)
        _require(same, f"{name} changes its input in place.")
        _require(result.shape == u.shape, f"{name} changes the shape to {list(result.shape)}.")
        _require(result.dtype == u.dtype, f"{name} turns {u.dtype} into {result.dtype}.")
        return result

    apply(u0.to(replace(problem, precision="float32").dtype))
    alone = apply(u0[-1:])
    for together in (apply(u0)[-1:], apply(u0, spoil=True)[-1:]):
        gap = relative_l2(together, alone).item()
        _require(gap < 1e-5, f"{name} mixes samples: a result depends on the rest of the batch.")

    # The meta device stands in for a GPU: it rejects tensors that were left on the CPU.
    component = deepcopy(component)
    for part in vars(component).values():
        if isinstance(part, torch.nn.Module):
            part.to("meta")
    try:
        _require(apply(u0.to("meta")).is_meta, f"{name} moves the state to another device.")
    except (RuntimeError, NotImplementedError) as error:
        raise AssertionError(f"{name} does not stay on the state's device: {error}") from error


def _tendencies(problem: Problem, u0: Tensor) -> dict[str, Callable[[Tensor], Tensor]]:
    """u_t according to each form that the equation offers, the most accurate first."""
    equation: Any = problem.equation
    grid = problem.grid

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

    forms: dict[type, Callable[[Tensor], Tensor]] = {
        Semilinear: semilinear,
        Splitting: splitting,
        ConservationLaw: lambda u: equation.source(u, grid) - grid.derivative(equation.flux(u)),
        FiniteDifference: lambda u: equation.tendency(u, grid),
    }
    if not all(grid.periodic):
        differences = timed_tendency(ForwardEuler().tendency, problem, u0)
        central = timed_tendency(FTCS().tendency, problem, u0)
        forms = {
            ConservationLaw: lambda u: central(u, 0),
            FiniteDifference: lambda u: differences(u, 0),
        }
    return {form.__name__: f for form, f in forms.items() if isinstance(equation, form)}


def _solved(problem: Problem, scheme: Scheme, u0: Tensor, steps: int) -> Tensor:
    fixed = dict.fromkeys(problem.equation.fixed, torch.ones(problem.grid.points))
    return solve(problem, scheme, u0, [steps * problem.dt], fixed=fixed).u[:, 0]


def _in_double(problem: Problem, u0: Tensor) -> tuple[Problem, Tensor]:
    problem = replace(problem, precision="float64")
    return problem, problem.as_batch(u0).to(problem.dtype)


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise AssertionError(message)
