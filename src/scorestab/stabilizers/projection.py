import math
from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab.equations.fixed import has_obstacles
from scorestab.errors import InputError, NotApplicableError, require_positive, suggest
from scorestab.grid import in_double
from scorestab.problem import Problem, Update, on_field
from scorestab.stabilizers.base import Stabilizer


@dataclass(kw_only=True)
class Projection(Stabilizer):
    """Restore invariants to their initial values, by Newton steps along their gradients.

    It works in float64, and is differentiable in the state and in the initial one.

    Args:
        invariants: Names of the equation's invariants or diagnostics. By default, all invariants.
        iterations: Newton steps. One is enough where each application has little to restore.
        every: Steps between applications.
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
        if not names:
            raise NotApplicableError(f"{type(equation).__name__} has no invariant to project on.")
        for name in names:
            if name not in known:
                raise InputError(
                    f"{type(equation).__name__} has no invariant '{name}'. {suggest(name, known)}"
                )
        targets = torch.stack([known[name] for name in names], dim=1)
        cell = math.prod(grid.spacing)

        def quantities(u: Tensor) -> dict[str, Tensor]:
            values = equation.invariants(u, grid)
            return values if set(names) <= set(values) else values | equation.diagnostics(u, grid)

        def by_formula(u: Tensor) -> tuple[dict[str, Tensor], list[Tensor]]:
            gradients = equation.invariant_gradients(u, grid)
            return quantities(u), [gradients[name] for name in names]

        def by_autograd(u: Tensor) -> tuple[dict[str, Tensor], list[Tensor]]:
            tracked = u.requires_grad
            with torch.inference_mode(False), torch.enable_grad():
                u = u.clone().requires_grad_()
                values = quantities(u)
                gradients = [
                    torch.autograd.grad(values[name].sum(), u, None, True, tracked)[0] / cell
                    for name in names
                ]
            return {name: x if tracked else x.detach() for name, x in values.items()}, gradients

        has_formulas = set(names) <= set(equation.invariant_gradients(u0, grid))
        linearise = by_formula if has_formulas else by_autograd

        def project(u: Tensor) -> Tensor:
            v = in_double(u)
            for _ in range(self.iterations):
                values, gradients = linearise(v)
                residuals = targets - torch.stack([values[name] for name in names], 1)
                v = _shortest_step(v, torch.stack(gradients, 1), residuals / cell)
            return v.to(u.dtype)

        return on_field(project)


def _shortest_step(u: Tensor, gradients: Tensor, residuals: Tensor) -> Tensor:
    """`u` after the shortest step whose inner product with each gradient is its residual."""
    parts = torch.view_as_real(u.resolve_conj()) if u.is_complex() else u
    point = parts.reshape(len(u), 1, -1)
    rows = (torch.view_as_real(gradients) if u.is_complex() else gradients).flatten(2)
    gram = rows.bmm(rows.mT)
    squares = gram.diagonal(dim1=1, dim2=2).clamp(min=1e-150)
    # The gradients are dependent at a soliton. Damping by the squared relative distance bounds
    # the step there, and keeps the convergence quadratic elsewhere.
    size = point.square().sum(2).clamp(min=1e-100)
    damping = ((residuals.square() / squares).sum(1, keepdim=True) / size).clamp(1e-12, 1e100)
    gram = gram.diagonal_scatter(squares.addcmul(squares, damping), dim1=1, dim2=2)
    weights = torch.linalg.solve_ex(gram, residuals[..., None]).result
    moved = point.baddbmm(weights.mT, rows).view(parts.shape)
    return torch.view_as_complex(moved) if u.is_complex() else moved
