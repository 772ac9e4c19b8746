"""Running code that was written for a periodic grid on a bounded one."""

from torch import Tensor

from scorestab.grid.fourier import Fourier
from scorestab.grid.grid import Grid, Vectors


class Halo(Grid):
    """A grid with ghost cells on its bounded axes, seen as periodic.

    A stencil wraps round into the far ghost cells only, which are then cropped. So a difference of
    a flux, or of another difference, needs no boundary condition of its own.

    Attributes:
        inner: The grid without the ghost cells.
        widths: The ghost cells at each end of each axis. A periodic axis has none.
    """

    inner: Grid
    widths: list[int]

    def __init__(self, inner: Grid, width: int) -> None:
        widths = [0 if periodic else width for periodic in inner.periodic]
        axes = list(zip(inner.points, inner.spacing, inner.origin, widths, strict=True))
        super().__init__(
            [n + 2 * w for n, _, _, w in axes],
            [(n + 2 * w) * dx for n, dx, _, w in axes],
            [origin - w * dx for _, dx, origin, w in axes],
            centring=inner.centring,
        )
        vars(self).update(inner=inner, widths=widths, spacing=inner.spacing)

    def extend(self, u: Tensor, vectors: Vectors = ()) -> Tensor:
        """Add the ghost cells to a state on the inner grid."""
        for axis, width in enumerate(self.widths):
            if width:
                u = self.inner.pad(u, width, axis, vectors)
        return u

    def crop(self, u: Tensor) -> Tensor:
        """Remove the ghost cells, which undoes `extend`."""
        for dim, width, n in zip(self.dims, self.widths, self.inner.points, strict=True):
            u = u.narrow(dim, width, n)
        return u

    def integrate(self, density: Tensor) -> Tensor:
        """Integrate over the inner grid alone."""
        return self.inner.integrate(self.crop(density))

    def fourier(self, like: Tensor) -> Fourier:
        """Give the inner grid's transform, so that a bounded axis is still refused."""
        return self.inner.fourier(like)
