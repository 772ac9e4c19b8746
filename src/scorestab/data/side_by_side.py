"""Running several tasks at once, each of which mostly waits for worker processes."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from scorestab._util.parallel import world_size
from scorestab._util.progress import Progress

Result = TypeVar("Result")


def side_by_side(
    tasks: Sequence[Callable[[], Result]], at_once: int, progress: Progress
) -> list[Result]:
    """Call the tasks, that many at a time in threads, and return their results in order."""
    results = []
    if at_once <= 1 or world_size() > 1:  # ranks must meet in the same order
        for task in tasks:
            results.append(task())
            progress.advance()
        return results

    threads = ThreadPoolExecutor(at_once)
    try:
        # The context holds the workers of the fit, and its log of failed calls.
        for future in [threads.submit(copy_context().run, task) for task in tasks]:
            results.append(future.result())
            progress.advance()
    finally:
        threads.shutdown(cancel_futures=True)
    return results
