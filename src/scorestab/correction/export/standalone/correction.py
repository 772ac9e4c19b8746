"""The correction of a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from scorestab._util.caller import warn
from scorestab.correction.export.standalone.checks import Checks
from scorestab.correction.export.standalone.inputs import read_fixed, read_states, require_unmasked
from scorestab.correction.export.standalone.model import Model
from scorestab.correction.findings import Causes, SolverDetector, describe_failures
from scorestab.correction.saved_run import SavedRun
from scorestab.errors import InputError


class ExportedCorrection:
    """The correction of one run, or one batch of runs. Get one from `start` or `resume`.

    It counts the steps and remembers earlier states, so each run needs its own. It can be pickled
    in mid-run. The first state that is unlike those of training gives a `RuntimeWarning`, and the
    run goes on.
    """

    def __init__(
        self,
        model: Model,
        u0: np.ndarray,
        fixed: Mapping[str, Any],
        previous: np.ndarray | None = None,
        steps: int = 0,
    ) -> None:
        self._model, self._steps, self._has_warned = model, steps, False
        settings = model.settings
        states = read_states(settings, u0)
        self._fixed = read_fixed(settings, fixed, states)
        self._fluid = self._fixed[settings.mask] != 0 if settings.mask else np.True_
        require_unmasked(u0, states.shape, self._fluid)
        self._initial = self._prepared(states)

        previous = self._initial if previous is None else self._read_like(previous, states)
        with_fields = np.concatenate([self._initial, *self._fixed.values()], axis=1)
        self._runs = model.new_runs(with_fields, previous, steps)
        self._checks = Checks(settings, model.code, self._runs)
        self._detector = None if settings.needs_solver else SolverDetector(None if steps else u0)
        self._expect(u0)
        self._check_start()

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Correct the state after one more step of the solver, or else take the whole step.

        Args:
            u: One state or a batch, with the samples and the grid that the run started with.

        Returns:
            A corrected copy of `u`, with its shape, dtype and any mask.

        Raises:
            InputError: `u` is no NumPy array, or does not fit the run.
        """
        is_plain = type(u) is np.ndarray
        if not (is_plain and u.shape == self._states.shape and u.dtype == self._dtype):
            require_unmasked(u, self._read_like(u, self._initial).shape, self._fluid)
            self._expect(u)
        self._states[...] = u
        self._steps += 1
        if self._runs.correct() and not self._has_warned:
            self._guard(self._prepared(self._runs.u), self._steps)
        if is_plain:
            corrected = np.empty_like(u)
            corrected[...] = self._states
        else:
            corrected = u.copy(order="K")
            np.asarray(corrected)[...] = self._states
        detector = self._detector
        if detector and detector.calls_left and (complaint := detector.complaint(u, corrected)):
            warn(complaint)
        return corrected

    def state_dict(self) -> dict[str, np.ndarray]:
        """Return all that `resume` needs to go on from here, apart from the solver's state.

        Returns:
            NumPy arrays by name, which `np.savez` or an HDF5 group can hold.
        """
        return self._saved().as_arrays()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        _, steps, initial, previous, fixed = self._saved()
        return ExportedCorrection, (self._model, initial, fixed, previous, steps)

    def _saved(self) -> SavedRun:
        stamp, previous = self._model.stamps[0], self._runs.previous()
        return SavedRun(stamp, self._steps, self._initial, previous, self._fixed)

    def _read_like(self, u: Any, initial: np.ndarray) -> np.ndarray:
        """Read later states, which must have the samples and the grid of the initial ones."""
        states = read_states(self._model.settings, u)
        if states.shape != initial.shape:
            raise InputError(
                f"This run started with {len(initial)} sample(s) on {list(initial.shape[2:])} "
                f"points, and now has {len(states)} on {list(states.shape[2:])}."
            )
        return states

    def _expect(self, u: np.ndarray) -> None:
        """Let later arrays of this shape and dtype through without another look.

        `_states` becomes a view, in that shape, of the array that the C corrects in place.
        """
        self._states, self._dtype = self._runs.u.reshape(u.shape), u.dtype

    def _prepared(self, states: np.ndarray) -> np.ndarray:
        """A copy of the states with harmless values in any obstacles."""
        fillers = np.reshape(self._model.settings.fillers, (-1, *[1] * (states.ndim - 2)))
        return np.where(self._fluid, states, fillers)

    def _check_start(self) -> None:
        self._checks.require_positive(self._initial)
        self._warn(self._checks.fixed_causes(self._fixed), step=0)
        if self._runs.any_failed():
            self._guard(self._initial, step=0)
        if not self._steps:  # a resumed run has had this warning
            self._warn(self._checks.start_causes(self._initial), step=0)

    def _guard(self, states: np.ndarray, step: int) -> None:
        # Between two corrections a state carries the solver's own noise, so its shape is let pass.
        with_shape = step % self._model.settings.interval == 0
        self._warn(self._checks.guard_causes(states, with_shape), step)

    def _warn(self, causes: Causes, step: int) -> None:
        """Warn of the first failed check of the run, and of no later one."""
        if causes and not self._has_warned:
            self._has_warned = True
            warn(describe_failures(causes, step * self._model.dt))
