"""The checks of a state: the C measures it, and the numbers are judged here."""

from __future__ import annotations

import ctypes
import math
from itertools import islice

import numpy as np

from scorestab.correction.export.standalone.settings import Settings
from scorestab.correction.findings import (
    Causes,
    doubt_causes,
    fixed_complaint,
    range_complaint,
    shape_complaint,
)
from scorestab.correction.native.runs import NativeRuns
from scorestab.errors import InputError


class Checks:
    """Says what is wrong with the states [sample, channel, *space] of one batch of runs."""

    def __init__(self, settings: Settings, code: ctypes.CDLL, runs: NativeRuns) -> None:
        self._settings, self._code, self._runs = settings, code, runs

    def require_positive(self, u0: np.ndarray) -> None:
        """Refuse initial conditions in which a quantity that must be positive is not."""
        names = self._settings.positive
        if not names:
            return
        quantities = self._computed("s_positive_in", u0, (len(names), *u0.shape[2:]))
        for name, values in zip(names, quantities.swapaxes(0, 1)):
            for sample, *point in np.argwhere(values <= 0)[:1].tolist():
                raise InputError(
                    f"The initial {name} must be positive, but is {values[(sample, *point)]:.3g} "
                    f"in sample {sample} at point {point} (counting from 0)."
                )

    def fixed_causes(self, fixed: dict[str, np.ndarray]) -> Causes:
        """What is wrong with each sample that has a fixed field well outside the range."""
        return {
            sample: complaint
            for name, limit in self._settings.fixed_peaks.items()
            for sample, field in enumerate(fixed[name])
            if (complaint := fixed_complaint(name, np.abs(field).max(), limit))
        }

    def guard_causes(self, u: np.ndarray, with_shape: bool) -> Causes:
        """What is wrong with each sample that is well outside the range, or else too rough."""
        settings = self._settings
        count = 2 * len(settings.limits) + len(settings.orders) * len(settings.roughest)
        return {
            sample: complaint
            for sample, measures in enumerate(self._computed("s_measures_of", u, (count,)))
            if (complaint := self._complaint(measures.tolist(), u[0, 0].size, with_shape))
        }

    def start_causes(self, u0: np.ndarray) -> Causes:
        """What is doubtful about each initial condition of a kind that misleads the corrector."""
        doubts = self._settings.doubts
        if not doubts:
            return {}
        numbers = self._computed("s_doubts_about", u0, (len(doubts),))
        return doubt_causes(dict(zip(doubts, numbers.T.tolist())))

    def _complaint(self, measures: list[float], cells: int, with_shape: bool) -> str | None:
        """Judge each quantity's peak and sum of squares, and then each field's roughness."""
        settings, unread = self._settings, iter(measures)
        for name, limits in settings.limits.items():
            peak, squares = islice(unread, 2)
            rms = math.sqrt(squares / (cells * settings.values_a_cell[name]))
            if complaint := range_complaint(name, (peak, rms), limits):
                return complaint
        for name, roughest in settings.roughest.items() if with_shape else ():
            orders, allowed = settings.orders, settings.allowed_roughness[name]
            roughness = list(islice(unread, len(orders)))
            if complaint := shape_complaint(name, orders, roughness, roughest, allowed):
                return complaint
        return None

    def _computed(self, function: str, u: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The result [sample, *shape] of one of the C's functions of a state."""
        results = np.empty((len(u), *shape))
        for run, state, result in zip(self._runs.pointers, np.ascontiguousarray(u), results):
            self._code[function](run, state.ctypes, result.ctypes)
        return results
