"""The base class of networks: the one part of a denoiser that a plugin writes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from torch import Tensor, nn


class Network(nn.Module, ABC):
    """The trainable layers of a corrector, which map real channels to real channels.

    A network sees numbers without units. scorestab scales the state, splits a complex field, fills
    the ghost cells, and adds the previous state and any fixed or derived fields as more channels.

    The constructor is called with keywords. It must take these four:

    - `inputs` and `outputs`, the numbers of channels,
    - `conditions`, how many numbers give the noise level and any varied coefficients,
    - `ndim`, the number of space dimensions.

    If it takes `channels`, `kernel` or `patch`, it gets those keys of `model.network`. Its other
    arguments come from `model.network.arguments`. Let the last layer start at zero, so that an
    untrained corrector leaves the state alone.

    Attributes:
        local: Chooses how the network is used. If false, it gets a whole periodic field and returns
            one of the same size, which is read as the noise in the state. If true, it does no
            padding, and returns `reach` fewer cells at each end of each axis. The corrector then
            holds on a grid of any extent. The output sets the fluxes between cells, which keeps
            totals and positivity, or with `predicts: increment` each cell's own change.
        reach: How many cells on each side an output depends on. None means the whole field, which
            is possible only on a periodic grid and for a network that is not local.

    Example:
        >>> import torch
        >>> class Pointwise(Network):
        ...     reach = 0
        ...
        ...     def __init__(self, inputs, outputs, conditions, ndim):
        ...         super().__init__()
        ...         self.weight = torch.nn.Parameter(torch.zeros(inputs, outputs))
        ...
        ...     def forward(self, x, conditions):
        ...         return (x.movedim(1, -1) @ self.weight).movedim(-1, 1)
        >>> network = Pointwise(inputs=2, outputs=1, conditions=1, ndim=1)
        >>> network(torch.ones(4, 2, 16), torch.ones(1, 1)).shape
        torch.Size([4, 1, 16])
    """

    local: ClassVar[bool] = False
    reach: int | None = None

    @abstractmethod
    def forward(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Apply the layers, to each sample separately.

        Args:
            x: The input, float32 [sample, inputs, *space].
            conditions: [sample, conditions], or [1, conditions] where all samples share them.

        Returns:
            The output, [sample, outputs, *space].
        """

    def conditioned(self, conditions: Tensor) -> Callable[[Tensor], Tensor]:
        """Fix the conditions, for a run that calls the network many times.

        Override this to work out only once whatever depends on the conditions alone.

        Args:
            conditions: As for `forward`.

        Returns:
            A function of `x` that gives what `forward` gives.
        """
        return lambda x: self(x, conditions)

    @classmethod
    def check(cls, arguments: Mapping[str, Any]) -> None:
        """Refuse bad arguments as the config is read, before any long work. By default all pass.

        Args:
            arguments: What the constructor will get from the config, by name.

        Raises:
            InputError: The network cannot be made with these arguments.
        """
