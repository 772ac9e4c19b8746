"""Checks of the user's own step, ahead of any long work."""

from dataclasses import replace

import torch
from torch import Tensor

from scorestab import workers
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme, refined
from scorestab.data.config import Data
from scorestab.data.drawing import TRAINING
from scorestab.data.generate import DataGenerator
from scorestab.data.splits import ReferenceSolutions
from scorestab.errors import InputError
from scorestab.grid import in_double
from scorestab.integrators import Function, Integrator
from scorestab.problem import Problem
from scorestab.problem.setting import DEFAULT_SETTING, Setting

# Two answers for one state may differ by this share of the step's change, since an iterative
# solver may start from its last answer, and by this many roundings.
_REPEATABLE, _ROUNDINGS = 1e-3, 10

# A step is refused for its pace only if all of these agree, since a false alarm stops a fit.
_PACE_TOLERANCE = 1.3  # it moves a state more than this factor too far, or too little
_LEFT_UNEXPLAINED = 0.3  # that factor explains all but this share of its error
_FINER, _NO_BETTER = 8, 0.8  # and steps this many times shorter leave this share of it, or more


@torch.no_grad()
def vet_on_drawn_samples(generator: DataGenerator) -> None:
    """Try the solver and the reference on two initial conditions, if either is the user's code."""
    problem, reference, solver = generator.problem, generator.reference, generator.solver.integrator
    if not any(isinstance(part, Function) for part in (solver, reference.integrator)):
        return
    u0, setting = generator.draw(2, TRAINING, generator.data.initial)
    setting = replace(setting, start=0.0)
    require_sound(problem, reference, u0, setting)
    u1 = next(rollout(problem, reference, in_double(u0), [1], setting=setting)).u
    solutions = ReferenceSolutions(torch.stack([u0, u1.to(u0.dtype)], 1), [0, 1], setting)
    vet_solver(problem, solver, solutions, generator.data)


def vet_solver(
    problem: Problem, solver: Integrator, solutions: ReferenceSolutions, data: Data
) -> None:
    """Check that the user's step is sound and, with `data.check`, keeps the solutions' pace."""
    require_sound(problem, Scheme(solver), solutions.u[:, 0], solutions.setting)
    if isinstance(solver, Function) and data.check:
        _require_pace(problem, solver, solutions)


@torch.no_grad()
def require_sound(
    problem: Problem, scheme: Scheme, u0: Tensor, setting: Setting = DEFAULT_SETTING
) -> None:
    """Check that the user's step works on the first of `u0`, and depends on that state alone.

    Raises:
        InputError: The step fails, remembers earlier calls, or mixes the samples of a batch.
    """
    if not isinstance(scheme.integrator, Function):
        return
    one_step = replace(problem, dt=scheme.own_dt(problem, [1]))
    bare = replace(scheme, stabilizers=[], dt=None)

    def advance(u: Tensor) -> Tensor:
        like_first = setting[:1].later(0).repeated(len(u))
        return next(rollout(one_step, bare, u, [1], setting=like_first)).u

    def advance_first() -> Tensor:
        with workers.raising_failures("The solver fails on a clean start"):
            return advance(u0[:1])

    # With only one sample, any different state will do as a second. The step may fail on it.
    other = u0[-1:] if len(u0) > 1 else u0.flip(-1) * 0.99
    answer = advance_first()
    with workers.ignoring_failures():
        advance(other)  # which a step with a memory would not forget
    repeated_answer = advance_first()
    with workers.ignoring_failures():
        batch_answer = advance(torch.cat([u0[:1], other]))[:1]
    _require_one_answer(u0[:1], answer, repeated_answer, batch_answer)


def _require_one_answer(u0: Tensor, answer: Tensor, repeated: Tensor, in_batch: Tensor) -> None:
    """Refuse a step's `answer` for `u0` unless it is finite, and the same again and in a batch."""
    if answer.isnan().any():
        raise InputError(
            "The solver's first step from a clean start is not finite, or is a thousand times "
            "larger and growing. Check its units and dt."
        )
    size = answer.norm()
    allowed = (answer - u0).norm() * _REPEATABLE + _ROUNDINGS * torch.finfo(u0.dtype).eps * size
    gap = (repeated - answer).norm()
    if not gap <= allowed:
        raise InputError(
            f"The step gave two answers for one state, {gap / size:.2g} apart, so it "
            "remembers earlier calls or draws random numbers. Set all that it reads from `u` in "
            "each call. If it is a multi-level method, let it take `history` and return the next "
            "state and the next history."
        )
    gap = (in_batch - answer).norm()
    if not gap <= allowed:
        raise InputError(
            f"The step's answer for one sample changes by {gap / size:.2g} when another is "
            "added. It must keep samples apart: work along the last axes, or set batched: false."
        )


@torch.no_grad()
def failure_on_a_finer_grid(
    problem: Problem, solver: Integrator, u0: Tensor, setting: Setting
) -> str | None:
    """Try a step at half the spacing, and return the last line of its error if it fails.

    Code that holds arrays of one size does.
    """
    try:
        finer = refined(Scheme(solver), problem.grid, 2)
        with workers.raising_failures("On a finer grid"):
            next(rollout(problem, finer, u0[:1], [1], setting=setting[:1]))
    except Exception as error:
        return str(error).strip().rpartition("\n")[2] or type(error).__name__
    return None


@torch.no_grad()
def _require_pace(problem: Problem, solver: Function, solutions: ReferenceSolutions) -> None:
    """Refuse a step that does not move a state as far as the solutions move in problem.dt.

    A crude step may lag by itself, so where it can take shorter ones, those must do no better.
    """
    u0, steps = solutions.u[:, 0], solutions.steps[1:2]
    true_change = (solutions.u[:, 1] - u0).flatten()

    def change_at(dt: float | None) -> Tensor:
        frames = rollout(problem, Scheme(solver, dt=dt), u0, steps, setting=solutions.setting)
        return (next(frames).u - u0).flatten()

    change = change_at(None)
    if not change.any():  # a step that does nothing leaves all to the network, as the user may wish
        return
    pace = (true_change.vdot(change).real / true_change.norm() ** 2).item()
    error = (change - true_change).norm()
    pace_explains_error = (change - pace * true_change).norm() < _LEFT_UNEXPLAINED * error
    if not pace_explains_error or 1 / _PACE_TOLERANCE < pace < _PACE_TOLERANCE:
        return
    if solver.adjustable:
        finer_error = (change_at(problem.dt / _FINER) - true_change).norm()
        if finer_error < _NO_BETTER * error:
            return
    remedy = "Check that it uses its argument dt" if solver.adjustable else "Set problem.dt to that"
    raise InputError(
        f"The step moves a state {pace:.2g} times as far as the solutions move in problem.dt = "
        f"{problem.dt:g}, as if it advanced by {pace * problem.dt:.2g}. {remedy}, and check its "
        "coefficients. If the step is meant to be that crude, set data.check to false."
    )
