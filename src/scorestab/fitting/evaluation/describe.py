"""Schemes and their components in one line of text, for tables and sentences."""

import inspect
from collections.abc import Mapping
from dataclasses import fields, is_dataclass

from scorestab.core.scheme import Scheme
from scorestab.integrators import Integrator, Richardson, TimeFilter


def describe_scheme(scheme: Scheme) -> str:
    """A scheme's parts and settings, such as "FTCS + ExponentialFilter(cutoff=0.4, order=2)"."""
    text = " + ".join(map(describe_component, (scheme.integrator, *scheme.stabilizers)))
    if scheme.dt:
        text += f", dt ≤ {scheme.dt:.3g}"
    if scheme.points:
        text += f", {scheme.points} points"
    if scheme.refine:
        text += f", {scheme.refine:g} times finer"
    return text


def describe_component(component: object) -> str:
    """A component's name, with those of its arguments that differ from their defaults."""
    arguments = []
    for field in fields(component) if is_dataclass(component) else ():
        value = getattr(component, field.name)
        if isinstance(value, Integrator):
            arguments.append(describe_component(value))
        elif inspect.isroutine(value) or inspect.isclass(value):
            arguments.append(f"{value.__module__}.{value.__name__}")
        elif isinstance(value, int | float | str | list | tuple) and value != field.default:
            text = f"{value:.3g}" if isinstance(value, float) else f"{value}"
            arguments.append(f"{field.name}={text}")
    name = type(component).__name__
    return f"{name}({', '.join(arguments)})" if arguments else name


def describe_refinement(scheme: Scheme, calibrated: bool = False) -> str:
    """A refined solver as a sentence calls it, such as "the solver at dt = 0.01 on 128 points"."""
    integrator, changes = scheme.integrator, []
    if isinstance(integrator, Richardson):
        changes.append("extrapolated")
    elif isinstance(integrator, TimeFilter):
        changes.append("with a time filter")
    if scheme.dt and not integrator.takes_own_steps:
        changes.append(f"at dt = {scheme.dt:.3g}")
    if isinstance(scheme.points, list):
        changes.append(f"on {' × '.join(map(str, scheme.points))} points")
    if scheme.refine:
        changes.append(f"on a mesh {scheme.refine:g} times finer")
    if calibrated:
        return " ".join(["the calibrated solver", *changes])
    return f"the solver {' '.join(changes)}" if changes else "the bare solver"


def describe_arguments(arguments: Mapping[str, float]) -> str:
    """Values by name, with all their digits, such as "diffusivity = 0.4132, rate = 12.5"."""
    return ", ".join(f"{name} = {value:.12g}" for name, value in arguments.items())
