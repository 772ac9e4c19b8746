from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab.errors import InputError, NotApplicableError, require_positive, suggest
from scorestab.problem import Problem, Update, on_field
from scorestab.stabilizers.base import Stabilizer


@dataclass(kw_only=True)
class Projection(Stabilizer):
    """Restore invariants to their initial values, by Newton steps along their gradients.

    It works in float64. To training it is a constant shift, through which gradients pass.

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
        double = torch.promote_types(u0.dtype, torch.float64)
        u0 = u0.detach().to(double)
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

        def newton_step(u: Tensor) -> Tensor:
            with torch.inference_mode(False), torch.enable_grad():
                u = u.clone().requires_grad_()
                values = equation.invariants(u, grid)
                if not set(names) <= set(values):
                    values |= equation.diagnostics(u, grid)
                gradients = [
                    torch.autograd.grad(values[name].sum(), u, retain_graph=True)[0]
                    for name in names
                ]
            residuals = targets - torch.stack([values[name].detach() for name in names], dim=1)
            return _shortest_step(u.detach(), torch.stack(gradients, dim=1), residuals)

        def project(u: Tensor) -> Tensor:
            v = u.detach().to(double)
            for _ in range(self.iterations):
                v = v + newton_step(v)
            return v.to(u.dtype) + (u - u.detach()) if u.requires_grad else v.to(u.dtype)

        return on_field(project)


def _shortest_step(u: Tensor, gradients: Tensor, residuals: Tensor) -> Tensor:
    """The shortest step whose inner product with each gradient is that gradient's residual."""

    def real(field: Tensor) -> Tensor:
        return torch.view_as_real(field.resolve_conj()) if field.is_complex() else field

    rows = real(gradients).flatten(2)
    gram = rows @ rows.mT
    lengths = gram.diagonal(dim1=1, dim2=2).sqrt().clamp(min=1e-150)
    distances = residuals / lengths
    # The gradients are dependent at a soliton. Damping by the squared relative distance bounds
    # the step there, and keeps the convergence quadratic elsewhere.
    size = real(u).flatten(1).square().sum(1).clamp(min=1e-300)
    damping = distances.square().sum(1) / size + 1e-12
    cosines = gram / (lengths[:, :, None] * lengths[:, None, :])
    system = cosines + torch.diag_embed(damping[:, None].expand_as(distances))
    weights = torch.linalg.solve_ex(system, distances[..., None]).result.mT / lengths[:, None]
    step = (weights @ rows).reshape(real(u).shape)
    return torch.view_as_complex(step) if u.is_complex() else step
