"""Fine-tuning from stored solver calls, each of which then serves many optimiser steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorestab._util.parallel import shared_map, world_size
from scorestab.core.rollout import rollout
from scorestab.correction.corrector import Corrector
from scorestab.fitting.evaluation.budget import Budget
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.training import crops
from scorestab.fitting.training.batches import random_image
from scorestab.problem import NeedsTime, Problem, State, Update, with_values
from scorestab.problem.poses import in_random_pose
from scorestab.problem.ranges import Values
from scorestab.problem.setting import Setting, append_fixed_channels, split_fixed_channels
from scorestab.stabilizers import Stabilizer

# The budget is spent in equal rounds, so that the buffer follows the network as it improves. More
# rounds would follow it more closely, with fewer samples in each to share among workers.
_ROUNDS = 64
_ROUNDS_AT_THE_START = 4  # so that the first steps do not learn a handful of states by heart
_LAST_ROUND_AT = 0.85  # of the stage, so that the last calls are learned from too
_MOST_VALUES = 2**26  # 256 MB in float32, which every checkpoint holds as well


def training_calls(experiment: Experiment, budget: Budget) -> float:
    """The steps that the buffer's rollouts may take, on all domains together."""
    finetune = experiment.model.finetune
    allowed = budget.training if experiment.solver else math.inf
    return min(allowed, crops.useful_calls(finetune)) if finetune.crop else allowed


class Windows(NamedTuple):
    """Training rollouts that are yet to be made.

    Attributes:
        u0: The initial conditions [sample, channel, *space].
        targets: The reference solutions [sample, frame, channel, *space] that follow them.
        steps: The solver steps from `u0` to each frame of `targets`.
        setting: The samples' time and fixed fields.
    """

    u0: Tensor
    targets: Tensor
    steps: list[int]
    setting: Setting


