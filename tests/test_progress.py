"""Without a terminal, only a stage that lasts gets its lines."""

import threading
from types import SimpleNamespace

import pytest

from scorestab._util import progress


def test_a_short_stage_says_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_WORTH_A_LINE", 3600)
    threads = threading.active_count()
    assert list(progress.track("ab", "Brief", 2)) == ["a", "b"]
    assert capsys.readouterr().err == ""
    assert threading.active_count() == threads


@pytest.mark.parametrize("finished", [True, False])
def test_a_long_stage_is_announced_before_its_first_item_is_done(monkeypatch, finished):
    lines, spoken = [], threading.Event()
    monkeypatch.setattr(progress, "_SECONDS_WORTH_A_LINE", 0.01)
    monkeypatch.setattr(progress, "say", lambda line: (lines.append(line), spoken.set()))
    stage = progress.Progress("Long", 1)
    assert spoken.wait(60)
    stage.close(finished)
    assert [line.split()[1] for line in lines] == ["started", "done"][: 1 + finished]


def test_the_time_left_is_not_guessed_from_the_first_few_items(monkeypatch):
    lines, clock = [], iter([0, 20, 40, 40])
    monkeypatch.setattr(progress, "_SECONDS_WORTH_A_LINE", 3600)
    monkeypatch.setattr(progress, "say", lines.append)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=clock.__next__))
    with progress.Progress("Long", 1000) as stage:
        stage.advance()
        stage.advance(249)
    assert lines == ["Long: 0%", "Long: 25%, 0:02:00 left"]
