"""A plugin that asks for all that the built-ins get, through public names alone."""

from dataclasses import dataclass

import torch
from torch import nn

from scorestab import on_field
from scorestab.equations import Fluid
from scorestab.integrators import Compilable, Integrator
from scorestab.networks import Network
from scorestab.stabilizers import LocalStabilizer


class Shifts(Network):
    """A two-layer perceptron on each cell and its neighbours, in a periodic field."""

    def __init__(self, inputs, outputs, conditions, ndim, width=8, offsets=(1,), gain=1.0):
        super().__init__()
        self.offsets, self.gain, self.reach = offsets, gain, max(offsets)
        self.hidden = nn.Conv1d(inputs * (1 + 2 * len(offsets)), width, 1)
        self.embed = nn.Linear(conditions, width)
        self.head = nn.Conv1d(width, outputs, 1, bias=False)
        nn.init.zeros_(self.head.weight)

    def forward(self, x, conditions):
        neighbours = [x.roll(sign * n, -1) for n in self.offsets for sign in (1, -1)]
        hidden = self.hidden(torch.cat([x, *neighbours], 1)) + self.embed(conditions)[..., None]
        return self.gain * self.head(hidden.tanh())


class Stencil(Network):
    """One convolution with no padding, and a head."""

    local = True

    def __init__(self, inputs, outputs, conditions, ndim, kernel, width=8):
        super().__init__()
        self.reach = kernel // 2
        self.hidden = nn.Conv1d(inputs, width, kernel)
        self.head = nn.Conv1d(width, outputs, 1, bias=False)
        nn.init.zeros_(self.head.weight)

    def forward(self, x, conditions):
        return self.head(self.hidden(x).tanh())


@dataclass(kw_only=True)
class Isothermal(Fluid):
    """A gas at one temperature, whose pressure is speed² ρ."""

    speed: float = 1.0

    unit_coefficients = ("speed",)

    def pressure(self, u):
        return self.speed**2 * u[:, :1]

    def sound_speed(self, u):
        return torch.full_like(u[:, :1], self.speed)

    def to_primitive(self, u):
        return torch.cat([u[:, :1], self.velocity(u)], 1)

    def from_primitive(self, w):
        return torch.cat([w[:, :1], w[:, :1] * w[:, 1:]], 1)


class Decay(Integrator):
    """Forward Euler on u_t = -u."""

    def bind(self, problem, u0):
        return on_field(lambda u: u - problem.dt * u)


class CompilableDecay(Decay, Compilable):
    """The same step, which may be compiled."""


@dataclass(kw_only=True)
class Blur(LocalStabilizer):
    """Move each cell a little towards its two neighbours."""

    every: int = 1

    def stencil_reach(self):
        return 1

    def bind(self, problem, u0):
        grid, vectors = problem.grid, problem.equation.vectors
        return on_field(lambda u: u + 0.1 * grid.pad(u, 1, 0, vectors).diff(n=2))
