"""`scorestab diagnose`: estimate the terms of the stability theorem for a trained corrector."""

from argparse import Namespace
from dataclasses import asdict

from scorestab._util import files
from scorestab.cli.loading import corrector_with_experiment
from scorestab.fitting.config.overrides import parse_overrides
from scorestab.fitting.evaluation.diagnose import DISTANCE
from scorestab.fitting.report.diagnosis import plot, statement
from scorestab.fitting.saved_corrector import diagnose_on_validation


def run(options: Namespace) -> None:
    """Write the plot, and print the estimates as sentences or as JSON."""
    files.require_new(options.out, options.overwrite)
    corrector, experiment = corrector_with_experiment(options)
    diagnosis = diagnose_on_validation(corrector, experiment, parse_overrides(options.overrides))
    files.write(options.out, plot(diagnosis))
    if options.json:
        content = asdict(diagnosis) | {"holds": bool(diagnosis.holds_at), "distance": DISTANCE}
        print(files.strict_json(content), end="")
    else:
        print(statement(diagnosis), f"Plot: {options.out}", sep="\n")
