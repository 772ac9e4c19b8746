"""The conformance checks of integrators and stabilizers, which both map a state to a state."""

import math
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from scorestab.core.scheme import Scheme
from scorestab.grid import Grid
from scorestab.integrators import Integrator
from scorestab.problem import Problem, State
from scorestab.problem.fixed_fields import with_plain_fields
from scorestab.stabilizers import Stabilizer
from scorestab.stabilizers.base import reach_of
from scorestab.testing.common import (
    double_precision_case,
    final_state,
    gap,
    measured_reach,
    require,
)

_ROUNDING = 1e-11  # the relative error that float64 may gather in a short run
_ORDER_TOLERANCE = 0.35  # under a half, so that no method passes for two orders
_SINGLE_ROUNDING = 1e-5  # networks work in float32, and their sums may depend on the batch's size


def check_integrator(integrator: Integrator, problem: Problem, u0: Tensor, steps: int = 16) -> None:
    """Check that an integrator has its declared order in time.

    It must also keep shape, dtype and device, leave its input as it was, and not mix samples.

    Args:
        integrator: The integrator to check. One that declares no order must be exact.
        problem: A problem that it can solve, with a `dt` at which it is stable.
        u0: Two or more smooth states.
        steps: The length of the run, in steps of `problem.dt`.

    Raises:
        AssertionError: A check failed. The message says which.
    """
    name = type(integrator).__name__
    problem, u0 = double_precision_case(problem, u0)
    coarse, middle, fine = (
        final_state(problem, Scheme(integrator, dt=problem.dt / n), u0, steps) for n in (1, 2, 4)
    )
    first, second = gap(coarse, middle), gap(middle, fine)
    require(math.isfinite(first + second), f"{name} blew up. Lower problem.dt.")
    if integrator.order is None:
        require(first < _ROUNDING, f"{name} declares no order, but is not exact: {first:.1e}.")
    else:
        require(second > _ROUNDING / 100, f"{name}'s error is rounding alone. Raise problem.dt.")
        order = math.log2(first / second)
        require(
            abs(order - integrator.order) < _ORDER_TOLERANCE,
            f"{name} declares order {integrator.order}, but converges at order {order:.2f}.",
        )
    check_update(integrator, problem, u0, name)


def check_stabilizer(stabilizer: Stabilizer, problem: Problem, u0: Tensor) -> None:
    """Check that a stabilizer keeps shape, dtype and device, and does not mix samples.

    It must leave its input as it was. On a grid, a `LocalStabilizer` must keep to its reach.

    Args:
        stabilizer: The stabilizer to check.
        problem: A problem that it suits.
        u0: Two or more smooth states.

    Raises:
        AssertionError: A check failed. The message says which.
    """
    problem, u0 = double_precision_case(problem, u0)
    check_update(stabilizer, problem, u0, type(stabilizer).__name__)
    check_reach(stabilizer, problem, u0, type(stabilizer).__name__)


def check_reach(stabilizer: Stabilizer, problem: Problem, u0: Tensor, name: str) -> None:
    """Check that a stabilizer which states a reach keeps within it."""
    stated = reach_of(stabilizer)
    if stated is None or not isinstance(problem.grid, Grid):  # only a grid has halos
        return
    update = stabilizer.bind(with_plain_fields(problem, u0), u0)
    reach = measured_reach(lambda u: update(State(u, u)).u, u0)
    require(reach <= stated, f"{name} reaches {reach} cells, but its halo would be {stated}.")


def check_update(
    component: Integrator | Stabilizer, problem: Problem, u0: Tensor, name: str
) -> None:
    """Check what the time loop assumes of every update. Messages call the component `name`."""
    require(len(u0) >= 2, "The check needs two samples or more.")

    def apply(initial: Tensor, spoil_first: bool = False) -> Tensor:
        u = 1.01 * initial + 0.01 * initial.roll(1, -1)
        if spoil_first:
            u[0] = math.nan
        original = u.clone()
        with torch.no_grad():
            update = component.bind(with_plain_fields(problem, initial), initial)
            result = update(State(u, initial, (initial, 0.99 * initial))).u
        untouched = u.is_meta or torch.allclose(u, original, rtol=0, atol=0, equal_nan=True)
        require(untouched, f"{name} changes its input in place.")
        require(result.shape == u.shape, f"{name} changes the shape to {list(result.shape)}.")
        require(result.dtype == u.dtype, f"{name} turns {u.dtype} into {result.dtype}.")
        return result

    apply(u0.to(replace(problem, precision="float32").dtype))
    alone = apply(u0[-1:])
    for in_a_batch in (apply(u0)[-1:], apply(u0, spoil_first=True)[-1:]):
        require(
            gap(in_a_batch, alone) < _SINGLE_ROUNDING,
            f"{name} mixes samples: a result depends on the rest of the batch.",
        )

    # The meta device stands in for a GPU: it rejects tensors that were left on the CPU.
    component = deepcopy(component)
    for part in vars(component).values():
        if isinstance(part, torch.nn.Module):
            part.to("meta")
    try:
        require(apply(u0.to("meta")).is_meta, f"{name} moves the state to another device.")
    except (RuntimeError, NotImplementedError) as error:
        raise AssertionError(f"{name} does not stay on the state's device: {error}") from error
