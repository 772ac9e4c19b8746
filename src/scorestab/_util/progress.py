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
_SECONDS_BETWEEN_LINES = 15  # often enough to show life, and seldom enough for a job's log
_SECONDS_WORTH_A_LINE = 1.0  # a shorter stage is over before anyone wonders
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
    """Print a line for the user, once for all the ranks of a job."""
    if rank() == 0:
        _console.print(message)


class Progress:
    """The progress of one stage, with the time that is left. As a context, it closes itself.

    Args:
        label: The stage's name.
        total: How many items it has, or None for a search, which does not know.
        done: How many were done earlier, as in a run that is resumed.

    Attributes:
        note: A few words that are shown after the count.
    """

    def __init__(self, label: str, total: int | None, done: int = 0) -> None:
        self.label, self.total, self.done = label, total, done
        self.note = ""
        self._done_before = done
        self._started = self._last_line = time.monotonic()
        self._bar: bars.Progress | None = None
        self._announcement: threading.Timer | None = None
        if rank() == 0 and _console.is_terminal:
            self._bar = _new_bar()
            self._task = self._bar.add_task(label, total=total, completed=done, note="")
            self._bar.start()
        else:  # by a timer, since the first item alone may take minutes
            self._announcement = threading.Timer(_SECONDS_WORTH_A_LINE, say, [f"{label}: started"])
            self._announcement.daemon = True
            self._announcement.start()

    def advance(self, amount: int = 1) -> None:
        """Count that many more items as done."""
        self.done += amount
        now = time.monotonic()
        if self._bar:
            self._bar.update(self._task, advance=amount, note=self.note)
        elif amount and now - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = now
            self._say(self._how_far(now))

    def close(self, finished: bool = True) -> None:
        """Remove the bar and, if the stage has `finished`, say how long it took."""
        if self._bar:
            self._bar.stop()
        if self._announcement:
            self._announcement.cancel()
            self._announcement.join()
        seconds = time.monotonic() - self._started
        if finished and (self._bar or seconds >= _SECONDS_WORTH_A_LINE):
            self._say(f"done in {seconds:.0f} s")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        self.close(finished=error is None)

    def _how_far(self, now: float) -> str:
        """The share that is done, with the time left once that can be guessed."""
        if self.total is None:
            return f"{self.done} runs so far"
        share = f"{min(self.done / self.total, 1):.0%}"
        timed = self.done - self._done_before
        if timed < self.total / 100:  # the first items carry the cost of setting up
            return share
        seconds = (now - self._started) / timed * max(self.total - self.done, 0)
        return f"{share}, {timedelta(seconds=round(seconds))} left"

    def _say(self, state: str) -> None:
        line = f"{self.label}: {state}"
        say(f"{line}, {self.note}" if self.note else line)


def track(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    """Yield the items, and show the progress through them."""
    with Progress(label, total) as progress:
        for item in items:
            yield item
            progress.advance()


def _new_bar() -> bars.Progress:
    return bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("{task.fields[note]}", markup=False),
        console=_console,
        transient=True,
    )
