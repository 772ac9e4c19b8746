"""`scorestab export`: write a corrector as Python, as C and Fortran, or its network as ONNX."""

from argparse import Namespace

from scorestab._util import files
from scorestab.cli.loading import named_corrector, named_experiment, whole_corrector
from scorestab.correction.export.formats import export, holds_whole_correction, paths_written
from scorestab.errors import InputError
from scorestab.fitting.config.corrector_overrides import warn_of_another_problem, with_overrides
from scorestab.fitting.config.overrides import parse_overrides, sets_key


def run(options: Namespace) -> None:
    """Write the files that the suffix of `--out` asks for, and print how to use them."""
    overrides = parse_overrides(options.overrides)
    paths = paths_written(options.out)
    if sets_key(overrides, "problem.precision"):
        raise InputError("--problem.precision has no effect on export. Leave it out.")
    for path in paths:
        files.require_new(path, options.overwrite)

    experiment = named_experiment(options)
    load = whole_corrector if holds_whole_correction(options.out) else named_corrector
    corrector = load(options, experiment)
    if experiment:
        warn_of_another_problem(corrector, experiment, overrides)
    corrector = with_overrides(corrector, experiment, overrides)
    instructions = export(corrector, options.out, options.overwrite)
    print(f"Wrote {', '.join(map(str, paths))}.", instructions, sep="\n")
