"""The forms that integrators ask for. Each docstring's first line completes "it needs ..."."""

from typing import Protocol, runtime_checkable

from torch import Tensor

from scorestab.grid import Fourier, Grid


@runtime_checkable
class Semilinear(Protocol):
    """a Fourier symbol and a nonlinear term, û_t = L(k) û + N(û)"""

    def symbol(self, fourier: Fourier) -> Tensor:
        """L(k), which broadcasts against a spectrum [sample, channel, *modes]."""

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        """N(û), from spectrum to spectrum."""


@runtime_checkable
class ConservationLaw(Protocol):
    """a real flux with a wave speed to upwind along, u_t + f(u)_x = s(u)"""

    def flux(self, u: Tensor) -> Tensor:
        """f(u)."""

    def wave_speed(self, u: Tensor) -> Tensor:
        """f'(u), with its sign."""

    def source(self, u: Tensor, grid: Grid) -> Tensor:
        """s(u): the remaining terms, by central differences."""


@runtime_checkable
class System(Protocol):
    """a system of conservation laws, u_t + Σ fₐ(u)ₐ = 0, with its wave speeds"""

    def flux_along(self, u: Tensor, axis: int) -> Tensor:
        """fₐ(u)."""

    def wave_speeds(self, u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """The least and the greatest eigenvalue of fₐ'(u), each [sample, 1, *space]."""

    def to_primitive(self, u: Tensor) -> Tensor:
        """The variables in which to reconstruct. They may be `u` itself."""

    def from_primitive(self, w: Tensor) -> Tensor:
        """The inverse of `to_primitive`."""


@runtime_checkable
class FiniteDifference(Protocol):
    """the equation's own finite differences in space, u_t = F(u)"""

    def tendency(self, u: Tensor, grid: Grid) -> Tensor:
        """F(u)."""


@runtime_checkable
class Splitting(Protocol):
    """a term in u_xx and a pointwise term that can be solved exactly, u_t = c u_xx + g(u)"""

    def laplacian_coefficient(self) -> complex:
        """c."""

    def pointwise_flow(self, u: Tensor, dt: float) -> Tensor:
        """The solution of u_t = g(u) after the time `dt`."""
