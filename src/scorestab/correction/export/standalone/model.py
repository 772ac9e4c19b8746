"""The compiled corrector, at one value of each of its ranges, and on any mesh that it needs."""

from __future__ import annotations

import ctypes
import hashlib
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from scorestab._util.caller import warn
from scorestab._util.intervals import require_between, share_between
from scorestab.codegen.build import library
from scorestab.codegen.errors import NoCompilerError
from scorestab.correction.export.standalone.meshes import MeshArrays, read_mesh
from scorestab.correction.export.standalone.settings import Settings
from scorestab.correction.native.runs import NativeMesh, NativeRuns
from scorestab.errors import InputError, suggest


class Model:
    """The C and its settings, from which runs are made. It can be pickled.

    Args:
        settings: The corrector's facts.
        source: Its C, which is compiled unless the cache has it.
        values: Other values than those of the export, for numbers that have a range.
        mesh: The mesh, unless the corrector is for a grid.
        is_own_mesh: Whether that is the mesh of the export, to which the stamps belong.

    Attributes:
        code: The loaded C.
        constants: The pointers to its tables.
        values: The value of each number that has a range.
    """

    def __init__(
        self,
        settings: Settings,
        source: str,
        values: Mapping[str, float],
        mesh: MeshArrays | None = None,
        is_own_mesh: bool = True,
    ) -> None:
        self.settings, self.source = settings, source
        self.mesh, self.is_own_mesh = mesh, is_own_mesh
        self.values = {**settings.values, **{name: float(x) for name, x in values.items()}}
        self._positions = np.array([self._position(name) for name in self.values], np.float32)
        self.code = _loaded(source)
        self.code.s_tables.restype = ctypes.c_void_p
        self.constants = ctypes.c_void_p(self.code.s_tables())

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Model, (self.settings, self.source, self.values, self.mesh, self.is_own_mesh)

    def at(self, values: Mapping[str, float]) -> Model:
        """The model at other values."""
        values = {**self.values, **values}
        return Model(self.settings, self.source, values, self.mesh, self.is_own_mesh)

    def on(self, given: Any) -> Model:
        """The model on a user's mesh, which is checked and set up at once."""
        mesh = read_mesh(given, self.settings.centring)
        if self.mesh and all(map(np.array_equal, mesh, self.mesh)):
            return self
        model = Model(self.settings, self.source, self.values, mesh, is_own_mesh=False)
        assert model.native_mesh
        model.settings = self.settings._replace(points=[model.native_mesh.size])
        for doubt in model.native_mesh.doubts:
            warn(doubt)
        return model

    @cached_property
    def native_mesh(self) -> NativeMesh | None:
        """The mesh as the C has set it up, for all runs on it."""
        return NativeMesh(self.code, *self.mesh) if self.mesh else None

    @property
    def dt(self) -> float:
        return self.values.get("dt", self.settings.dt)

    @property
    def stamps(self) -> list[bytes]:
        """The stamps that mark a saved run as this corrector's. Saving uses the first."""
        stamps = [bytes.fromhex(stamp) for stamp in self.settings.stamps]
        if self.native_mesh and not self.is_own_mesh:
            stamps = [hashlib.sha256(stamps[0] + b"%d" % self.native_mesh.checksum).digest()]
        if self.values == self.settings.values:
            return stamps
        return [hashlib.sha256(stamps[0] + repr(self.values).encode()).digest()]

    def new_runs(self, initial: np.ndarray, previous: np.ndarray, steps: int) -> NativeRuns:
        """Make a batch of runs at these values. The arguments are those of `NativeRuns`."""
        runs = NativeRuns(self, initial, previous, steps, self.native_mesh)
        if self.settings.adjustable:
            for run in runs.pointers:
                self.code.s_set_shares(run, self._positions.ctypes)
        return runs

    def _position(self, name: str) -> float:
        """Where a value lies in its range, from -1 to 1. One that will not do is refused."""
        settings, value = self.settings, self.values[name]
        if name not in settings.ranges:
            hint = suggest(name, settings.ranges) if settings.ranges else "It has none."
            raise InputError(f"This corrector has no range for '{name}'. {hint}")
        if name not in settings.adjustable and value != settings.values[name]:
            raise InputError(
                f"This module holds for {name} = {settings.values[name]:g} alone, since its C "
                f"depends on that. Export the corrector again at {name} = {value:g}."
            )
        low, high, log = (settings.ranges[name][key] for key in ("low", "high", "log"))
        require_between(low, high, value, f"For this corrector, {name}")
        return 2 * share_between(low, high, value, log) - 1


@cache
def _loaded(source: str) -> ctypes.CDLL:
    try:
        return library(source)
    except NoCompilerError as error:
        raise ImportError(
            f"{__name__} compiles its C when it is first imported, but {error}. It needs GCC or "
            "Clang, as `cc` or under the name that the environment variable CC gives."
        ) from None
