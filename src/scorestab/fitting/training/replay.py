"""Fine-tuning from stored solver calls, each of which then serves many optimiser steps."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorestab._util.parallel import shared_map, world_size
from scorestab.core.rollout import rollout
from scorestab.correction.corrector import Corrector
from scorestab.fitting.training.batches import random_image
from scorestab.problem import NeedsTime, Problem, State, Update
from scorestab.problem.fixed_fields import packed, unpacked, with_fixed
from scorestab.problem.ranges import Values
from scorestab.problem.setting import Given
from scorestab.stabilizers import Stabilizer

_ROUNDS, _FIRST_ROUNDS = 64, 4
_LAST_ROUND_AT = 0.85  # of the stage, so that the last calls are learned from too
_MOST_VALUES = 2**26


@dataclass
class Replay:
    """What the network met in the scheme's own rollouts, and what it should have made of it.

    Attributes:
        entries: [entry, 4, channel, *space]: the solver's result, the state after the previous
            correction, the rollout's start, and the reference, each with its fixed fields packed.
            The oldest make room for new ones.
        calls: The solver calls so far.
        values: [entry], for each number that has a range.
    """

    entries: Tensor = field(default_factory=lambda: torch.empty(0))
    calls: int = 0
    values: dict[str, Tensor] = field(default_factory=dict)

    def calls_due(self, budget: float, progress: float) -> int:
        """What is left to spend once that share of the stage is done."""
        rounds = _FIRST_ROUNDS + int((_ROUNDS - _FIRST_ROUNDS) * progress / _LAST_ROUND_AT)
        return int(budget * min(rounds / _ROUNDS, 1)) - self.calls

    @torch.no_grad()
    def add(
        self,
        corrector: Corrector,
        starts: Tensor,
        targets: Tensor,
        steps: list[int],
        given: Given,
        values: Values,
    ) -> None:
        """Roll out from `starts`, whose reference solutions at `steps` are `targets`."""

        def run(samples: Tensor) -> Tensor:
            tap, start = _Tap(corrector.score.every), starts[samples]
            scheme = replace(corrector, before=[*corrector.before, tap]).scheme
            frames = rollout(corrector.problem, scheme, start, steps, given=given[samples])
            problem, found = with_fixed(corrector.problem, given[samples].fixed), []
            for frame, target in zip(frames, targets[samples].unbind(1), strict=True):
                entry = [packed(problem, u) for u in (tap.seen.u, tap.seen.previous, start, target)]
                found.append(torch.stack(entry, 1)[frame.blowup_time.isnan()])
            return torch.cat(found).cpu()

        shares = torch.arange(len(starts)).tensor_split(min(world_size(), len(starts)))
        new = torch.cat(shared_map(run, shares))
        room = max(_MOST_VALUES // math.prod(new.shape[1:]), 1)
        kept = self.entries[max(len(self.entries) + len(new) - room, 0) :]
        self.entries = torch.cat([kept, new[-room:]])
        for name, value in values.items():
            theirs = torch.full((len(new),), value, dtype=torch.float64)
            known = self.values.get(name, theirs[:0])
            self.values[name] = torch.cat([known, theirs])[-len(self.entries) :]
        self.calls += len(starts) * steps[-1]

    def corrected(
        self, corrector: Corrector, count: int, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Some entries after the correction, and their references."""
        problem, device = corrector.problem, corrector.score.denoiser.scale.device
        places = torch.arange(len(self.entries))
        if self.values:
            table, one = torch.stack([*self.values.values()], 1), rng.integers(len(places))
            problem = problem._at(dict(zip(self.values, table[one].tolist(), strict=True)))
            places = places[(table == table[one]).all(1)]
        chosen = self.entries[places[rng.integers(len(places), size=count)]]
        images = torch.stack([random_image(problem, entry, rng) for entry in chosen])
        images = images.to(device)
        u, previous, start, target = images[:, :, : problem.equation.channels].unbind(1)
        problem = unpacked(problem, images[:, 0])[0]
        state = State(u, previous)
        for stabilizer in (corrector.score, *corrector.after):
            update = stabilizer.bind(problem, start)
            if not isinstance(update, NeedsTime):  # an entry does not keep its time
                state = update(state)
        return state.u, target

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))


class _Tap(Stabilizer):
    """Notes the state that the network is about to see."""

    seen: State

    def __init__(self, every: int) -> None:
        self.every = every

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        def note(state: State) -> State:
            self.seen = state
            return state

        return note
