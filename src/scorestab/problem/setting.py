"""All that the samples of a batch have besides their states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from scorestab._util.devices import constant
from scorestab.equations.fixed import fillers, fluid_mask, resample_fields, with_fields
from scorestab.grid import Domain, require_grid
from scorestab.problem.problem import Problem, with_values
from scorestab.problem.ranges import Values
from scorestab.problem.scales import DataScales


class Group(NamedTuple):
    """Samples that share their values, and so can be solved as one problem.

    Attributes:
        samples: Their places in the batch, as an index of its first axis.
        values: The value of each number that has a range.
    """

    samples: Any
    values: Values


@dataclass(frozen=True)
class Setting:
    """The start time, the values and the fixed fields of a batch of samples.

    A setting is indexed by sample, as the states are, so `u[samples]` goes with `setting[samples]`.

    It is also the one place that fills a state's obstacles. A caller may keep anything in
    them, even NaN. `prepare` replaces that with harmless values before a scheme sees the state,
    and `restore` puts it back into the result. With no obstacles, both return the state itself.

    Attributes:
        start: The time at which the trajectories began.
        values: [sample], for each number that has a range.
        fixed: [sample, 1, *space], for each field that does not evolve.
        frame_stride: How frames are matched when the samples differ in dt. Each sample's frame is
            taken after the multiple of this many steps that is nearest in time. With 0, all
            samples take the same number of steps, and so reach different times.
        skipped: The steps from `start` to the states at hand.
        scales: The scales of the problem's reference solutions, if they are known.
        fine_initial: The initial conditions on the finer grid on which they were drawn. A scheme
            with a grid of its own starts from these.
        fine_grid: That finer grid or mesh. A grid may be left out, since their shape shows it.
    """

    start: float = 0.0
    values: dict[str, Tensor] = field(default_factory=dict)
    fixed: dict[str, Tensor] = field(default_factory=dict)
    frame_stride: int = 0
    skipped: float = 0
    scales: DataScales | None = None
    fine_initial: Tensor | None = None
    fine_grid: Domain | None = None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The setting with the fixed fields that are attached to `problem`."""
        return cls(fixed=dict(problem.fixed))

    def attach(self, problem: Problem) -> Problem:
        """Return the problem with these fixed fields, ready for a component's `bind`.

        The fields become `problem.fixed`, and the equation's methods get those that they name.
        """
        if not self.fixed:
            return problem
        equation = with_fields(problem.equation, self.fixed)
        return replace(problem, equation=equation, _fixed=self.fixed)

    def prepare(self, problem: Problem, u: Tensor) -> Tensor:
        """Return the states `u` with the equation's harmless filler in any obstacles."""
        if fluid_mask(self.fixed) is None:
            return u
        filler = constant(fillers(problem.equation), u)
        return self.restore(u, filler.view(-1, *[1] * (u.ndim - 2)))

    def restore(self, u: Tensor, original: Tensor) -> Tensor:
        """Return the states `u` with the values of `original` in any obstacles."""
        fluid = fluid_mask(self.fixed)
        return u if fluid is None else torch.where(fluid != 0, u, original)

    def map_fixed(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return the setting with `function` applied to each fixed field, as to move or crop it."""
        return replace(self, fixed={name: function(x) for name, x in self.fixed.items()})

    def resampled(self, grid: Domain, onto: Domain | tuple[int, ...]) -> Self:
        """Return the setting with its fixed fields moved from `grid` to another domain."""
        return replace(self, fixed=resample_fields(self.fixed, grid, onto))

    def grid_of_fine_initial(self, coarse: Domain) -> Domain:
        """The domain on which `fine_initial` lies, for a problem on `coarse`."""
        if self.fine_initial is None:
            return coarse
        if self.fine_grid is not None:
            return self.fine_grid
        grid = require_grid(coarse, "`fine_initial` without `fine_grid`")
        return grid.with_points(self.fine_initial.shape[2:])

    def __getitem__(self, samples: Any) -> Self:
        return replace(
            self,
            values={name: x[samples] for name, x in self.values.items()},
            fixed={name: x[samples] for name, x in self.fixed.items()},
            fine_initial=None if self.fine_initial is None else self.fine_initial[samples],
        )

    def repeated(self, times: int) -> Self:
        """Repeat each sample, for states [sample, frame, …] whose first two axes are flattened."""
        return replace(
            self,
            values={name: x.repeat_interleave(times, 0) for name, x in self.values.items()},
            fixed={name: x.repeat_interleave(times, 0) for name, x in self.fixed.items()},
            fine_initial=None,
        )

    def later(self, steps: int) -> Self:
        """Return the setting of runs that begin that many steps further along the trajectories.

        In those runs all samples take the same number of steps, whatever their dt.
        """
        fine_initial = None if steps else self.fine_initial
        return replace(
            self, skipped=self.skipped + steps, frame_stride=0, fine_initial=fine_initial
        )

    def joined(self, *others: "Setting") -> Self:
        """Return the setting of this batch followed by the others."""
        parts: list[Setting] = [self, *others]
        fine = [part.fine_initial for part in parts if part.fine_initial is not None]
        return replace(
            self,
            values={name: torch.cat([part.values[name] for part in parts]) for name in self.values},
            fixed={name: torch.cat([part.fixed[name] for part in parts]) for name in self.fixed},
            fine_initial=torch.cat(fine) if fine else None,
        )

    def groups(self) -> list[Group]:
        """Sort the samples into groups that share their values, in order of first appearance."""
        if not self.values:
            return [Group(slice(None), {})]
        columns = [x.tolist() for x in self.values.values()]
        samples_by_row: dict[tuple[float, ...], list[int]] = {}
        for sample, row in enumerate(zip(*columns, strict=True)):
            samples_by_row.setdefault(row, []).append(sample)
        return [
            Group(samples, dict(zip(self.values, row, strict=True)))
            for row, samples in samples_by_row.items()
        ]

    def frame_steps(self, steps: Sequence[int], dt: float, sample_dt: float) -> Sequence[int]:
        """Convert frames at `steps` of `dt` to the steps of a sample whose own is `sample_dt`."""
        if not self.frame_stride or "dt" not in self.values:
            return steps

        def nearest(step: int) -> int:
            strides = round(step * dt / sample_dt / self.frame_stride)
            return max(strides, 1) * self.frame_stride

        return [nearest(step) if step else 0 for step in steps]

    def each(
        self, function: Callable[..., dict[str, Tensor]], problem: Problem, *states: Tensor
    ) -> dict[str, Tensor]:
        """Evaluate `function(problem, *states)` with the problem at each sample's own values.

        The function returns tensors [sample, …] by name, and so does this method.
        """
        groups = self.groups()
        results = [
            function(with_values(problem, values), *(u[samples] for u in states))
            for samples, values in groups
        ]
        return {name: ungroup([part[name] for part in results], groups) for name in results[0]}


DEFAULT_SETTING = Setting()
"""The setting of runs that start at time 0, and have neither ranges nor fixed fields."""


def ungroup(parts: Sequence[Tensor], groups: Sequence[Group]) -> Tensor:
    """Join one result [sample, …] for each group, and put the samples back in the batch's order."""
    if len(parts) == 1:
        return parts[0]
    places = torch.tensor([sample for group in groups for sample in group.samples])
    return torch.cat(list(parts))[places.argsort()]


def append_fixed_channels(problem: Problem, u: Tensor) -> Tensor:
    """Return `u` with the fixed fields that are attached to `problem` as further channels.

    This is for code that takes one tensor for each sample, such as generated C or a random shift.
    """
    fields = [problem.fixed[name].to(u.dtype) for name in problem.equation.fixed]
    return torch.cat([u, *fields], 1) if fields else u


def split_fixed_channels(problem: Problem, channels: Tensor) -> tuple[Problem, Tensor]:
    """Undo `append_fixed_channels`: return the problem with the fields attached, and the states."""
    names = problem.equation.fixed
    if not names:
        return problem, channels
    u, *fields = channels.split([problem.equation.channels, *[1] * len(names)], 1)
    setting = Setting(fixed={name: x.real for name, x in zip(names, fields, strict=True)})
    return setting.attach(problem), u
