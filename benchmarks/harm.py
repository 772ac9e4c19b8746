"""Flows to which a fluid's corrector could do harm, for the section `harm` of shocks.py.

Each is a profile: a function of the position, from 0 to 1, that gives the density, the velocity
and the pressure. Shallow water takes the first two, and the density is then its depth.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import torch
from recorder import Figures
from torch import Tensor
from torch.nn import functional

from scorestab import Corrector, Grid, Scheme, solve
from scorestab.correction.corrector import guard_of
from scorestab.equations import Euler, ShallowWater
from scorestab.initial.regions import at_speed, speed_ratio, unit_coordinates
from scorestab.integrators import FiniteVolume

Profile = Callable[[Tensor], tuple[Tensor | float, ...]]
FASTEST_WAVE = 0.9  # its speed, as in the middle of the training range
TOLERATED = 1.1  # times the baseline's error


class FlowGroup(NamedTuple):
    """Profiles by label, along x or, if `radial`, along the distance from the centre."""

    name: str
    profiles: dict[str, Profile]
    boundary: str
    until: float
    radial: bool = False


def wave(amplitude: float, periods: int, gamma: float) -> Profile:
    """A sound wave that runs one way, and in time steepens."""

    def profile(x: Tensor) -> tuple[Tensor, ...]:
        density = 1 + amplitude * (2 * math.pi * periods * x).sin()
        velocity = 2 / (gamma - 1) * (density ** ((gamma - 1) / 2) - 1)
        return density, velocity, density**gamma / gamma

    return profile


def jump(left: tuple[float, ...], right: tuple[float, ...], at: float = 0.5) -> Profile:
    """One constant state up to the position `at`, and another beyond it."""
    return lambda x: tuple(
        torch.full_like(x, a).where(x < at, b) for a, b in zip(left, right, strict=True)
    )


def flow_groups(equation: Euler | ShallowWater) -> list[FlowGroup]:
    """Return faint and steep waves, streams that collide or part, and nearly dry beds."""
    gamma = equation.gamma if isinstance(equation, Euler) else 2.0  # water's pressure is g h² / 2

    def waves(*amplitudes: float) -> dict[str, Profile]:
        return {
            f"{periods} of {amplitude:g}": wave(amplitude, periods, gamma)
            for amplitude, periods in product(amplitudes, (1, 2, 3, 6))
        }

    def streams(sign: int, *machs: float) -> dict[str, Profile]:
        return {
            f"Mach {m:g}": jump((1, sign * m, 1 / gamma), (1, -sign * m, 1 / gamma)) for m in machs
        }

    def releases(at: float, *ratios: float) -> dict[str, Profile]:
        return {f"{ratio:g}": jump((1, 0, 1), (ratio, 0, ratio**gamma), at) for ratio in ratios}

    ratios = (0.35, 0.2, 0.16, 0.1, 0.05, 0.02, 0.01, 1e-3, 1e-4, 1e-10)
    planar = [
        FlowGroup("faint waves", waves(1e-8, 1e-6, 1e-4, 1e-3, 5e-3, 0.02), "periodic", 1.0),
        FlowGroup("waves that steepen", waves(0.05, 0.1, 0.2), "periodic", 1.0),
        FlowGroup("streams that collide", streams(1, 2.5, 3.5, 6, 20, 850), "outflow", 0.6),
        FlowGroup("streams that part", streams(-1, 0.7, 1.6, 2.5, 5), "outflow", 0.3),
        FlowGroup("a release into a thinner fluid", releases(0.5, *ratios), "outflow", 0.3),
    ]
    if equation.ndim == 1:
        return planar
    radial = releases(0.2, 0.15, 0.05, 0.01, 1e-4)
    radial["implosion"] = lambda r: (1.0, -6.0, 1 / gamma)
    return [*planar, FlowGroup("radial releases and an implosion", radial, "outflow", 0.3, True)]


def initial_state(
    equation: Euler | ShallowWater, profile: Profile, grid: Grid, radial: bool
) -> Tensor:
    """The state with this profile, in the unit of time that gives it `FASTEST_WAVE`."""
    x = torch.stack(unit_coordinates(grid))
    if radial:
        position = (x - 0.5).norm(dim=0)
        direction = (x - 0.5) / position
    else:
        position, direction = x[0], torch.zeros_like(x)
        direction[0] = 1
    density, speed, pressure = (value * torch.ones_like(position) for value in profile(position))
    primitive = torch.stack([density, *(speed * direction), pressure])[None, : equation.channels]
    if isinstance(equation, Euler):
        return at_speed(equation, primitive, FASTEST_WAVE)
    ratio = speed_ratio(equation, equation.from_primitive(primitive), FASTEST_WAVE)
    depth, velocity = primitive[:, :1], primitive[:, 1:]
    return equation.from_primitive(torch.cat([ratio**2 * depth, ratio * velocity], 1))


def gains(corrector: Corrector, group: FlowGroup) -> tuple[Tensor, set[int]]:
    """Return the gain on each flow, and the flows that get a warning before the first step.

    A gain is the baseline's L1 error of density over the corrected scheme's, in steps of dt.
    """
    trained = corrector.problem.grid
    if group.radial:
        grid, refinement = replace(trained, boundary=group.boundary), [4, 4]
    else:  # nothing varies along y, so two cells will do
        points, refinement = [trained.points[0], 2][: trained.ndim], [8, 1][: trained.ndim]
        length = [n * trained.spacing[0] for n in points]
        grid = Grid(points, length, boundary={"x": group.boundary}, centring="cell")
    problem = replace(corrector.on(grid).problem, precision="float64")
    end = problem.step_at(group.until) * problem.dt

    fine = grid.with_points([n * k for n, k in zip(grid.points, refinement, strict=True)])
    profiles = group.profiles.values()
    u0 = torch.cat([initial_state(problem.equation, p, fine, group.radial) for p in profiles])
    fine_problem = replace(problem, grid=fine, dt=end)
    reference = solve(fine_problem, Scheme(FiniteVolume()), u0, [end], compile=group.radial).u[:, 0]
    average = functional.avg_pool1d if grid.ndim == 1 else functional.avg_pool2d
    u0, reference = average(u0, refinement), average(reference, refinement)

    def errors(scheme: Scheme) -> Tensor:
        u = solve(problem, scheme, u0, [end]).u[:, 0]
        return (u - reference)[:, 0].abs().flatten(1).mean(1).nan_to_num(math.inf)

    warned = set(guard_of(corrector.on(grid)).start_causes(u0))
    return errors(Scheme(corrector.integrator)) / errors(corrector.scheme), warned


def measure(corrector: Corrector) -> Figures:
    """For each group of flows: the least gain, and the flows that lose with no warning."""
    figures = {}
    for group in flow_groups(corrector.problem.equation):
        gain, warned = gains(corrector, group)
        silent_losses = {
            label: gain[n].item()
            for n, label in enumerate(group.profiles)
            if gain[n] < 1 / TOLERATED and n not in warned
        }
        figures[group.name] = {
            "samples": len(gain),
            "least_gain": gain.min().item(),
            "warned": len(warned),
            "a_tenth_worse_with_no_warning": silent_losses,
        }
    return figures
