"""Projection on to the states that have the initial values of invariants."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab.equations.fixed import has_obstacles
from scorestab.errors import InputError, NotApplicableError, require_positive, suggest
from scorestab.grid import Domain, Grid, in_double
from scorestab.problem import Problem, Update, on_field
from scorestab.stabilizers.base import Stabilizer

# Floors and bounds that only keep the arithmetic finite, at a zero gradient or a zero state.
_LEAST_GRADIENT_SQUARE, _LEAST_STATE_SQUARE, _MOST_DAMPING = 1e-150, 1e-100, 1e100
# Above float64's rounding, so that the system stays solvable where gradients are dependent.
_LEAST_DAMPING = 1e-12

_Linearisation = tuple[dict[str, Tensor], list[Tensor]]
"""The values of the quantities by name, and the gradient of each one that is to be restored."""


@dataclass(kw_only=True)
class Projection(Stabilizer):
    """A stabilizer that restores invariants to their initial values.

    It takes Newton steps along their gradients, each the shortest in the L2 norm by volume. It
    works in float64, and is differentiable in the state and in the initial one.

    Args:
        invariants: Names of the equation's invariants or diagnostics. By default, all invariants.
        iterations: Newton steps. One is enough where each application has little to restore.
        every: The number of time steps between applications.
    """

    invariants: list[str] | None = None
    iterations: int = 3
    every: int = 1

    def __post_init__(self) -> None:
        require_positive(iterations=self.iterations)

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        equation, grid = problem.equation, problem.grid
        if has_obstacles(equation):
            raise NotApplicableError("A projection would reach into obstacles.")
        u0 = in_double(u0)
        conserved = equation.invariants(u0, grid)
        known = conserved | equation.diagnostics(u0, grid)
        names = self.invariants or list(conserved)
        _require_known(names, known, type(equation).__name__)
        targets = torch.stack([known[name] for name in names], dim=1)
        ones = torch.ones_like(u0[:1, :1].real)
        volume = _mean_volume(grid, ones)

        def quantities(u: Tensor) -> dict[str, Tensor]:
            values = equation.invariants(u, grid)
            return values if set(names) <= set(values) else values | equation.diagnostics(u, grid)

        def by_formula(u: Tensor) -> _Linearisation:
            gradients = equation.invariant_gradients(u, grid)
            return quantities(u), [gradients[name] for name in names]

        def by_autograd(u: Tensor) -> _Linearisation:
            tracked = u.requires_grad
            with torch.inference_mode(False), torch.enable_grad():
                u = u.clone().requires_grad_()
                values = quantities(u)
                volumes = volume * grid.weighted(ones)
                gradients = [_gradient(values[name], u, tracked) / volumes for name in names]
            return {name: x if tracked else x.detach() for name, x in values.items()}, gradients

        has_formulas = set(names) <= set(equation.invariant_gradients(u0, grid))
        linearise = by_formula if has_formulas else by_autograd

        def project(u: Tensor) -> Tensor:
            v = in_double(u)
            for _ in range(self.iterations):
                values, gradients = linearise(v)
                residuals = targets - torch.stack([values[name] for name in names], 1)
                v = _shortest_step(v, torch.stack(gradients, 1), residuals / volume, grid)
            return v.to(u.dtype)

        return on_field(project)


def _require_known(names: list[str], known: dict[str, Tensor], equation_name: str) -> None:
    if not names:
        raise NotApplicableError(f"{equation_name} has no invariant to project on.")
    for name in names:
        if name not in known:
            raise InputError(f"{equation_name} has no invariant '{name}'. {suggest(name, known)}")


def _mean_volume(grid: Domain, ones: Tensor) -> Tensor | float:
    """The volume of a value to which `grid.weighted` gives the weight 1. `ones` is one state."""
    if isinstance(grid, Grid):
        return math.prod(grid.spacing)
    return grid.integrate(ones) / grid.weighted(ones).sum()


def _gradient(values: Tensor, u: Tensor, differentiable: bool) -> Tensor:
    """The gradient of each sample's value with respect to its own state."""
    (gradient,) = torch.autograd.grad(
        values.sum(), u, retain_graph=True, create_graph=differentiable
    )
    return gradient


def _shortest_step(u: Tensor, gradients: Tensor, residuals: Tensor, grid: Domain) -> Tensor:
    """Move `u` by the shortest step whose inner product with each gradient is its residual."""
    parts = torch.view_as_real(u.resolve_conj()) if u.is_complex() else u
    point = parts.reshape(len(u), 1, -1)
    rows, weighted_rows = (
        (torch.view_as_real(x) if u.is_complex() else x).flatten(2)
        for x in (gradients, grid.weighted(gradients))
    )
    gram = weighted_rows.bmm(rows.mT)
    squares = gram.diagonal(dim1=1, dim2=2).clamp(min=_LEAST_GRADIENT_SQUARE)
    # The gradients are dependent at a soliton. Damping by the squared relative distance bounds
    # the step there, and keeps the convergence quadratic elsewhere.
    size = point.square().sum(2).clamp(min=_LEAST_STATE_SQUARE)
    damping = (residuals.square() / squares).sum(1, keepdim=True) / size
    damping = damping.clamp(_LEAST_DAMPING, _MOST_DAMPING)
    gram = gram.diagonal_scatter(squares.addcmul(squares, damping), dim1=1, dim2=2)
    weights = torch.linalg.solve_ex(gram, residuals[..., None]).result
    moved = point.baddbmm(weights.mT, rows).view(parts.shape)
    return torch.view_as_complex(moved) if u.is_complex() else moved
