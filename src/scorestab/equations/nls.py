"""The nonlinear Schrödinger equation."""

import builtins
from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.grid import Domain, Fourier, Grid, require_grid


@dataclass(kw_only=True)
class NLS(Equation):
    """The cubic Schrödinger equation, ψ_t = i (dispersion ψ_xx + nonlinearity |ψ|² ψ).

    With the defaults, A sech(A x / √2) exp(i k x) is a soliton that travels at the speed 2k.

    Args:
        dispersion: The coefficient of the second derivative.
        nonlinearity: The coefficient of the cubic term. Positive is focusing.
    """

    dispersion: float = 1.0
    nonlinearity: float = 1.0

    complex = True
    symmetries = ("shift_x", "phase")
    observable_name = "|ψ|"

    def symbol(self, fourier: Fourier) -> Tensor:
        return -1j * self.dispersion * fourier.k_squared

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        u = fourier.inverse(u_hat)
        return 1j * self.nonlinearity * fourier.forward(u * u.conj() * u)

    def laplacian_coefficient(self) -> builtins.complex:
        return 1j * self.dispersion

    def pointwise_flow(self, u: Tensor, dt: float) -> Tensor:
        angle = self.nonlinearity * dt * _density(u)
        return u * torch.complex(angle.cos(), angle.sin())

    def invariants(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        """The `mass` ∫|ψ|², the `momentum` and the `hamiltonian`, with spectral derivatives."""
        grid = require_grid(grid, type(self).__name__)
        u_x = grid.derivative(u)
        return {
            "mass": grid.integrate(_density(u)),
            "momentum": grid.integrate((u.conj() * u_x).imag),
            "hamiltonian": self._hamiltonian(u, u_x, grid),
        }

    def invariant_gradients(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        grid = require_grid(grid, type(self).__name__)
        u_x, u_xx, u_xxx = _derivatives(u, grid)
        potential = self.nonlinearity * _density(u)
        return {
            "mass": u + u,
            "momentum": -2j * u_x,
            "hamiltonian": -2 * (self.dispersion * u_xx + potential * u),
            "hirota": -2j * (self.dispersion * u_xxx + 3 * potential * u_x),
        }

    def diagnostics(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        """The Hamiltonian with forward differences, and the next invariant after the usual three.

        Gal, Haber and Ascher report the error of the first, `hamiltonian_forward`. With the second,
        `hirota`, the Hamiltonian of Hirota's third-order flow, there are four invariants: as many
        as two solitons have amplitudes and speeds.
        """
        grid = require_grid(grid, type(self).__name__)
        forward = (grid.neighbour(u, 1) - u) / grid.spacing[0]
        u_x, _, u_xxx = _derivatives(u, grid)
        third_order = self.dispersion * u_xxx + 1.5 * self.nonlinearity * _density(u) * u_x
        return {
            "hamiltonian_forward": self._hamiltonian(u, forward, grid),
            "hirota": grid.integrate((u.conj() * third_order).imag),
        }

    def observable(self, u: Tensor) -> Tensor:
        return u.abs()

    def _hamiltonian(self, u: Tensor, u_x: Tensor, grid: Grid) -> Tensor:
        potential = self.nonlinearity / 2 * _density(u).square()
        return grid.integrate(self.dispersion * _density(u_x) - potential)


def _derivatives(u: Tensor, grid: Grid) -> list[Tensor]:
    """The first three spectral derivatives."""
    fourier = grid.fourier(u)
    spectrum, derivatives = fourier.forward(u), []
    for _ in range(3):
        spectrum = fourier.ik[0] * spectrum
        derivatives.append(fourier.inverse(spectrum))
    return derivatives


def _density(u: Tensor) -> Tensor:
    """The squared modulus |u|², with no square root on the way."""
    return (u * u.conj()).real
