"""A trained correction."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import safetensors.torch

from scorestab._util import files, registry
from scorestab._util.plain_numbers import plain
from scorestab.core.scheme import Scheme
from scorestab.correction import released, tiles
from scorestab.correction.audit import Auditor, Calibration
from scorestab.correction.guard import Guard
from scorestab.correction.limits import Limits, StoredLimits
from scorestab.correction.running import Correction
from scorestab.correction.spec import CorrectionSpec
from scorestab.correction.stamp import is_among, is_users, settings_of, stamp
from scorestab.correction.transfer import is_scale_free, transferred
from scorestab.equations import Unknown
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.integrators import Integrator
from scorestab.networks.fluxes import FluxDenoiser
from scorestab.problem import Problem
from scorestab.stabilizers import ScoreStep, Stabilizer

FORMAT = 3  # of its file


@dataclass(kw_only=True)
class Corrector:
    """A score step with the stabilizers round it, for one problem.

    Attributes:
        problem: The equation, grid and time step that it was made for.
        integrator: The solver that it was trained with; None if that is the user's own code.
        before: Stabilizers ahead of the network, each at its own interval.
        score: The network's step, with σ, η and the interval K.
        after: Stabilizers that follow each of the network's steps.
        limits: The range of the training data.
        fallback: The scheme that `simulate` turns to outside that range, if there is one.
        method: The row of the comparison that this is.
        calibration: What its shape check and its audit allow. Without it, it has neither.
    """

    problem: Problem
    integrator: Integrator | None
    before: list[Stabilizer]
    score: ScoreStep
    after: list[Stabilizer]
    limits: StoredLimits
    fallback: Scheme | None
    method: str
    calibration: Calibration | None = None

    @property
    def stabilizers(self) -> list[Stabilizer]:
        return [*self.before, self.score, *(s.at_interval(self.score.every) for s in self.after)]

    @property
    def scheme(self) -> Scheme:
        """The integrator and the correction together, for `scorestab.solve`."""
        if self.integrator is None:
            raise InputError(
                "This corrector was trained with code that is not part of an installed package. "
                "Pass the config that names that code too, with --config."
            )
        return Scheme(self.integrator, self.stabilizers)

    @property
    def scale_free(self) -> bool:
        """Whether it holds at any spacing and in any units."""
        return is_scale_free(self.problem, self.local)

    @property
    def local(self) -> bool:
        """Whether it holds on any extent and boundaries."""
        return self.score.denoiser.architecture.kind == "local"

    def on(self, grid: Grid | None = None, dt: float | None = None, **coefficients: Any) -> Self:
        """This corrector for another grid, step or coefficients, if it holds there.

        It holds for any value in the ranges that it was trained with, of the solver's arguments
        too. A local one holds for any extent and boundaries at its own spacing, and for a fluid
        at any spacing and in any units, and by default dt then scales with the spacing.
        """
        asked, denoiser = coefficients | ({} if dt is None else {"dt": dt}), self.score.denoiser
        equation = self.problem.equation
        asked = {name: _plain_like(getattr(equation, name, None), x) for name, x in asked.items()}
        values = {name: asked.pop(name) for name in denoiser.ranges if name in asked}
        denoiser.require_within_ranges(values)
        problem = transferred(
            self.problem._at(values), self.local, grid, asked.pop("dt", None), asked
        )
        fallback = self.fallback and self.fallback._rescaled(self.problem, problem)
        other = replace(self, problem=problem, fallback=fallback)
        if self.integrator:
            other.scheme.check(tiles.stand_in(problem) if self.local else problem)
        return other

    def start(
        self,
        u0: Any,
        native: bool = True,
        audit: bool = False,
        fixed: Mapping[str, Any] | None = None,
    ) -> Correction:
        """Begin a run from `u0`, one state or a batch. Call the result after every solver step.

        With `native` it runs as C where it can, which takes a few seconds to compile, once.
        With `audit` it now and then compares an interval with the reference scheme, and warns.
        `fixed` gives the fields that do not evolve, each for all samples or for each.
        """
        return Correction(spec_of(self, audit), u0, native, fixed)

    def resume(
        self, saved: Mapping[str, Any], native: bool = True, audit: bool = False
    ) -> Correction:
        """Go on with the run whose `state_dict()` was `saved`."""
        rule = spec_of(self, audit)
        if "corrector" in saved:
            made_by = np.asarray(saved["corrector"]).astype(np.uint8).tobytes()
            if is_among(made_by, known_stamps(self)):
                saved = {**saved, "corrector": np.frombuffer(rule.digest, np.uint8)}
        return Correction.resumed(rule, saved, native)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the file that `scorestab.load` opens. Of your own code it holds only the names.

        Raises:
            InputError: The file exists, and `overwrite` is false.
        """
        files.require_new(Path(path), overwrite, "overwrite=True")
        files.write(Path(path), self._as_file())

    def _as_file(self) -> bytes:
        """Safetensors weights, with everything else as JSON in the metadata."""
        problem, score, fallback = self.problem, self.score, self.fallback
        equation, limits = problem.equation, self.limits
        metadata = {
            "format": FORMAT,
            "method": self.method,
            "equation": registry.describe(equation),
            "field": {
                "channels": equation.channels,
                "complex": equation.complex,
                "symmetries": sorted(equation.symmetries),
                "channel_names": list(equation.channel_names),
                "vectors": [list(vector) for vector in equation.vectors],
                "conserved": list(equation.conserved),
                "positive": list(equation.positive),
                "fixed": list(equation.fixed),
            },
            "derived_channels": score.denoiser.derived_channels,
            "grid": asdict(problem.grid),
            "dt": problem.dt,
            "precision": problem.precision,
            "ranges": {name: asdict(span) for name, span in score.denoiser.ranges.items()},
            "values": {name: problem._value(name) for name in score.denoiser.ranges},
            "integrator": registry.describe_or_name(self.integrator),
            "network": asdict(score.denoiser.architecture),
            "sigma": score.sigma,
            "eta": score.eta,
            "interval": score.every,
            "repeats": score.repeats,
            "before": [registry.describe(stabilizer) for stabilizer in self.before],
            "after": [registry.describe(stabilizer) for stabilizer in self.after],
            "limits": limits._asdict() if isinstance(limits, Limits) else {"each": limits},
            "fallback": fallback and registry.describe(fallback)["init_args"],
            "calibration": self.calibration and self.calibration._asdict(),
        }
        weights = {name: w.cpu().contiguous() for name, w in score.denoiser.state_dict().items()}
        encoded = {key: json.dumps(value) for key, value in metadata.items()}
        return safetensors.torch.save(weights, encoded)

    _guard = property(lambda self: guard_of(self))  # TRANSITION

    def _auditor(self, asked: bool = False) -> Auditor | None:  # TRANSITION
        return auditor_of(self, asked)

    def _rule(self) -> CorrectionSpec:  # TRANSITION
        return spec_of(self)


