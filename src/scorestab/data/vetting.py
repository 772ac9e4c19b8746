"""Checks of the user's own step, ahead of any long work."""

from dataclasses import replace

import torch
from torch import Tensor

from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.data.config import Data
from scorestab.data.drawing import TRAINING
from scorestab.data.generate import Generator
from scorestab.data.splits import Truth
from scorestab.errors import InputError
from scorestab.grid import in_double
from scorestab.integrators import Function, Integrator
from scorestab.problem import Problem
from scorestab.problem.setting import NOTHING, Given
from scorestab.workers import shared_pools as staff

_REPEATABLE = 1e-3  # of a step's change: an iterative solver may start from its last answer
_PACE_TOLERANCE = 1.3
_LEFT_UNEXPLAINED = 0.3
_FINER = 8


@torch.no_grad()
def vet_on_drawn_starts(generator: Generator) -> None:
    """Try the solver and the reference, where either is the user's function."""
    problem, reference, solver = generator.problem, generator.reference, generator.solver.integrator
    if not any(isinstance(part, Function) for part in (solver, reference.integrator)):
        return
    u0, given = generator.draw(2, TRAINING, generator.data.initial)
    given = replace(given, start=0.0)
    require_sound(problem, reference, u0, given)
    true = next(rollout(problem, reference, in_double(u0), [1], given=given)).u
    truth = Truth(torch.stack([u0, true.to(u0.dtype)], 1), [0, 1], given)
    vet_solver(problem, solver, truth, generator.data)


def vet_solver(problem: Problem, solver: Integrator, truth: Truth, data: Data) -> None:
    require_sound(problem, Scheme(solver), truth.u[:, 0], truth.given)
    if isinstance(solver, Function) and data.check:
        _require_pace(problem, solver, truth)


@torch.no_grad()
def require_sound(problem: Problem, scheme: Scheme, u0: Tensor, given: Given = NOTHING) -> None:
    """From a clean start a step must work, and must depend on its own sample alone."""
    if not isinstance(scheme.integrator, Function):
        return
    one_step = replace(problem, dt=scheme.own_dt(problem, [1]))

    def advance(u: Tensor, clean: bool = True) -> Tensor:
        with staff.failures.uncounted("The solver fails on a clean start" if clean else None):
            bare = replace(scheme, stabilizers=[], dt=None)
            return next(
                rollout(one_step, bare, u, [1], given=given[:1].later(0).repeated(len(u)))
            ).u

    other = u0[-1:] if len(u0) > 1 else u0.flip(-1) * 0.99
    pair = torch.cat([u0[:1], other])
    first = advance(u0[:1])
    advance(other, clean=False)  # which a step with a memory would not forget
    again, together = advance(u0[:1]), advance(pair, clean=False)
    if first.isnan().any():
        raise InputError(
            "The solver's first step from a clean start is not finite, or is a thousand times "
            "larger and growing. Check its units and dt."
        )
    change = (first - u0[:1]).norm() * _REPEATABLE + 10 * torch.finfo(u0.dtype).eps * first.norm()
    if not (gap := (again - first).norm()) <= change:
        raise InputError(
            f"The step gave two answers for one state, {gap / first.norm():.2g} apart, so it "
            "remembers earlier calls or draws random numbers. Set all that it reads from `u` in "
            "each call. If it is a multi-level method, let it take `history` and return the next "
            "state and the next history."
        )
    if not (gap := (together[:1] - first).norm()) <= change:
        raise InputError(
            f"The step's answer for one sample changes by {gap / first.norm():.2g} when another is "
            "added. It must keep samples apart: work along the last axes, or set batched: false."
        )


@torch.no_grad()
def failure_on_a_finer_grid(
    problem: Problem, solver: Integrator, u0: Tensor, given: Given
) -> str | None:
    """What goes wrong in a step at half the spacing, as when code holds arrays of one size."""
    finer = Scheme(solver, points=list(problem.grid.refined(2).points))
    try:
        with staff.failures.uncounted("On a finer grid"):
            next(rollout(problem, finer, u0[:1], [1], given=given[:1]))
    except Exception as error:
        return str(error).strip().rpartition("\n")[2] or type(error).__name__
    return None


@torch.no_grad()
def _require_pace(problem: Problem, solver: Function, truth: Truth) -> None:
    """The step must move a state as far as the solutions move in problem.dt.

    A crude step may lag by itself, so where it can take shorter ones, those must do no better.
    """
    u0, steps = truth.u[:, 0], truth.steps[1:2]
    true = (truth.u[:, 1] - u0).flatten()

    def change(dt: float | None) -> Tensor:
        frame = next(rollout(problem, Scheme(solver, dt=dt), u0, steps, given=truth.given))
        return (frame.u - u0).flatten()

    ours = change(None)
    ratio, error = (true.vdot(ours).real / true.norm() ** 2).item(), (ours - true).norm()
    explains = (ours - ratio * true).norm() < _LEFT_UNEXPLAINED * error
    # A step that does nothing leaves all to the network, which is the user's choice.
    if not (explains and ours.any()) or 1 / _PACE_TOLERANCE < ratio < _PACE_TOLERANCE:
        return
    if solver.adjustable and (change(problem.dt / _FINER) - true).norm() < 0.8 * error:
        return
    remedy = "Check that it uses its argument dt" if solver.adjustable else "Set problem.dt to that"
    raise InputError(
        f"The step moves a state {ratio:.2g} times as far as the solutions move in problem.dt = "
        f"{problem.dt:g}, as if it advanced by {ratio * problem.dt:.2g}. {remedy}, and check its "
        "coefficients. If the step is meant to be that crude, set data.check to false."
    )
