"""The config's section `model.network`, and the network that it names."""

import inspect
import json
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from scorestab._util import registry
from scorestab._util.plain_numbers import plain
from scorestab.errors import InputError, require_positive, suggest
from scorestab.networks.local import FrontNetwork, LocalNetwork
from scorestab.networks.network import Network
from scorestab.networks.unet import UNet

# Stored correctors hold these names without a package, so no plugin's name may displace them.
_BUILT_IN: dict[str, type[Network]] = {"unet": UNet, "local": LocalNetwork, "front": FrontNetwork}
LOCAL_CHANNELS = {"local": [32, 32, 32], "front": [24, 24, 24]}
"""The usual `channels` of the built-in local networks."""

# The constructor's arguments that come from the denoiser, and those that have keys of their own.
_FROM_THE_DENOISER = ("inputs", "outputs", "conditions", "ndim")
_SIZE_KEYS = ("channels", "kernel", "patch")

# Not `Any`, within which the config's parser would import and call a `class_path`.
Argument = bool | int | float | str | list[int] | list[float] | list[str] | None


@dataclass(kw_only=True)
class Architecture:
    """Which network to train, its size, and what it sees.

    Args:
        kind: `unet`, `local`, `front`, or the name under which a plugin registers a network.
            `local` is a small network that moves conserved channels by fluxes through faces. It
            holds on any extent and any boundaries, and keeps positive what must be. `front` is a
            deeper local network, for thin fronts.
        channels: The U-Net's width at each level, or the local network's in each block.
        kernel: The size of the convolutions, an odd number.
        patch: Treat this many points an axis as the channels of one. Wider layers on fewer points
            do more in the same time.
        points: Run the network on a grid of this many points an axis, for fields that the solver's
            grid over-resolves. Modes beyond that grid count as noise.
        previous: Also show the network the state after the previous correction.
        keeps_still: For a local network with `previous`: correct nothing where the solver has
            changed nothing, as at a contact at rest.
        zero_mean: Leave the mean of each channel as it is.
        predicts: What the network gives. `state` makes a denoising autoencoder, which gives the
            clean state directly. `increment` lets a local network add to each cell, in place of
            moving fluxes: it suits reactions, and keeps each channel in the range of the data.
        arguments: More arguments for a plugin's network, by name: numbers, text, or lists of them.
    """

    kind: str = "unet"
    channels: list[int] = field(default_factory=lambda: [16, 24, 32])
    kernel: int = 5
    patch: int = 1
    points: int | None = None
    previous: bool = False
    keeps_still: bool = False
    zero_mean: bool = False
    predicts: Literal["noise", "state", "increment"] = "noise"
    arguments: dict[str, Argument] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_positive(channels=self.channels, kernel=self.kernel, patch=self.patch)
        require_positive(points=self.points)
        if self.kernel % 2 == 0:
            raise InputError(f"kernel must be odd, not {self.kernel}.")
        self.kind = _lasting_name(self.kind)
        self.arguments = _as_a_file_holds(self.arguments)
        if self.keeps_still and not (self.local and self.previous):
            raise InputError("keeps_still needs a local network and previous: true.")
        if self.local and (self.points or self.zero_mean or self.predicts == "state"):
            raise InputError("A local network takes none of points, zero_mean and predicts: state.")
        if self.predicts == "increment" and not self.local:
            raise InputError("predicts: increment needs a local network, such as kind: front.")
        self._require_that_the_network_takes_all()
        self._network_class.check(self._constructor_arguments())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. A release's pickle has no `arguments`."""
        vars(self).update({"arguments": {}} | state)

    @property
    def built_in(self) -> bool:
        """Whether the network is one of scorestab's own, whose usual sizes are known."""
        return self.kind in _BUILT_IN

    @property
    def local(self) -> bool:
        """Whether the network sees only nearby cells, and so holds on a grid of any extent."""
        return self._network_class.local

    @property
    def fewest_weights(self) -> int:
        """A lower bound on the number of weights. It is 0 for a plugin's network."""
        if not self.built_in:
            return 0
        return sum(width * width * self.kernel for width in self.channels)

    def build(self, *, inputs: int, outputs: int, conditions: int, ndim: int) -> Network:
        """Make the untrained network."""
        sizes = {"inputs": inputs, "outputs": outputs, "conditions": conditions, "ndim": ndim}
        network = self._network_class(**sizes, **self._constructor_arguments())
        if network.local and network.reach is None:
            raise InputError(f"The network {self.kind} is local, so it must state its reach.")
        return network

    def as_stored(self) -> dict[str, Any]:
        """The settings as a corrector's file holds them. `Architecture(**settings)` undoes it."""
        settings = asdict(self)
        if not self.arguments:
            del settings["arguments"]
        return settings

    @property
    def _network_class(self) -> type[Network]:
        if self.built_in:
            return _BUILT_IN[self.kind]
        registered = registry.find("networks", self.kind).load()
        if not (isinstance(registered, type) and issubclass(registered, Network)):
            raise InputError(f"{self.kind} is not a subclass of scorestab.networks.Network.")
        return registered

    def _constructor_arguments(self) -> dict[str, Any]:
        taken = inspect.signature(self._network_class).parameters
        return {key: getattr(self, key) for key in _SIZE_KEYS if key in taken} | self.arguments

    def _require_that_the_network_takes_all(self) -> None:
        """Refuse a setting that would be ignored, and an argument that is missing."""
        signature = inspect.signature(self._network_class)
        for key in _SIZE_KEYS:
            if key in signature.parameters:
                continue
            if getattr(self, key) != getattr(Architecture(), key):
                raise InputError(f"The network {self.kind} does not take model.network.{key}.")
        settable = set(signature.parameters) - {*_FROM_THE_DENOISER, *_SIZE_KEYS}
        for name in self.arguments:
            if name in _SIZE_KEYS:
                raise InputError(f"Set model.network.{name}, not model.network.arguments.{name}.")
            if name not in settable:
                hint = suggest(name, settable)
                raise InputError(f"The network {self.kind} has no argument '{name}'. {hint}")
        try:
            signature.bind(**dict.fromkeys(_FROM_THE_DENOISER), **self._constructor_arguments())
        except TypeError as error:
            raise InputError(f"The network {self.kind} cannot be made: {error}.") from error


def _lasting_name(kind: str) -> str:
    """A network's name with its package, so that it outlives a later clash of names."""
    if kind in _BUILT_IN:
        return kind
    entry = registry.find("networks", kind)
    return entry.name if entry.package == "scorestab" else entry.full_name


def _as_a_file_holds(arguments: dict[str, Argument]) -> dict[str, Argument]:
    """The arguments after a trip through JSON, so that training and loading see the same ones."""
    try:
        return json.loads(json.dumps(plain(arguments)))
    except TypeError as error:
        raise InputError(
            f"model.network.arguments takes numbers, text, and lists of them: {error}."
        ) from error
