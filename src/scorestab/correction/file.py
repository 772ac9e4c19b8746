"""Opening a corrector's file, which `Corrector.save` writes."""

import json
import tempfile
import warnings
from collections.abc import Iterable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

from scorestab._util import files, registry
from scorestab._util.caller import warn
from scorestab._util.json_arguments import holds_code
from scorestab._util.precision import own_settings
from scorestab.core.scheme import Scheme
from scorestab.correction.audit import Calibration
from scorestab.correction.corrector import FORMAT, Corrector
from scorestab.correction.limits import Limits, StoredLimits
from scorestab.correction.location import SHIPPED as SHIPPED  # TRANSITION
from scorestab.correction.location import locate
from scorestab.equations import Equation, Unknown
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.integrators import Integrator
from scorestab.networks import Architecture, build_denoiser
from scorestab.problem import Problem
from scorestab.problem.ranges import Span
from scorestab.stabilizers import Projection, ScoreStep, Stabilizer
from scorestab.stabilizers.constraint import Constraint


@own_settings()
def load(source: str | PathLike[str], own: Iterable[object] = ()) -> Corrector:
    """Open a corrector file, or a shipped corrector by name.

    Loading imports registered components only.

    Args:
        source: A path, or a name in docs/correctors.md, such as "burgers".
        own: Instances of the user's own equation, integrator or stabilizers, and the function that
            was given as `constrain`, where the corrector was trained with such.
    """
    path = locate(source)
    files.require_content(path)
    try:
        with safe_open(path, "pt") as file:
            encoded = file.metadata() or {}
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise InputError(f"{path} is truncated, or is not a corrector file ({error}).") from error
    if not encoded.get("format", "").isdigit():
        raise InputError(f"{path} holds weights, but is not a scorestab corrector.")
    if int(encoded["format"]) > FORMAT:
        raise InputError(
            f"{path} has format {encoded['format']}, from a newer scorestab; this one reads up "
            f"to format {FORMAT}. Upgrade scorestab."
        )
    try:
        metadata = {key: json.loads(text) for key, text in encoded.items()}
        return _assemble(metadata, weights, _Components(own))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        cause = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        raise InputError(f"{path} is damaged ({cause}).") from error


def require_storable(corrector: Corrector, own: Iterable[object]) -> None:
    """Write a corrector and read it back, so that no training is lost to a file that fails."""

    def parts(c: Corrector) -> list[Any]:
        return [c.problem.equation, c.integrator, *c.before, *c.after, c.fallback]

    with tempfile.TemporaryDirectory() as folder:
        corrector.save(path := Path(folder, "corrector"))
        try:
            again = load(path, own)
        except InputError as error:
            cause = str(error).replace(str(path), "its file")
            raise InputError(f"The corrector could not be loaded again: {cause}") from error
    for old, new in zip(parts(corrector), parts(again), strict=True):
        if new is old:  # the user's own object, which the file only names
            continue
        if old and json.dumps(registry.describe(old)) != json.dumps(registry.describe(new)):
            raise InputError(
                f"{type(old).__name__} comes back from a corrector file with other arguments. It "
                "must keep each argument as it was given, in an attribute of the same name."
            )


class _Components:
    """Builds what a file names, from the registry or from objects that the user handed over."""

    def __init__(self, own: Iterable[Any]) -> None:
        self._own = list(own)
        self._constraints = [Constraint(function=c) for c in self._own if _is_function(c)]

    def get(self, kind: str, spec: registry.Spec) -> Any | None:
        """None stands for the user's own code, where they did not hand it over."""
        name = spec["class_path"]
        if registry.is_inert(name) and not holds_code(spec):
            with suppress(registry.OwnCodeError):
                return registry.build(kind, spec)
        stored = _settings(spec)
        for part in [*self._own, *self._constraints]:
            if (
                type(part).__name__ == _short(name)
                and _settings(registry.describe_or_name(part)) == stored
            ):
                return part
        namesake = next((part for part in self._own if type(part).__name__ == _short(name)), None)
        if namesake is not None:
            warn(
                f"the {_short(name)} that you passed has other arguments than the one that the "
                "corrector was trained with, which it may not suit."
            )
        return namesake


