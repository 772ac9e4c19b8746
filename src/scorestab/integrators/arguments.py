"""Giving a solver other arguments for good, as fitting them to data does."""

from collections.abc import Mapping
from dataclasses import replace

from scorestab.integrators.base import Integrator
from scorestab.integrators.function import Function
from scorestab.problem.ranges import arguments_of, remade


def with_arguments(integrator: Integrator, values: Mapping[str, float]) -> Integrator:
    """Return a copy of the integrator that holds these values of its arguments.

    A value that has a range travels with the problem, and so reaches every scheme that solves it.
    These stay with the one integrator, and leave the reference scheme as it was. An integrator that
    wraps another, under the argument `integrator`, passes them on.
    """
    if not values:
        return integrator
    if isinstance(integrator, Function):
        return replace(integrator, arguments={**integrator.arguments, **values})
    wrapped = arguments_of(integrator).get("integrator")
    if isinstance(wrapped, Integrator):
        return remade(integrator, {**values, "integrator": with_arguments(wrapped, values)})
    return integrator.with_argument_values(values)
