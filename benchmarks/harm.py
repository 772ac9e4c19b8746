"""Starts on which a fluid's corrector could do harm, for the section `harm` of shocks.py.

Each is a profile: a function of the position, from 0 to 1, that gives the density, the velocity
and the pressure. Shallow water takes the first two, and the density is then its depth.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from scorestab import Corrector, Grid, Scheme, solve
from scorestab.equations import Euler, ShallowWater
from scorestab.initial.regions import at_speed, speed_ratio, unit_coordinates
from scorestab.integrators import FiniteVolume

Profile = Callable[[Tensor], tuple[Tensor | float, ...]]
START_SPEED = 0.9  # of the fastest wave, as in the middle of the training starts
TOLERATED = 1.1  # times the bare solver's error


class Family(NamedTuple):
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
    return lambda x: tuple(
        torch.full_like(x, a).where(x < at, b) for a, b in zip(left, right, strict=True)
    )


def families(equation: Euler | ShallowWater) -> list[Family]:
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

    shallow = (0.35, 0.2, 0.16, 0.1, 0.05, 0.02, 0.01, 1e-3, 1e-4, 1e-10)
    planar = [
        Family("faint waves", waves(1e-8, 1e-6, 1e-4, 1e-3, 5e-3, 0.02), "periodic", 1.0),
        Family("waves that steepen", waves(0.05, 0.1, 0.2), "periodic", 1.0),
        Family("streams that collide", streams(1, 2.5, 3.5, 6, 20, 850), "outflow", 0.6),
        Family("streams that part", streams(-1, 0.7, 1.6, 2.5, 5), "outflow", 0.3),
        Family("a release into a thinner fluid", releases(0.5, *shallow), "outflow", 0.3),
    ]
    if equation.ndim == 1:
        return planar
    radial = releases(0.2, 0.15, 0.05, 0.01, 1e-4)
    radial["implosion"] = lambda r: (1.0, -6.0, 1 / gamma)
    return [*planar, Family("radial releases and an implosion", radial, "outflow", 0.3, True)]


def start(equation: Euler | ShallowWater, profile: Profile, grid: Grid, radial: bool) -> Tensor:
    """The state with this profile, in the unit of time that gives it `START_SPEED`."""
    x = torch.stack(unit_coordinates(grid))
    if radial:
        position = (x - 0.5).norm(dim=0)
        direction = (x - 0.5) / position
    else:
        position, direction = x[0], torch.zeros_like(x)
        direction[0] = 1
    density, speed, pressure = (value * torch.ones_like(position) for value in profile(position))
    w = torch.stack([density, *(speed * direction), pressure])[None, : equation.channels]
    if isinstance(equation, Euler):
        return at_speed(equation, w, START_SPEED)
    ratio = speed_ratio(equation, equation.from_primitive(w), START_SPEED)
    return equation.from_primitive(torch.cat([ratio**2 * w[:, :1], ratio * w[:, 1:]], 1))


def gains(corrector: Corrector, family: Family) -> tuple[Tensor, set[int]]:
    """The gain of each start, and the starts that get a warning before the first step.

    A gain is the bare solver's L1 error of density over the corrected scheme's, in steps of dt.
    """
    trained = corrector.problem.grid
    if family.radial:
        grid, refinement = replace(trained, boundary=family.boundary), [4, 4]
    else:  # nothing varies along y, so two cells will do
        points, refinement = [trained.points[0], 2][: trained.ndim], [8, 1][: trained.ndim]
        length = [n * trained.spacing[0] for n in points]
        grid = Grid(points, length, boundary={"x": family.boundary}, centring="cell")
    problem = replace(corrector.on(grid).problem, precision="float64")
    end = problem.step_at(family.until) * problem.dt

    fine = grid.with_points([n * k for n, k in zip(grid.points, refinement, strict=True)])
    profiles = family.profiles.values()
    u0 = torch.cat([start(problem.equation, p, fine, family.radial) for p in profiles])
    reference = replace(problem, grid=fine, dt=end)
    true = solve(reference, Scheme(FiniteVolume()), u0, [end], compile=family.radial).u[:, 0]
    average = (functional.avg_pool1d, functional.avg_pool2d)[grid.ndim - 1]
    u0, true = average(u0, refinement), average(true, refinement)

    def errors(scheme: Scheme) -> Tensor:
        u = solve(problem, scheme, u0, [end]).u[:, 0]
        return (u - true)[:, 0].abs().flatten(1).mean(1).nan_to_num(math.inf)

    warned = set(corrector.on(grid)._guard.start_causes(u0))
    return errors(Scheme(corrector.integrator)) / errors(corrector.scheme), warned


def report(corrector: Corrector) -> None:
    print("\n| starts | count | least gain | warned | a tenth worse, with no warning |")
    print("|---|---|---|---|---|")
    for family in families(corrector.problem.equation):
        gain, warned = gains(corrector, family)
        silent = [
            f"{label}: {gain[n]:.2f}"
            for n, label in enumerate(family.profiles)
            if gain[n] < 1 / TOLERATED and n not in warned
        ]
        row = [family.name, len(gain), f"{gain.min():.2f}", len(warned), ", ".join(silent)]
        print("|", " | ".join(map(str, row)), "|", flush=True)
