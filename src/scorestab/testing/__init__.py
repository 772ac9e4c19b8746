"""Conformance checks for components, one line each in a plugin's own tests.

Each check takes a problem and `u0`, a small batch of smooth, well-resolved states that differ from
each other. Any fixed fields are taken to be 1. The built-in components pass the same checks.

Example:
    >>> from scorestab import Grid, Problem, testing
    >>> from scorestab.equations import Burgers
    >>> from scorestab.initial import RandomModes
    >>> problem = Problem(equation=Burgers(), grid=Grid(128), dt=1e-3)
    >>> u0 = RandomModes(highest=2).sample(problem.grid, 3)
    >>> testing.check_equation(problem, u0)
"""

from scorestab.testing.equations import check_equation
from scorestab.testing.metrics import check_metric
from scorestab.testing.networks import check_network
from scorestab.testing.updates import check_integrator, check_stabilizer

__all__ = [
    "check_equation",
    "check_integrator",
    "check_metric",
    "check_network",
    "check_stabilizer",
]