class Replay:
    """The replay buffer: what the network met in rollouts, and what it should have made of that.

    Args:
        problems: The problem on each training domain.

    Attributes:
        domains: Each domain's part of the buffer. They have equal room.
    """

    def __init__(self, problems: Sequence[Problem]) -> None:
        self._problems = problems
        self.domains = [DomainReplay(_MOST_VALUES // len(problems)) for _ in problems]

    @property
    def calls(self) -> int:
        """The solver calls so far, on all domains."""
        return sum(part.calls for part in self.domains)

    def state_dicts(self) -> list[dict[str, Any]]:
        """What a checkpoint holds of each domain's part."""
        return [
            {name: getattr(part, name) for name in ("entries", "calls", "values", "misses")}
            for part in self.domains
        ]

    def load(self, states: Sequence[dict[str, Any]]) -> None:
        """Take back what `state_dicts` gave. A domain whose grid has changed starts afresh."""
        self.domains = [DomainReplay(part.most_values) for part in self.domains]
        for domain, (problem, state) in enumerate(zip(self._problems, states, strict=False)):
            part = replace(self.domains[domain], **state)
            if len(part.misses) != len(part.entries):  # a release's buffer has none
                part.misses = torch.ones(len(part.entries), *part.entries.shape[3:])
            if part.is_empty or part.entries.shape[3:] == problem.grid.shape:
                self.domains[domain] = part


@dataclass
class DomainReplay:
    """The part of the replay buffer that lies on one domain.

    Attributes:
        most_values: How many numbers `entries` may hold.
        entries: [entry, 4, channel, *space]: the solver's result, the state after the previous
            correction, the rollout's initial condition, and the reference. Each has its fixed
            fields as further channels. The oldest entries make room for new ones.
        calls: The solver calls so far.
        values: [entry], for each number that has a range.
        misses: [entry, *space], how wrong the corrector was in each cell when the entry was made.
    """

    most_values: int
    entries: Tensor = field(default_factory=lambda: torch.empty(0))
    calls: int = 0
    values: dict[str, Tensor] = field(default_factory=dict)
    misses: Tensor = field(default_factory=lambda: torch.empty(0))

    @property
    def is_empty(self) -> bool:
        return len(self.entries) == 0

    def calls_due(self, budget: float, progress: float) -> int:
        """How many more calls of `budget` may be spent once that share of the stage is done."""
        later_rounds = int((_ROUNDS - _ROUNDS_AT_THE_START) * progress / _LAST_ROUND_AT)
        share = min((_ROUNDS_AT_THE_START + later_rounds) / _ROUNDS, 1)
        return int(budget * share) - self.calls

    @torch.no_grad()
    def add(self, corrector: Corrector, windows: Windows, values: Values) -> None:
        """Make the rollouts, shared among the ranks, and store every rank's entries.

        `values` are those of the corrector's problem.
        """
        count = len(windows.u0)
        shares = torch.arange(count).tensor_split(min(world_size(), count))
        by_rank = shared_map(lambda share: _entries(corrector, windows, share), shares)
        new, new_misses = (torch.cat(parts) for parts in zip(*by_rank, strict=True))
        room = max(self.most_values // math.prod(new.shape[1:]), 1)
        overflow = max(len(self.entries) + len(new) - room, 0)
        self.entries = torch.cat([self.entries[overflow:], new[-room:]])
        self.misses = torch.cat([self.misses[overflow:], new_misses[-room:]])
        for name, value in values.items():
            column = torch.full((len(new),), value, dtype=torch.float64)
            if name in self.values:
                column = torch.cat([self.values[name], column])
            self.values[name] = column[-len(self.entries) :]
        self.calls += count * windows.steps[-1]

    def corrected(
        self, corrector: Corrector, count: int, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Draw `count` entries and correct them. Return the results and their references."""
        values, places = self._draw_group(rng)
        problem = in_random_pose(with_values(corrector.problem, values), rng)
        drawn = self.entries[places[rng.integers(len(places), size=count)]]
        images = torch.stack([random_image(problem, entry, rng) for entry in drawn])
        images = images.to(corrector.score.denoiser.device)
        u, previous, u0, target = images[:, :, : problem.equation.channels].unbind(1)
        problem, _ = split_fixed_channels(problem, images[:, 0])
        state = State(u, previous)
        for stabilizer in (corrector.score, *corrector.after):
            update = stabilizer.bind(problem, u0)
            if not isinstance(update, NeedsTime):  # an entry does not keep its time
                state = update(state)
        return state.u, target

    def corrected_crops(
        self, corrector: Corrector, count: int, size: int, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Do as `corrected` does, on crops of `size` cells a side where the corrector was wrong."""
        values, places = self._draw_group(rng)
        drawn = crops.draw_states(self.misses, places, count, rng)
        at_values = replace(corrector, problem=with_values(corrector.problem, values))
        without_u0 = self.entries[drawn[:, None], [0, 1, 3]]
        return crops.corrected_crops(at_values, without_u0, self.misses[drawn], size, rng)

    def _draw_group(self, rng: np.random.Generator) -> tuple[Values, Tensor]:
        """The values of a random entry, and the places of all the entries that share them."""
        places = torch.arange(len(self.entries))
        if not self.values:
            return {}, places
        table = torch.stack(list(self.values.values()), 1)
        row = table[rng.integers(len(places))]
        return dict(zip(self.values, row.tolist(), strict=True)), places[(table == row).all(1)]


def _entries(corrector: Corrector, windows: Windows, samples: Tensor) -> tuple[Tensor, Tensor]:
    """Roll out some windows. Each frame that has not blown up gives an entry, and its misses."""
    u0, setting = windows.u0[samples], windows.setting[samples]
    tap = _Tap(corrector.score.every)
    scheme = replace(corrector, before=[*corrector.before, tap]).scheme
    frames = rollout(corrector.problem, scheme, u0, windows.steps, setting=setting)
    problem = setting.attach(corrector.problem)
    entries, misses = [], []
    for frame, target in zip(frames, windows.targets[samples].unbind(1), strict=True):
        states = (tap.seen.u, tap.seen.previous, u0, target)
        entry = torch.stack([append_fixed_channels(problem, u) for u in states], 1)
        survived = frame.blowup_time.isnan()
        entries.append(entry[survived])
        misses.append(crops.misses(corrector.score.denoiser, frame.u, target)[survived])
    return torch.cat(entries).cpu(), torch.cat(misses).cpu()


class _Tap(Stabilizer):
    """A stabilizer that changes nothing, and notes the state that the network is about to see."""

    seen: State

    def __init__(self, every: int) -> None:
        self.every = every

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        def note(state: State) -> State:
            self.seen = state
            return state

        return note
