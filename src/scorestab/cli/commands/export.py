"""`scorestab export`: write a corrector as C and Fortran, or its network as ONNX."""

from argparse import Namespace

from scorestab._util import files
from scorestab.cli.loading import named_corrector, named_experiment, whole_corrector
from scorestab.correction.export import c
from scorestab.errors import InputError
from scorestab.fitting.config.corrector_overrides import warn_of_another_problem, with_overrides
from scorestab.fitting.config.overrides import parse_overrides, sets_key

# The suffixes of a user who wants the C or the Fortran, which come together under `.c`.
_MISTAKEN_SUFFIXES = (".h", ".f90", ".f", ".cpp", ".cc")


def run(options: Namespace) -> None:
    """Write the files that the suffix of `--out` asks for, and print how to use them."""
    overrides = parse_overrides(options.overrides)
    in_c = options.out.suffix == ".c"
    if options.out.suffix.lower() in _MISTAKEN_SUFFIXES:
        raise InputError(
            f"Give --out {options.out.with_suffix('.c')}, which writes .h and .f90 too."
        )
    if sets_key(overrides, "problem.precision"):
        raise InputError("--problem.precision has no effect on export. Leave it out.")
    paths = c.paths(options.out) if in_c else [options.out]
    for path in paths:
        files.require_new(path, options.overwrite)

    experiment = named_experiment(options)
    load = whole_corrector if in_c else named_corrector
    corrector = load(options, experiment)
    if experiment:
        warn_of_another_problem(corrector, experiment, overrides)
    corrector = with_overrides(corrector, experiment, overrides)
    if in_c:
        instructions = c.export(corrector, options.out)
    else:
        from scorestab.correction.export import onnx  # late: C needs none of its packages

        instructions = onnx.export(corrector, options.out)
    print(f"Wrote {', '.join(map(str, paths))}.", instructions, sep="\n")
