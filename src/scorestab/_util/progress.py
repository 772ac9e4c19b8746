"""Progress of long stages: a bar on a terminal, and elsewhere lines, if they last a second."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Self, TypeVar

from rich import progress as bars
from rich.console import Console

from scorestab._util.parallel import rank

Item = TypeVar("Item")
_SECONDS_BETWEEN_LINES = 15
_SECONDS_WORTH_A_LINE = 1.0
# A notebook shows standard error as a warning, and cannot redraw a bar as a terminal does.
_IN_A_NOTEBOOK = "ipykernel" in sys.modules
_console = Console(
    stderr=not _IN_A_NOTEBOOK,
    force_jupyter=False,
    force_terminal=False if _IN_A_NOTEBOOK else None,
    markup=False,
    highlight=False,
    emoji=False,
    soft_wrap=True,
)


def say(message: str) -> None:
    if rank() == 0:
        _console.print(message)


class Progress:
    """Counts up to `total`, showing the time left and any `note`. A search has no total."""

    def __init__(self, label: str, total: int | None, done: int = 0) -> None:
        self.label, self.total, self.done = label, total, done
        self.note, self._done_before = "", done
        self._started = self._last_line = time.monotonic()
        self._bar: bars.Progress | None = None
        self._announcement: threading.Timer | None = None
        if rank() == 0 and _console.is_terminal:
            self._bar = bars.Progress(
                bars.TextColumn("{task.description}", markup=False),
                bars.BarColumn(),
                bars.TaskProgressColumn(),
                bars.TimeRemainingColumn(),
                bars.TextColumn("{task.fields[note]}", markup=False),
                console=_console,
                transient=True,
            )
            self._task = self._bar.add_task(label, total=total, completed=done, note="")
            self._bar.start()
        else:  # by a timer, since the first item alone may take minutes
            self._announcement = threading.Timer(_SECONDS_WORTH_A_LINE, say, [f"{label}: started"])
            self._announcement.daemon = True
            self._announcement.start()

    def advance(self, amount: int = 1) -> None:
        self.done += amount
        now = time.monotonic()
        if self._bar:
            self._bar.update(self._task, advance=amount, note=self.note)
        elif amount and now - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = now
            say(f"{self.label}: {self._state(now)}{self._noted}")

    def _state(self, now: float) -> str:
        if self.total is None:
            return f"{self.done} runs so far"
        share = f"{min(self.done / self.total, 1):.0%}"
        seen = self.done - self._done_before
        if seen < self.total / 100:  # the first items carry the cost of setting up
            return share
        seconds = (now - self._started) / seen * max(self.total - self.done, 0)
        return f"{share}, {timedelta(seconds=round(seconds))} left"

    def close(self, finished: bool = True) -> None:
        if self._bar:
            self._bar.stop()
        if self._announcement:
            self._announcement.cancel()
            self._announcement.join()
        seconds = time.monotonic() - self._started
        if finished and (self._bar or seconds >= _SECONDS_WORTH_A_LINE):
            say(f"{self.label}: done in {seconds:.0f} s{self._noted}")

    @property
    def _noted(self) -> str:
        return self.note and f", {self.note}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        self.close(finished=error is None)


def track(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    with Progress(label, total) as progress:
        for item in items:
            yield item
            progress.advance()
