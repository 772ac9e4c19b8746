"""What `fit` returns."""

import html
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scorestab.correction.corrector import Corrector
from scorestab.fitting.evaluation.results import Results
from scorestab.fitting.report.terminal import verdict_text


@dataclass(frozen=True, repr=False)
class Run:
    """A finished fit: the trained corrector, and how it compares with the classical methods.

    `scorestab.fit` returns one. Printing it gives the verdict, which says whether to use the
    corrector, and a small table of errors and costs. A notebook shows the whole report.

    Attributes:
        corrector: The trained corrector, with your solver as its integrator.
        results: The content of the run's `results.json`. `results["verdict"]` is the verdict,
            `results["speedup"]["times"]` the speed-up over refining the solver, and
            `results["methods"]` has the errors of each method. A number that is not finite is
            `None`. The mapping is empty if the comparison was skipped.
        report: The path of the report, a single HTML page. It is `None` if the comparison was
            skipped.
    """

    corrector: Corrector
    results: dict[str, Any]
    report: Path | None

    def __repr__(self) -> str:
        if not self.results:
            return "The corrector is trained, and was not compared with anything."
        return f"{verdict_text(Results.from_mapping(self.results))}\n\nReport: {self.report}"

    def _repr_html_(self) -> str | None:
        """The report for a notebook, in a frame of its own so that its styles stay inside it."""
        if not (self.report and self.report.is_file()):
            return None
        page = html.escape(self.report.read_text(encoding="utf-8"))
        style = "width: 100%; height: 48rem; border: 0"
        return f'<iframe sandbox srcdoc="{page}" style="{style}"></iframe>'
