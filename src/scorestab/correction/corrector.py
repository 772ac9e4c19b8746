"""`Corrector`, and the functions by which the rest of the package gets its checks and parts."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import safetensors.torch

from scorestab._util import files, registry
from scorestab._util.caller import warn
from scorestab._util.plain_numbers import plain
from scorestab.core.scheme import Scheme, rescaled
from scorestab.correction import released
from scorestab.correction.audit import Auditor, Calibration
from scorestab.correction.guard import Guard
from scorestab.correction.limits import Limits, StoredLimits
from scorestab.correction.running import Correction
from scorestab.correction.spec import CorrectionSpec
from scorestab.correction.stamp import is_among, is_users, settings_of, stamp
from scorestab.correction.stored_domain import stored_domain
from scorestab.correction.transfer import is_scale_free, stand_in, transferred
from scorestab.equations import Unknown
from scorestab.errors import InputError
from scorestab.grid import Domain, Grid
from scorestab.integrators import Integrator
from scorestab.integrators.no_step import NoStep
from scorestab.problem import Problem, value_of, with_values
from scorestab.problem.scales import Scales
from scorestab.stabilizers import ScoreStep, Stabilizer
from scorestab.stabilizers.base import reach_of

FORMAT = 3
"""The version of the file that `Corrector.save` writes."""


@dataclass(kw_only=True)
class Corrector:
    """A trained network with the stabilizers round it, for one solver on one problem.

    Get one from `scorestab.load` or `scorestab.fit`. To use it in your own time loop, call `start`.
    To let scorestab run the loop, pass its `problem` and `scheme` to `scorestab.solve`.

    Attributes:
        problem: The equation, grid or mesh, and time step that it was made for.
        integrator: The solver that it was trained with. It is None if that is your own code, and
            you did not pass it to `load`. Unless `needs_solver`, it leaves the state unchanged.
        before: The stabilizers ahead of the network, each at its own interval.
        score: The network's step, with σ, η and the interval K.
        after: The stabilizers that follow each of the network's steps.
        limits: The range of the training data.
        fallback: The reference scheme, if there is one. Audits compare with it, and `simulate`
            turns to it for a sample that fails a check.
        method: Its name in the report, such as "score_finetuned".
        calibration: What its shape check and its audit allow. Without this, it has neither.
        fitted_arguments: The values that `fit(calibrate=...)` found for arguments of the solver, by
            name. `integrator` has them, and the solver in your own loop must have them too.

    Example:
        >>> import numpy as np
        >>> import scorestab
        >>> corrector = scorestab.load("burgers")
        >>> u0 = np.sin(2 * np.pi * np.arange(256) / 256)
        >>> scorestab.solve(corrector.problem, corrector.scheme, u0, times=[0, 0.04]).u.shape
        (1, 2, 1, 256)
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
    fitted_arguments: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.fitted_arguments = {name: float(x) for name, x in self.fitted_arguments.items()}
        for name, value in self.fitted_arguments.items():
            # Exported code quotes these, so a file must not be able to put other text there.
            if not (name.isidentifier() and math.isfinite(value)):
                raise InputError(f"{name!r} = {value} is no fitted argument of a solver.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"fitted_arguments": {}} | state)  # which a release's pickle lacks

    @property
    def needs_solver(self) -> bool:
        """False if it was trained with `solver=False`, so that the network takes the whole step."""
        return not isinstance(self.integrator, NoStep)

    @property
    def stabilizers(self) -> list[Stabilizer]:
        """All that is applied after the solver's steps, in order: `before`, `score` and `after`."""
        after = [stabilizer.at_interval(self.score.every) for stabilizer in self.after]
        return [*self.before, self.score, *after]

    @property
    def scheme(self) -> Scheme:
        """The integrator and the correction together, for `scorestab.solve`.

        Raises:
            InputError: The corrector has no integrator.
        """
        if self.integrator is None:
            raise InputError(
                "This corrector was trained with code that is not part of an installed package. "
                "Pass the config that names that code too, with --config."
            )
        return Scheme(self.integrator, self.stabilizers)

    @property
    def scale_free(self) -> bool:
        """Whether the corrector holds at any spacing and in any units."""
        return is_scale_free(self.problem, self.local)

    @property
    def local(self) -> bool:
        """Whether the corrector holds on any extent and boundaries."""
        return self.score.local

    def on(self, grid: Domain | None = None, dt: float | None = None, **coefficients: Any) -> Self:
        """Return this corrector for another domain, time step or coefficients, if it holds there.

        Every corrector holds for any value within the ranges that it was trained with. A `local`
        one also holds for any extent and boundaries, at its own spacing. A `scale_free` one also
        holds at any spacing and in any units.

        One that was trained on a mesh holds for any mesh of about the same spacing, with the same
        dimensions and centring. It warns of a mesh that is far finer or coarser than those of
        training, or that has a slit too narrow for the network to see.

        Args:
            grid: The new `Grid` or `Mesh`. By default it stays.
            dt: The new time step. By default it is scaled as the spacing is.
            **coefficients: New values of the equation's coefficients, or of the solver's arguments.

        Returns:
            A corrector that shares this one's network. This one is unchanged.

        Raises:
            InputError: The corrector does not hold there. The message says where it does.

        Example:
            >>> import scorestab
            >>> gas = scorestab.load("euler")  # a local corrector
            >>> gas.on(scorestab.Grid(500, boundary="wall")).problem.grid.points
            (500,)
            >>> try:
            ...     scorestab.load("burgers").on(dt=0.01)
            ... except scorestab.InputError as error:
            ...     print(error)
            This corrector holds for dt = 0.004 alone, not for 0.01.
        """
        requested = coefficients if dt is None else coefficients | {"dt": dt}
        changes = {
            name: _plain_like(getattr(self.problem.equation, name, None), value)
            for name, value in requested.items()
        }
        for name in changes.keys() & self.fitted_arguments.keys():
            if changes.pop(name) != (fitted := self.fitted_arguments[name]):
                raise InputError(f"This corrector holds for the fitted {name} = {fitted!r} alone.")
        in_ranges = {name: changes.pop(name) for name in self.score.ranges if name in changes}
        self.score.denoiser.require_within_ranges(in_ranges)
        dt = changes.pop("dt", None)
        problem = transferred(with_values(self.problem, in_ranges), self.local, grid, dt, changes)
        fallback = rescaled(self.fallback, self.problem, problem) if self.fallback else None
        moved = replace(self, problem=problem, fallback=fallback)
        if self.integrator:
            moved.scheme.check(stand_in(self.problem, problem) if self.local else problem)
        if grid is not None:
            denoiser = self.score.denoiser_for(problem)  # which refuses a domain that is too large
            for doubt in denoiser.doubts_about(grid):
                warn(doubt)
        return moved

    def start(
        self,
        u0: Any,
        native: bool = True,
        audit: bool = False,
        fixed: Mapping[str, Any] | None = None,
    ) -> Correction:
        """Begin a run in your own time loop.

        Args:
            u0: The initial condition `[channel, *space]`, or a batch `[sample, channel, *space]`.
                A single channel needs no axis. On a mesh, space is one axis of nodes or of cells.
                It is a NumPy array, a tensor or an xarray DataArray.
            native: Run the correction as C, which takes a few seconds to compile the first time.
                Where that is not possible on the CPU, a warning says why, and PyTorch does the
                work. On a GPU and for gradients, it always does.
            audit: Now and then, compare one interval with the reference scheme, and warn if they
                differ by much more than on validation. This catches a wrong solver or time step.
            fixed: The equation's fixed fields by name, each for all samples or for each one.

        Returns:
            The run's correction. Call it after every step of the solver, as
                `u = correct(step(u))`. Unless `needs_solver`, the loop is `u = correct(u)`.

        Raises:
            InputError: `u0` or `fixed` does not fit the problem, or `audit` is true and the
                corrector has no reference scheme or calibration.

        Example:
            >>> import numpy as np
            >>> import scorestab
            >>> corrector = scorestab.load("burgers")
            >>> problem = corrector.problem
            >>> dt, (dx,), viscosity = problem.dt, problem.grid.spacing, problem.equation.viscosity
            >>> def step(u):  # forward Euler with central differences
            ...     right, left = np.roll(u, -1), np.roll(u, 1)
            ...     diffusion = viscosity * (right - 2 * u + left) / dx**2
            ...     return u + dt * (diffusion - (right**2 - left**2) / (4 * dx))
            >>> u = np.sin(2 * np.pi * np.arange(256) / 256)
            >>> correct = corrector.start(u, native=False)
            >>> for _ in range(50):
            ...     u = correct(step(u))
            >>> bool(np.abs(u).max() < 1)
            True
        """
        return Correction(spec_of(self, audit), u0, native, fixed)

    def resume(
        self, saved: Mapping[str, Any], native: bool = True, audit: bool = False
    ) -> Correction:
        """Go on with a run that was saved.

        Args:
            saved: The result of the run's `Correction.state_dict`, or an open .npz file or HDF5
                group that holds it.
            native: As for `start`.
            audit: As for `start`.

        Returns:
            The run's correction, at the step at which it was saved.

        Raises:
            InputError: `saved` is incomplete, or comes from another corrector.

        Example:
            >>> import numpy as np
            >>> import scorestab
            >>> corrector = scorestab.load("burgers")
            >>> u = np.sin(2 * np.pi * np.arange(256) / 256)
            >>> correct = corrector.start(u, native=False)
            >>> u = correct(u)
            >>> later = corrector.resume(correct.state_dict(), native=False)
            >>> np.array_equal(later(u), correct(u))
            True
        """
        spec = spec_of(self, audit)
        if "corrector" in saved:
            saved_stamp = np.asarray(saved["corrector"]).astype(np.uint8).tobytes()
            if is_among(saved_stamp, known_stamps(self)):
                saved = {**saved, "corrector": np.frombuffer(spec.stamp, np.uint8)}
        return Correction.resumed(spec, saved, native)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the file that `scorestab.load` opens.

        The file holds the weights, the settings and any mesh, in the safetensors format. Of your
        own code it holds only the names and arguments.

        Args:
            path: The file to write.
            overwrite: Replace the file if it exists.

        Raises:
            InputError: The file exists, and `overwrite` is false.

        Example:
            >>> import pathlib, tempfile
            >>> import scorestab
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "mine.safetensors")
            ...     scorestab.load("burgers").save(path)
            ...     scorestab.load(path).problem.grid.points
            (256,)
        """
        files.require_new(Path(path), overwrite, "overwrite=True")
        domain, tensors = stored_domain(self.problem.grid)
        for name, weight in self.score.denoiser.state_dict().items():
            tensors[name] = weight.cpu().contiguous()
        metadata = {key: json.dumps(value) for key, value in (_metadata(self) | domain).items()}
        files.write(Path(path), safetensors.torch.save(tensors, metadata))


def guard_of(corrector: Corrector) -> Guard:
    """The corrector's checks of a state's range and shape."""
    denoiser = corrector.score.denoiser_for(corrector.problem)
    fixed_names = corrector.problem.equation.fixed
    return Guard(
        limits=corrector.limits,
        quantities=denoiser.guarded,
        roughest=corrector.calibration.roughest if corrector.calibration else {},
        roughness=denoiser.roughness,
        fixed_peaks=dict(zip(fixed_names, denoiser.fixed_peaks.tolist(), strict=True)),
        doubts=denoiser.doubts,
        grid=corrector.problem.grid,
    )


def audit_scales(corrector: Corrector) -> Scales | None:
    """The scales in which an audit measures errors, or None if each run has its own."""
    return None if corrector.scale_free else corrector.score.denoiser.scales()


def auditor_of(corrector: Corrector, asked: bool = False) -> Auditor | None:
    """The corrector's audit. If it has none, that is an InputError where the user `asked`."""
    calibration, reference, score = corrector.calibration, corrector.fallback, corrector.score
    if calibration and calibration.tolerances and reference:
        return Auditor(
            problem=corrector.problem,
            reference=reference,
            interval=score.every,
            tolerances=calibration.tolerances,
            asked=asked,
            scales=audit_scales(corrector),
            needs_solver=corrector.needs_solver,
            fitted_arguments=corrector.fitted_arguments,
        )
    if not asked:
        return None
    if not calibration:
        raise InputError(
            "This corrector has no calibration for an audit. `scorestab tune` adds one."
        )
    raise InputError(
        "An audit needs a reference scheme, and this corrector has none, or one of your "
        "own that was not passed to load() in `own`."
    )


