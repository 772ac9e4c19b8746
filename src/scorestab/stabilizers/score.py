from copy import deepcopy
from dataclasses import dataclass

from torch import Tensor

from scorestab.errors import require_positive
from scorestab.networks import NoiseEstimator
from scorestab.problem import Problem, State, Update
from scorestab.stabilizers.base import Stabilizer


@dataclass(kw_only=True)
class ScoreStep(Stabilizer):
    """u + η s(u, σ), where s is a learned score.

    Args:
        denoiser: The trained model.
        sigma: The noise level σ, in the units of the field.
        eta: The step η. At σ², Tweedie's value, the result is the denoised state.
        every: K as the interval between corrections.
        repeats: K as the number of score steps in each correction.
    """

    denoiser: NoiseEstimator
    sigma: float
    eta: float
    every: int = 1
    repeats: int = 1

    def __post_init__(self) -> None:
        require_positive(sigma=self.sigma, eta=self.eta, repeats=self.repeats)

    def _reach(self) -> int | None:
        return self.denoiser.reach and self.denoiser.reach * self.repeats

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        denoiser = self.denoiser
        if denoiser.scale.device != u0.device:  # a copy, since other runs may share the network
            denoiser = deepcopy(denoiser).to(u0.device)
        noise = denoiser.on(problem, self.every).at(self.sigma)

        def apply(state: State) -> State:
            u = state.u
            for _ in range(self.repeats):
                u = u.sub(noise(u, state.previous), alpha=self.eta / self.sigma)
            return State(u, u.clone(), state.history)

        return apply
