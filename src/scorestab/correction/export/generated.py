"""The traced part of an exported corrector's C, for its own grid, any extent or any mesh."""

import warnings
from typing import Any, NamedTuple

from torch import Tensor

from scorestab.codegen import extents
from scorestab.codegen.errors import NoCompilerError, Untraceable
from scorestab.codegen.products import LEAST_ROWS
from scorestab.codegen.source import TranslationUnit
from scorestab.correction.corrector import Corrector, spec_of
from scorestab.correction.native.example import example
from scorestab.correction.native.library import checked_library
from scorestab.correction.native.program import Tracing, is_on_a_mesh, traced_for_any_mesh
from scorestab.correction.spec import CorrectionSpec
from scorestab.errors import InputError
from scorestab.grid import require_grid
from scorestab.stabilizers import RobertAsselinWilliams
from scorestab.stabilizers.base import reach_of


class GeneratedCode(NamedTuple):
    """The traced part of an exported file.

    Attributes:
        constants: The C of its tables.
        functions: The C of its functions.
        extent: The templates' variables that say which grids it takes, if not just its own.
    """

    constants: str
    functions: str
    extent: dict[str, int]


def generated_code(corrector: Corrector, tracing: Tracing) -> GeneratedCode:
    """Check that the corrector's C gives PyTorch's answer, and trace it for export.

    Raises:
        InputError: A part of the corrector has no form in C.
    """
    spec, initial = spec_of(corrector), example(corrector.problem)
    if any(isinstance(part, RobertAsselinWilliams) for part in spec.stabilizers):
        raise InputError(
            "RobertAsselinWilliams cannot be exported: it works on the solver's history."
        )
    try:
        _check_against_pytorch(spec, initial)
        if is_on_a_mesh(spec):
            unit, functions = traced_for_any_mesh(spec, tracing, initial.dtype)
            return GeneratedCode(unit.constants_text(), functions, {})
        return _for_any_extent(corrector, spec, tracing) or _as_text(tracing(spec, initial, False))
    except Untraceable as error:
        raise InputError(f"This corrector cannot be exported to C: {error}.") from error


def describe_meshes(variables: dict[str, Any]) -> str:
    """A sentence on the meshes that exported code takes, from the variables of their set-up."""
    return (
        f"It takes values for the {variables['centring']}s of any mesh in {variables['ndim']}D "
        f"whose spacing is about {variables['spacings']}."
    )


def _check_against_pytorch(spec: CorrectionSpec, initial: Tensor) -> None:
    try:
        checked_library(spec, initial)
    except NoCompilerError as error:
        warnings.warn(f"The C was not checked against PyTorch: {error}.", stacklevel=3)


def _as_text(unit: TranslationUnit) -> GeneratedCode:
    return GeneratedCode(unit.constants_text(), unit.text(), {})


def _for_any_extent(
    corrector: Corrector, spec: CorrectionSpec, tracing: Tracing
) -> GeneratedCode | None:
    """Code that takes its grid's extent at run time, if the corrector allows that."""
    grid = require_grid(corrector.problem.grid, "Code for any extent")
    widest_reach = max(reach_of(stabilizer) or 0 for stabilizer in spec.stabilizers)
    least = max(LEAST_ROWS * spec.patch, widest_reach + 1)
    # Code for any extent would refuse a grid that is small or uneven, even the corrector's own.
    if not corrector.local or any(n < least or n % spec.patch for n in grid.points):
        return None

    def unit_for(points: tuple[int, ...]) -> TranslationUnit:
        moved = corrector.on(grid.with_points(points, same_spacing=True))
        return tracing(spec_of(moved), example(moved.problem), True)

    try:
        unit, functions = extents.generalised_unit(unit_for, grid.ndim, spec.patch)
    except Untraceable:
        return None
    halo = -1 if spec.halo is None else spec.halo
    extent = {"any_extent": True, "patch": spec.patch, "least": least, "halo": halo}
    return GeneratedCode(unit.constants_text(), functions, extent)
