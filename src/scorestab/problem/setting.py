"""What a batch of runs is given, besides its first states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from scorestab.problem.problem import Problem
from scorestab.problem.ranges import Values
from scorestab.problem.scales import DataScales


@dataclass(frozen=True)
class Given:
    """It is indexed by sample, as the states are.

    Attributes:
        start: The time of the first states, but for `skipped` steps.
        values: [sample], for each number that has a range.
        fixed: [sample, 1, *space], for each field that does not evolve.
        beat: Where dt varies, a frame is taken at the multiple of this many of a sample's own steps
            that is nearest in time. With 0, each sample takes as many steps as the others.
        scales: Those of good solutions of this problem, if any are at hand.
        detail: The first states on a finer grid, from which a scheme on its own grid starts.
    """

    start: float = 0.0
    values: dict[str, Tensor] = field(default_factory=dict)
    fixed: dict[str, Tensor] = field(default_factory=dict)
    beat: int = 0
    skipped: float = 0
    scales: DataScales | None = None
    detail: Tensor | None = None

    def __getitem__(self, samples: Any) -> Self:
        return self._mapped(lambda x: x[samples])

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        values, fixed = ({n: function(x) for n, x in d.items()} for d in (self.values, self.fixed))
        detail = None if self.detail is None else function(self.detail)
        return replace(self, values=values, fixed=fixed, detail=detail)

    def repeated(self, times: int) -> Self:
        """For states [sample, frame, …] whose first two axes have been flattened."""
        return replace(self, detail=None)._mapped(lambda x: x.repeat_interleave(times, 0))

    def later(self, steps: int) -> Self:
        """For states that many steps on, each of which then takes the same number more."""
        detail = None if steps else self.detail
        return replace(self, skipped=self.skipped + steps, beat=0, detail=detail)

    def joined(self, *others: "Given") -> Self:
        parts: list[Given] = [self, *others]
        values = {n: torch.cat([g.values[n] for g in parts]) for n in self.values}
        fixed = {n: torch.cat([g.fixed[n] for g in parts]) for n in self.fixed}
        details = [part.detail for part in parts if part.detail is not None]
        detail = torch.cat(details) if details else None
        return replace(self, values=values, fixed=fixed, detail=detail)

    def groups(self) -> list[tuple[Any, Values]]:
        """The samples that share their values, as an index, and those values."""
        if not self.values:
            return [(slice(None), {})]
        found: dict[tuple[float, ...], list[int]] = {}
        for n, row in enumerate(zip(*(x.tolist() for x in self.values.values()), strict=True)):
            found.setdefault(row, []).append(n)
        return [(index, dict(zip(self.values, row, strict=True))) for row, index in found.items()]

    def own_steps(self, steps: Sequence[int], dt: float, own_dt: float) -> Sequence[int]:
        if not self.beat or "dt" not in self.values:
            return steps
        return [n and max(round(n * dt / own_dt / self.beat), 1) * self.beat for n in steps]

    def each(
        self, function: Callable[..., dict[str, Tensor]], problem: Problem, *states: Tensor
    ) -> dict[str, Tensor]:
        """`function(problem, *states)`, with each sample's own problem."""
        groups = self.groups()
        found = [
            function(problem._at(values), *(u[index] for u in states)) for index, values in groups
        ]
        return {name: merged([part[name] for part in found], groups) for name in found[0]}


def merged(parts: Sequence[Tensor], groups: Sequence[tuple[Any, Values]]) -> Tensor:
    """The results of `groups`, back in the samples' order."""
    if len(parts) == 1:
        return parts[0]
    return torch.cat(list(parts))[torch.tensor([n for index, _ in groups for n in index]).argsort()]


NOTHING = Given()
