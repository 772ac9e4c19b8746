"""The learned correction, as a stabilizer."""

from copy import deepcopy
from dataclasses import dataclass

from torch import Tensor

from scorestab.errors import require_positive
from scorestab.networks import NoiseEstimator
from scorestab.problem import Problem, State, Update
from scorestab.problem.ranges import Ranges
from scorestab.stabilizers.base import LocalStabilizer


@dataclass(kw_only=True)
class ScoreStep(LocalStabilizer):
    """A step up a learned score s, from u to u + η s(u, σ).

    Args:
        denoiser: The trained model.
        sigma: The noise level σ, in the units of the field.
        eta: The step η. At σ², Tweedie's value, the result is the denoised state.
        every: The number of time steps between corrections.
        repeats: The number of score steps in each correction.
    """

    denoiser: NoiseEstimator
    sigma: float
    eta: float
    every: int = 1
    repeats: int = 1

    def __post_init__(self) -> None:
        require_positive(sigma=self.sigma, eta=self.eta, repeats=self.repeats)

    @property
    def local(self) -> bool:
        """Whether the network is local, and so holds on any extent and boundaries."""
        return self.denoiser.local

    @property
    def ranges(self) -> Ranges:
        """The numbers that were varied in training, by name. Each has a `low` and a `high`."""
        return self.denoiser.ranges

    def weights_digest(self) -> bytes:
        """Return a SHA-256 hash of the network's weights."""
        return self.denoiser.digest()

    def denoiser_for(self, problem: Problem) -> NoiseEstimator:
        """Return the model as this step applies it to `problem`. The weights are shared.

        Raises:
            InputError: One of the problem's values is outside its range in training.
        """
        return self.denoiser.on(problem, self.every)

    def stencil_reach(self) -> int | None:
        reach = self.denoiser.reach
        return None if reach is None else reach * self.repeats

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        denoiser = self.denoiser
        if denoiser.device != u0.device:  # a copy, since other runs may share the network
            denoiser = deepcopy(denoiser).to(u0.device)
        noise = denoiser.on(problem, self.every).at(self.sigma)

        def apply(state: State) -> State:
            u = state.u
            for _ in range(self.repeats):
                u = u.sub(noise(u, state.previous), alpha=self.eta / self.sigma)
            return State(u, u.clone(), state.history)

        return apply