def guard_of(corrector: Corrector) -> Guard:
    denoiser = corrector.score.denoiser.on(corrector.problem, corrector.score.every)
    roughest = corrector.calibration.roughest if corrector.calibration else {}
    peaks = dict(zip(corrector.problem.equation.fixed, denoiser.fixed_peaks.tolist(), strict=True))
    doubts = denoiser.doubts if isinstance(denoiser, FluxDenoiser) else None
    return Guard(corrector.limits, denoiser.guarded, roughest, denoiser.roughness, peaks, doubts)


def auditor_of(corrector: Corrector, asked: bool = False) -> Auditor | None:
    tolerances = corrector.calibration and corrector.calibration.tolerances
    if tolerances and corrector.fallback:
        scales = None if corrector.scale_free else corrector.score.denoiser.scales()
        interval = corrector.score.every
        return Auditor(
            corrector.problem, corrector.fallback, interval, tolerances, asked, scales=scales
        )
    if asked:
        raise InputError(
            "An audit needs a reference scheme, and this corrector has none, or one of your "
            "own that was not passed to load() in `own`."
            if corrector.calibration
            else "This corrector has no calibration for an audit. `scorestab tune` adds one."
        )
    return None


def known_stamps(corrector: Corrector) -> Iterator[bytes]:
    """The stamps of the saved runs that it can go on with, its own first."""
    yield _stamp(corrector, corrector.stabilizers)
    for edition in released.editions_of(corrector.stabilizers):
        yield _stamp(corrector, edition)
        yield released.correction_digest(corrector.problem, edition, corrector.score)


def _stamp(corrector: Corrector, stabilizers: list[Stabilizer]) -> bytes:
    # `load` does without the user's equation if it must, and the user's stabilizers may count
    # their calls. Neither is a reason to refuse a run.
    equation = corrector.problem.equation
    settings: list[object] = [
        None if is_users(equation) or type(equation) is Unknown else equation,
        [corrector.problem._value(name) for name in corrector.score.denoiser.ranges],
        [(s.every, type(s)) if is_users(s) else settings_of(s) for s in stabilizers],
    ]
    return stamp(corrector.problem, settings, [equation, *stabilizers])


def spec_of(corrector: Corrector, audit: bool = False) -> CorrectionSpec:
    score, stabilizers = corrector.score, corrector.stabilizers
    digest = _stamp(corrector, stabilizers)
    auditor = auditor_of(corrector, asked=True) if audit else None
    unit, halo = score.denoiser.architecture.patch, None
    # What follows the network would hide its own result, which is the next `previous`.
    if (
        corrector.local
        and not corrector.after
        and None not in (reaches := [s._reach() for s in stabilizers])
    ):
        halo = math.ceil(sum(reach or 0 for reach in reaches) / unit) * unit
    return CorrectionSpec(
        corrector.problem,
        stabilizers,
        guard_of(corrector),
        digest,
        score.every,
        halo,
        unit,
        auditor,
    )


def _plain_like(current: object, value: Any) -> Any:
    """`value` in Python's types, or `current` if it is that number rounded to a float32."""
    if (
        isinstance(value, np.float32)
        and isinstance(current, float)
        and value == np.float32(current)
    ):
        return current
    return value if isinstance(current, np.ndarray) else plain(value)
