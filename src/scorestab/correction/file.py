"""Opening a corrector's file, which `Corrector.save` writes."""

import json
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from torch import Tensor

from scorestab._util import files, registry
from scorestab._util.caller import warn
from scorestab._util.json_arguments import holds_code
from scorestab._util.precision import standard_torch_settings
from scorestab.core.scheme import Scheme
from scorestab.correction.audit import Calibration
from scorestab.correction.corrector import FORMAT, Corrector
from scorestab.correction.limits import Limits, StoredLimits
from scorestab.correction.location import locate
from scorestab.correction.stored_domain import restored_domain
from scorestab.equations import Equation, Unknown
from scorestab.errors import InputError
from scorestab.grid import Domain
from scorestab.integrators import Integrator
from scorestab.integrators.arguments import with_arguments
from scorestab.integrators.no_step import NoStep
from scorestab.networks import Architecture, restore_denoiser
from scorestab.problem import Problem, with_values
from scorestab.problem.ranges import ValueRange
from scorestab.stabilizers import Projection, ScoreStep, Stabilizer
from scorestab.stabilizers.constraint import Constraint

# These say where and how a solver runs. With others it is still the same solver.
_ARGUMENTS_WITHOUT_EFFECT = ("processes", "timeout", "python")


@standard_torch_settings()
def load(source: str | PathLike[str], own: Iterable[object] = ()) -> Corrector:
    """Open a corrector's file, or a corrector that comes with scorestab.

    Loading imports only the components that installed packages register, and never other code that
    the file names. A corrector that was trained with your own solver opens without it, and works
    in your loop. A stabilizer of your own is left out with a warning, unless you pass it.

    Args:
        source: The path of a file or of a run's folder, or the name of a shipped corrector, such
            as "burgers".
        own: Instances of your own equation, integrator or stabilizers, and the function that was
            given as `constrain`, if the corrector was trained with such. Your solver is given any
            `fitted_arguments`, so pass it as you did to `fit`.

    Returns:
        The corrector, with frozen weights on the CPU.

    Raises:
        InputError: There is no such corrector, the file is damaged or from a newer scorestab, or
            the network needs an equation of your own that is not in `own`.

    Example:
        >>> import scorestab
        >>> corrector = scorestab.load("burgers")
        >>> corrector.problem.grid.points, corrector.problem.dt
        ((256,), 0.004)
    """
    path = locate(source)
    encoded, tensors = _read(path)
    try:
        metadata = {key: json.loads(text) for key, text in encoded.items()}
        grid, weights = restored_domain(metadata, tensors)
        return _assemble(metadata, grid, weights, _Components(own))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        cause = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        raise InputError(f"{path} is damaged ({cause}).") from error


def require_storable(corrector: Corrector, own: Iterable[object]) -> None:
    """Write a corrector and read it back, so that no training is lost to a file that fails."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "corrector")
        corrector.save(path)
        try:
            reloaded = load(path, own)
        except InputError as error:
            cause = str(error).replace(str(path), "its file")
            raise InputError(f"The corrector could not be loaded again: {cause}") from error
    for old, new in zip(_parts(corrector), _parts(reloaded), strict=True):
        if new is old:  # the user's own object, which the file only names
            continue
        if old and json.dumps(registry.describe(old)) != json.dumps(registry.describe(new)):
            raise InputError(
                f"{type(old).__name__} comes back from a corrector file with other arguments. It "
                "must keep each argument as it was given, in an attribute of the same name."
            )


def _parts(corrector: Corrector) -> list[Any]:
    stabilizers = [*corrector.before, *corrector.after]
    return [corrector.problem.equation, corrector.integrator, *stabilizers, corrector.fallback]


def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    """The metadata, still as JSON, and the tensors of a file whose format this version reads."""
    files.require_content(path)
    try:
        with safe_open(path, "pt") as file:
            encoded = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise InputError(f"{path} is truncated, or is not a corrector file ({error}).") from error
    if not encoded.get("format", "").isdigit():
        raise InputError(f"{path} holds weights, but is not a scorestab corrector.")
    if int(encoded["format"]) > FORMAT:
        raise InputError(
            f"{path} has format {encoded['format']}, from a newer scorestab; this one reads up "
            f"to format {FORMAT}. Upgrade scorestab."
        )
    return encoded, tensors


class _Components:
    """Builds what a file names, from the registry or from objects that the user handed over."""

    def __init__(self, users_objects: Iterable[Any]) -> None:
        self._objects = list(users_objects)
        self._constraints = [Constraint(function=x) for x in self._objects if _is_function(x)]

    def get(self, kind: str, spec: registry.Spec) -> Any | None:
        """The component, or None if it is the user's own code and they did not hand it over."""
        if registry.is_inert(spec["class_path"]) and not holds_code(spec):
            with suppress(registry.OwnCodeError):
                return registry.build(kind, spec)
        name = _class_name(spec)
        for part in [*self._objects, *self._constraints]:
            if type(part).__name__ != name:
                continue
            if _arguments(registry.describe_or_name(part)) == _arguments(spec):
                return part
        namesake = next((part for part in self._objects if type(part).__name__ == name), None)
        if namesake is not None:
            warn(
                f"the {name} that you passed has other arguments than the one that the "
                "corrector was trained with, which it may not suit."
            )
        return namesake

    def solver(self, spec: registry.Spec, fitted: dict[str, float]) -> Integrator | None:
        """The corrector's own integrator. One that the user handed over gets the fitted values."""
        own = [part for part in self._objects if type(part).__name__ == _class_name(spec)]
        return _Components(with_arguments(part, fitted) for part in own).get("integrators", spec)

    def stabilizers(self, specs: list[registry.Spec], has_equation: bool) -> list[Stabilizer]:
        """The stabilizers that can be built, with a warning for each that cannot."""
        usable = []
        for spec in specs:
            stabilizer = self.get("stabilizers", spec)
            lacks_invariants = isinstance(stabilizer, Projection) and not has_equation
            if stabilizer is None or lacks_invariants:
                warn(
                    f"{_class_name(spec)} is left out of the correction, because it needs your "
                    "own code. Pass that to load() in `own`."
                )
            else:
                usable.append(stabilizer)
        return usable

    def scheme(self, stored: dict[str, Any]) -> Scheme | None:
        """The scheme with the stored arguments, or None if its integrator cannot be built."""
        integrator = self.get("integrators", stored["integrator"])
        if integrator is None:
            return None
        stabilizers = self.stabilizers(stored["stabilizers"], has_equation=True)
        arguments: dict[str, Any] = stored | {"integrator": integrator, "stabilizers": stabilizers}
        return Scheme(**arguments)


