"""What a rule may look at."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from scorestab.errors import NotApplicableError
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.experiment import Experiment, FineTuning
from scorestab.grid import Grid, require_grid
from scorestab.networks import Architecture
from scorestab.problem import Problem


class Failures(NamedTuple):
    """How many initial conditions blew up, out of how many."""

    failed: int
    tried: int


@dataclass
class Situation:
    """An experiment whose settings are being chosen.

    Attributes:
        experiment: It holds the choices of the earlier rules.
        stated: The dotted keys that the user has set.
        probes: Measurements of the solver.
        rare_failures: The rule for the filter sets this if a slightly weaker filter loses a few
            initial conditions. The rule for hard initial conditions reads it.
    """

    experiment: Experiment
    stated: Collection[str]
    probes: Probes
    rare_failures: Failures | None = None

    @property
    def problem(self) -> Problem:
        return self.experiment.problem

    @property
    def uniform_grid(self) -> Grid | None:
        """The problem's grid, if it is a uniform one, as U-Nets, fluxes and crops need."""
        try:
            return require_grid(self.problem.grid, "This rule")
        except NotApplicableError:
            return None

    @property
    def network(self) -> Architecture:
        return self.experiment.model.network

    @property
    def gives_increments(self) -> bool:
        """Whether the network is the one for fronts, which adds to each cell directly."""
        # Without a uniform grid every network gives increments, so only its kind tells.
        is_for_fronts = self.uniform_grid is not None or self.network.kind == "front"
        return self.network.predicts == "increment" and is_for_fronts

    @property
    def finetune(self) -> FineTuning:
        return self.experiment.model.finetune
