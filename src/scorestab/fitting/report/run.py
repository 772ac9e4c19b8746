"""What `fit` returns."""

import html
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scorestab.correction.corrector import Corrector
from scorestab.fitting.report.terminal import verdict_text


@dataclass(frozen=True, repr=False)
class Run:
    """A finished fit. It prints as its verdict, and a notebook shows its whole report.

    Attributes:
        corrector: The trained corrector, with your solver as its integrator.
        results: What the run's results.json holds. It is empty if the comparison was skipped.
        report: The path of the report's page, if there was a comparison.
    """

    corrector: Corrector
    results: dict[str, Any]
    report: Path | None

    def __repr__(self) -> str:
        if not self.results:
            return "The corrector is trained, and was not compared with anything."
        return f"{verdict_text(self.results)}\n\nReport: {self.report}"

    def _repr_html_(self) -> str | None:
        if not (self.report and self.report.is_file()):
            return None
        # In a frame of its own, so that the page's styles do not reach the notebook.
        page = html.escape(self.report.read_text(encoding="utf-8"))
        style = "width: 100%; height: 48rem; border: 0"
        return f'<iframe sandbox srcdoc="{page}" style="{style}"></iframe>'
