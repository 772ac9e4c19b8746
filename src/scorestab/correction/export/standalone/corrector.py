"""The module's functions `start`, `resume` and `on`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from scorestab.correction.export.standalone.correction import ExportedCorrection
from scorestab.correction.export.standalone.meshes import unpacked
from scorestab.correction.export.standalone.model import Model
from scorestab.correction.export.standalone.settings import Settings
from scorestab.correction.saved_run import SavedRun
from scorestab.errors import InputError


class ExportedCorrector:
    """A trained corrector, with the methods of `scorestab.Corrector` that a time loop needs.

    Attributes:
        needs_solver: False if each call of a correction is a whole step.
        fitted_arguments: The values that your solver must be run with, by name.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.needs_solver = model.settings.needs_solver
        self.fitted_arguments = dict(model.settings.fitted_arguments)

    @classmethod
    def from_text(cls, settings: str, source: str, mesh: str | None) -> ExportedCorrector:
        """Make the corrector from its settings as JSON, its C, and any mesh as `packed` gave it."""
        arrays = unpacked(mesh) if mesh else None
        return cls(Model(Settings(**json.loads(settings)), source, {}, arrays))

    def on(self, mesh: Any = None, **values: float) -> ExportedCorrector:
        """Return this corrector for another mesh, or other values within its ranges of training.

        Args:
            mesh: As for `start`. All runs of the result share its set-up.
            **values: New values of coefficients, of the solver's arguments, or of `dt`.

        Returns:
            A corrector with its own `start` and `resume`. This one is unchanged.

        Raises:
            InputError: A value has no range, lies outside it, or was fixed at export. Or the mesh
                will not do.
        """
        return ExportedCorrector(_on_mesh(self._model.at(values), mesh))

    def start(
        self,
        u0: np.ndarray,
        native: bool = True,
        audit: bool = False,
        fixed: Mapping[str, np.ndarray] | None = None,
        mesh: Any = None,
    ) -> ExportedCorrection:
        """Begin a run in your own time loop.

        Args:
            u0: The initial condition `[channel, *space]`, or a batch `[sample, channel, *space]`.
                A single channel needs no axis.
            native: It must be true, since the module has only its C.
            audit: It must be false, since the module has no reference scheme.
            fixed: The equation's fixed fields by name, each for all samples or for each one.
            mesh: For a corrector of meshes, another than that of the export. It is a pair of
                `points` [node, coordinate] and `cells` [cell, corner], with nodes numbered from 0,
                or an object that has those.

        Returns:
            The run's correction. Call it once for each step.

        Raises:
            InputError: `u0`, `fixed` or `mesh` does not fit the problem.
        """
        _require_possible(native, audit)
        return ExportedCorrection(_on_mesh(self._model, mesh), u0, fixed or {})

    def resume(
        self, saved: Mapping[str, Any], native: bool = True, audit: bool = False, mesh: Any = None
    ) -> ExportedCorrection:
        """Go on with a run that was saved.

        Args:
            saved: The result of the run's `state_dict`, or an open .npz file or HDF5 group that
                holds it.
            native: As for `start`.
            audit: As for `start`.
            mesh: The one that the run started with, since a saved run does not hold it.

        Returns:
            The run's correction, at the step at which it was saved.

        Raises:
            InputError: `saved` is incomplete, or comes from another corrector or mesh.
        """
        _require_possible(native, audit)
        run, model = SavedRun.from_arrays(saved), _on_mesh(self._model, mesh)
        if model.mesh and run.stamp not in model.stamps:
            raise InputError(
                "This run was saved by another corrector, or on another mesh. Pass the `mesh` that "
                "it started with. If that is not this module's own, the run must have started in "
                "this module too."
            )
        run.require_stamp(*model.stamps)
        return ExportedCorrection(model, run.initial, run.fixed, run.previous, run.steps)


def _on_mesh(model: Model, mesh: Any) -> Model:
    return model if mesh is None else model.on(mesh)


def _require_possible(native: bool, audit: bool) -> None:
    if not native:
        raise InputError("native=False needs PyTorch. Use scorestab.load in place of this module.")
    if audit:
        raise InputError(
            "An audit needs the reference scheme, which this module does not hold. Use "
            "scorestab.load in its place."
        )