def spec_of(corrector: Corrector, audit: bool = False) -> CorrectionSpec:
    """The part of the corrector that a run, or exported code, needs."""
    stabilizers = corrector.stabilizers
    return CorrectionSpec(
        problem=corrector.problem,
        stabilizers=stabilizers,
        guard=guard_of(corrector),
        stamp=_stamp(corrector, stabilizers),
        interval=corrector.score.every,
        halo=_halo(corrector),
        patch=corrector.score.denoiser.patch,
        auditor=auditor_of(corrector, asked=True) if audit else None,
        needs_solver=corrector.needs_solver,
    )


def known_stamps(corrector: Corrector) -> Iterator[bytes]:
    """The stamps of the saved runs that the corrector can go on with, its own first."""
    yield _stamp(corrector, corrector.stabilizers)
    for edition in released.editions_of(corrector.stabilizers):
        yield _stamp(corrector, edition)
        if isinstance(corrector.problem.grid, Grid):  # format 2 had no meshes
            yield released.correction_digest(corrector.problem, edition, corrector.score)


def _stamp(corrector: Corrector, stabilizers: list[Stabilizer]) -> bytes:
    """The stamp of the corrector, if it had these stabilizers.

    The user's own parts are left out of the settings. `load` does without their equation if it
    must, and their stabilizers may count calls. Neither is a reason to refuse a run.
    """
    problem, equation = corrector.problem, corrector.problem.equation
    settings: list[object] = [
        None if is_users(equation) or type(equation) is Unknown else equation,
        [value_of(problem, name) for name in corrector.score.ranges],
        [(part.every, type(part)) if is_users(part) else settings_of(part) for part in stabilizers],
    ]
    return stamp(problem, settings, [equation, *stabilizers])