def _settings(spec: registry.Spec) -> str:
    """A component's arguments as text, without those that change no result."""
    arguments = {k: v for k, v in spec["init_args"].items() if k not in ("processes", "timeout")}
    return json.dumps(arguments, sort_keys=True)


def _is_function(part: Any) -> bool:
    return callable(part) and not isinstance(part, Equation | Integrator | Stabilizer)


def _short(name: str) -> str:
    return name.replace(":", ".").rpartition(".")[2]


def _limits(stored: dict[str, Any]) -> StoredLimits:
    if "each" in stored:
        return {name: Limits(*pair) for name, pair in stored["each"].items()}
    return Limits(**stored)


def _calibration(stored: dict[str, Any] | None) -> Calibration | None:
    if stored is None:
        return None
    roughest = {name: list(map(float, most)) for name, most in stored["roughest"].items()}
    return Calibration(roughest, list(map(float, stored["tolerances"])))


def _assemble(
    metadata: dict[str, Any], weights: dict[str, torch.Tensor], components: _Components
) -> Corrector:
    equation = components.get("equations", metadata["equation"])
    complete = equation is not None
    local = metadata["network"].get("kind") == "local"
    if not complete and (metadata["derived_channels"] or local):
        needed = "definitions" if local else "derived fields"
        raise InputError(
            f"its network needs the {needed} of {metadata['equation']['class_path']}. "
            "Pass that equation in `own`, or its config with --config."
        )
    problem = Problem(
        equation=equation or Unknown(**metadata["field"]),
        grid=Grid(**metadata["grid"]),
        dt=metadata["dt"],
        precision=metadata["precision"],
    )._at(metadata.get("values", {}))

    def stabilizers(specs: list[registry.Spec]) -> list[Stabilizer]:
        nonlocal complete
        usable = []
        for spec in specs:
            stabilizer = components.get("stabilizers", spec)
            if stabilizer is None or (equation is None and isinstance(stabilizer, Projection)):
                complete = False
                warnings.warn(
                    f"scorestab: {_short(spec['class_path'])} is left out of the correction, "
                    "because it needs your own code. Pass that to load() in `own`.",
                    RuntimeWarning,
                    stacklevel=5,
                )
            else:
                usable.append(stabilizer)
        return usable

    before, after = stabilizers(metadata["before"]), stabilizers(metadata["after"])
    integrator = components.get("integrators", metadata["integrator"]) if complete else None
    fallback = None
    spec = metadata["fallback"]
    if integrator and spec and (stable := components.get("integrators", spec["integrator"])):
        fallback = Scheme(
            **spec | {"integrator": stable, "stabilizers": stabilizers(spec["stabilizers"])}
        )

    architecture = Architecture(**metadata["network"])
    size = sum(width * width * architecture.kernel for width in architecture.channels)
    if size > sum(weight.numel() for weight in weights.values()):
        raise ValueError("it declares a larger network than it holds")
    with torch.random.fork_rng(devices=[]):  # leave the caller's random numbers as they were
        ranges = {name: Span(**span) for name, span in metadata.get("ranges", {}).items()}
        denoiser = build_denoiser(problem.equation, problem.grid, architecture, ranges)
    denoiser.load_state_dict(weights)
    return Corrector(
        problem=problem,
        integrator=integrator,
        before=before,
        score=ScoreStep(
            denoiser=denoiser.requires_grad_(False),
            sigma=metadata["sigma"],
            eta=metadata["eta"],
            every=metadata["interval"],
            repeats=metadata["repeats"],
        ),
        after=after,
        limits=_limits(metadata["limits"]),
        fallback=fallback,
        method=metadata["method"],
        calibration=_calibration(metadata.get("calibration")),
    )
