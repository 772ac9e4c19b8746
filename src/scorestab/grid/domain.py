"""What the rest of the code needs of the place where a state lives: a grid or a mesh."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Literal, Self

from torch import Tensor


class Domain(ABC):
    """Where a state's values lie: their volumes and neighbours, and how to refine and resample.

    States on it are [sample, channel, *shape]. A mesh has one axis of space whatever its `ndim`,
    so only `shape` and `dims` describe a state. Domains never change, are compared by their
    content, and can be hashed and pickled. `str` gives a few words for a message.

    Attributes:
        ndim: The number of dimensions of space.
        shape: The sizes of a state's axes of space.
        dims: The positions of those axes in a state, counted from its end.
        size: The number of values in one channel.
        centring: `cell` for cell averages, `node` for point values.
        periodic: Whether each dimension is periodic.
        origin: The lowest corner of the box that holds the domain.
        length: The extent of that box in each dimension.
        spacing: The typical distance between neighbouring values in each dimension.
    """

    if TYPE_CHECKING:  # read-only, while a subclass may hold each as a field or as a property

        @property
        def ndim(self) -> int: ...
        @property
        def shape(self) -> tuple[int, ...]: ...
        @property
        def dims(self) -> tuple[int, ...]: ...
        @property
        def size(self) -> int: ...
        @property
        def centring(self) -> Literal["cell", "node"]: ...
        @property
        def periodic(self) -> tuple[bool, ...]: ...
        @property
        def origin(self) -> tuple[float, ...]: ...
        @property
        def length(self) -> tuple[float, ...]: ...
        @property
        def spacing(self) -> tuple[float, ...]: ...

    @abstractmethod
    def coordinates(self, like: Tensor | None = None) -> tuple[Tensor, ...]:
        """Give the values' positions in each dimension, shaped to broadcast against a state."""

    @abstractmethod
    def weighted(self, density: Tensor) -> Tensor:
        """Weight values [..., *shape] so that their plain mean is a mean by volume."""

    @abstractmethod
    def integrate(self, density: Tensor) -> Tensor:
        """Integrate [sample, channel, *shape] over the domain, and sum over the channels."""

    @abstractmethod
    def differences(self, u: Tensor, order: int = 1) -> list[Tensor]:
        """Take differences between neighbouring values, without dividing by their distance."""

    @abstractmethod
    def refined(self, *factors: float) -> Self:
        """Divide the spacing by a factor, which is 2 by default."""

    @abstractmethod
    def nearest_factor(self, factor: float) -> float:
        """Give the factor nearest to `factor` that `refined` accepts."""

    @abstractmethod
    def resample(
        self, u: Tensor, onto: "Domain", /, truncate: bool = False, flat: bool = False
    ) -> Tensor:
        """Move a state to another domain of the same kind, which covers the same region.

        `truncate` and `flat` choose among a grid's methods: see `Grid.resample`.
        """

    def reconstruct(self, u: Tensor, onto: "Domain", /, truncate: bool = False) -> Tensor:
        """Interpolate to a finer domain in such a way that resampling back gives `u` again."""
        return self.resample(u, onto, truncate)