def _class_name(spec: registry.Spec) -> str:
    return spec["class_path"].replace(":", ".").rpartition(".")[2]


def _arguments(spec: registry.Spec) -> str:
    """A component's arguments as text, for a comparison."""
    arguments = spec["init_args"].items()
    deciding = {name: x for name, x in arguments if name not in _ARGUMENTS_WITHOUT_EFFECT}
    return json.dumps(deciding, sort_keys=True)


def _is_function(part: Any) -> bool:
    return callable(part) and not isinstance(part, Equation | Integrator | Stabilizer)


def _assemble(
    metadata: dict[str, Any], grid: Domain, weights: dict[str, Tensor], components: _Components
) -> Corrector:
    """The corrector that a file describes, with as many of its components as can be built."""
    equation = components.get("equations", metadata["equation"])
    has_equation = equation is not None
    architecture = Architecture(**metadata["network"])
    if not has_equation and (metadata["derived_channels"] or architecture.local):
        needed = "definitions" if architecture.local else "derived fields"
        raise InputError(
            f"its network needs the {needed} of {metadata['equation']['class_path']}. "
            "Pass that equation in `own`, or its config with --config."
        )
    problem = _problem(metadata, grid, equation or Unknown(**metadata["field"]))
    before = components.stabilizers(metadata["before"], has_equation)
    after = components.stabilizers(metadata["after"], has_equation)

    # With a part left out, the scheme would not be the one that was trained, so it gets no solver.
    stored_parts = len(metadata["before"] + metadata["after"])
    is_whole = has_equation and len(before + after) == stored_parts
    fitted_arguments = metadata.get("fitted_arguments", {})
    integrator: Integrator | None = None
    if not metadata.get("needs_solver", True):
        integrator = NoStep()
    elif is_whole:
        integrator = components.solver(metadata["integrator"], fitted_arguments)
    has_fallback = is_whole and integrator and metadata["fallback"]
    fallback = components.scheme(metadata["fallback"]) if has_fallback else None

    ranges = {name: ValueRange(**stored) for name, stored in metadata.get("ranges", {}).items()}
    score = ScoreStep(
        denoiser=restore_denoiser(problem.equation, problem.grid, architecture, ranges, weights),
        sigma=metadata["sigma"],
        eta=metadata["eta"],
        every=metadata["interval"],
        repeats=metadata["repeats"],
    )
    return Corrector(
        problem=problem,
        integrator=integrator,
        before=before,
        score=score,
        after=after,
        limits=_limits(metadata["limits"]),
        fallback=fallback,
        method=metadata["method"],
        calibration=_calibration(metadata.get("calibration")),
        fitted_arguments=fitted_arguments,
    )


def _problem(metadata: dict[str, Any], grid: Domain, equation: Equation) -> Problem:
    dt, precision = metadata["dt"], metadata["precision"]
    problem = Problem(equation=equation, grid=grid, dt=dt, precision=precision)
    return with_values(problem, metadata.get("values", {}))


def _limits(stored: dict[str, Any]) -> StoredLimits:
    if "each" in stored:
        return {name: Limits(*pair) for name, pair in stored["each"].items()}
    return Limits(**stored)


def _calibration(stored: dict[str, Any] | None) -> Calibration | None:
    if stored is None:
        return None
    roughest = {name: list(map(float, bounds)) for name, bounds in stored["roughest"].items()}
    return Calibration(roughest, list(map(float, stored["tolerances"])))
