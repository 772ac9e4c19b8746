"""The forms in which an equation offers itself to integrators, each by having its methods.

The first line of each form's docstring also explains the form in an error message.
"""

from typing import Protocol, runtime_checkable

from torch import Tensor

from scorestab.grid import Fourier, Grid


@runtime_checkable
class Semilinear(Protocol):
    """A Fourier symbol and a nonlinear term, û_t = L(k) û + N(û).

    This form gives `ETDRK4` and `IFRK4`, and so reference solutions on a periodic grid.
    """

    def symbol(self, fourier: Fourier) -> Tensor:
        """Give the linear term.

        Args:
            fourier: The grid's wavenumbers and transforms.

        Returns:
            L(k), which broadcasts against a spectrum [sample, channel, *modes].
        """

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        """Give the remaining terms.

        Args:
            u_hat: The spectrum û, [sample, channel, *modes].
            fourier: The grid's wavenumbers and transforms.

        Returns:
            N(û), a spectrum of the same shape.
        """


@runtime_checkable
class ConservationLaw(Protocol):
    """A real flux with a wave speed to upwind along, u_t + f(u)_x = s(u).

    This form is for one dimension. It gives `Upwind`, `FTCS`, `Superbee` and `WENO5`. Each method
    takes states [sample, channel, x], and returns the same shape.
    """

    def flux(self, u: Tensor) -> Tensor:
        """The flux f(u)."""

    def wave_speed(self, u: Tensor) -> Tensor:
        """The wave speed f'(u), with its sign."""

    def source(self, u: Tensor, grid: Grid) -> Tensor:
        """The remaining terms s(u), by the grid's central differences."""


@runtime_checkable
class System(Protocol):
    """A system of conservation laws, u_t + Σ fₐ(u)ₐ = 0, with its wave speeds.

    The sum is over the axes a, which are counted from 0. This form gives `FiniteVolume`, and so
    reference solutions with shocks.
    """

    def flux_along(self, u: Tensor, axis: int) -> Tensor:
        """The flux fₐ(u) along that axis, shaped like the states `u`."""

    def wave_speeds(self, u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """The least and the greatest eigenvalue of fₐ'(u), each [sample, 1, *space]."""

    def to_primitive(self, u: Tensor) -> Tensor:
        """The variables in which to reconstruct, shaped like `u`. They may be `u` itself."""

    def from_primitive(self, w: Tensor) -> Tensor:
        """The state whose primitive variables are `w`."""


@runtime_checkable
class FiniteDifference(Protocol):
    """The equation's own finite differences in space, u_t = F(u).

    This form gives `ForwardEuler`, `Midpoint` and `LeapFrog`.
    """

    def tendency(self, u: Tensor, grid: Grid) -> Tensor:
        """Give the time derivative.

        Args:
            u: The states [sample, channel, *space].
            grid: Their grid. Write the differences as if it were periodic: a bounded grid comes
                with four ghost cells at each end, which are cropped afterwards.

        Returns:
            F(u), shaped like `u`.
        """


@runtime_checkable
class Splitting(Protocol):
    """A term in u_xx and a pointwise term that can be solved exactly, u_t = c u_xx + g(u).

    This form gives `SplitStep`.
    """

    def laplacian_coefficient(self) -> complex:
        """The coefficient c."""

    def pointwise_flow(self, u: Tensor, dt: float) -> Tensor:
        """The solution of u_t = g(u) after the time `dt`, from the states `u`."""
