"""What a stopwatch counts, on a clock that moves only when a test moves it."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from scorestab._util import timing
from scorestab._util.timing import add_time, stopwatch, uncounted_time


class Clock:
    now = 0.0

    def perf_counter(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(timing, "time", clock)
    return clock


def test_an_overhead_is_left_out_once_and_a_workers_time_is_put_in(clock):
    with stopwatch() as outer:
        clock.now += 1
        with stopwatch() as inner:
            with uncounted_time():
                clock.now += 10
                with uncounted_time():
                    clock.now += 100
            add_time(4)
    assert (outer.seconds, inner.seconds) == (5, 4)


def test_another_threads_overhead_is_not_taken_off(clock):
    def compile_something():
        with uncounted_time():
            clock.now += 10

    with stopwatch() as watch, ThreadPoolExecutor(1) as thread:
        thread.submit(compile_something).result()
    assert watch.seconds == 10