def _halo(corrector: Corrector) -> int | None:
    """The cells that a part of the domain needs of its neighbours, or None if parts will not do."""
    # A stabilizer after the network would hide the network's result, which is the next `previous`.
    if not corrector.local or corrector.after:
        return None
    cells = 0
    for stabilizer in corrector.stabilizers:
        reach = reach_of(stabilizer)
        if reach is None:
            return None
        cells += reach
    patch = corrector.score.denoiser.patch
    return math.ceil(cells / patch) * patch


def _metadata(corrector: Corrector) -> dict[str, Any]:
    """All of the corrector but its weights and domain, as plain data. `file.py` reads it back."""
    problem, score, limits = corrector.problem, corrector.score, corrector.limits
    equation, fallback, calibration = problem.equation, corrector.fallback, corrector.calibration
    return {
        "format": FORMAT,
        "method": corrector.method,
        "equation": registry.describe(equation),
        "field": {  # enough to make an `Unknown`, where the equation is the user's own code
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
        "dt": problem.dt,
        "precision": problem.precision,
        "ranges": {name: asdict(value_range) for name, value_range in score.ranges.items()},
        "values": {name: value_of(problem, name) for name in score.ranges},
        "integrator": registry.describe_or_name(corrector.integrator),
        "needs_solver": corrector.needs_solver,
        "fitted_arguments": corrector.fitted_arguments,
        "network": score.denoiser.architecture.as_stored(),
        "sigma": score.sigma,
        "eta": score.eta,
        "interval": score.every,
        "repeats": score.repeats,
        "before": [registry.describe(stabilizer) for stabilizer in corrector.before],
        "after": [registry.describe(stabilizer) for stabilizer in corrector.after],
        "limits": limits._asdict() if isinstance(limits, Limits) else {"each": limits},
        "fallback": registry.describe(fallback)["init_args"] if fallback else None,
        "calibration": calibration._asdict() if calibration else None,
    }


def _plain_like(current: object, value: Any) -> Any:
    """`value` in Python's types, or `current` if `value` is that number rounded to a float32."""
    if (
        isinstance(value, np.float32)
        and isinstance(current, float)
        and value == np.float32(current)
    ):
        return current
    return value if isinstance(current, np.ndarray) else plain(value)
