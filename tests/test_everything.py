"""The command that measures every figure of the docs again."""

import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
with pytest.MonkeyPatch.context() as patch:
    patch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    import everything
    import recorder
    from everything import Job


def test_each_result_file_has_one_job_that_can_be_run():
    jobs = everything.training_jobs() + everything.measuring_jobs()
    names = [job.name for job in jobs]
    assert len(names) == len(set(names))
    assert set(recorder.names()) - set(names) == {"observations"}
    for job in jobs:
        words = job.command.split()
        assert "RUN" not in words, f"{job.name} needs a job that is spelled out"
        assert all((ROOT / word).is_file() for word in words if word.endswith(".py")), job.name


def test_it_goes_past_a_failure_and_then_runs_only_what_is_left(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(everything, "FOLDER", tmp_path / "jobs")
    monkeypatch.setattr(recorder, "ROOT", tmp_path)
    monkeypatch.setattr(recorder, "FOLDER", tmp_path)
    monkeypatch.setattr(everything.pages, "main", lambda: None)
    jobs = [
        Job("fails", "cp package fails.json"),
        Job("records_nothing", "cp package records_nothing.json || true"),
        Job("works", "echo once >> works.json"),
    ]
    monkeypatch.setattr(everything, "training_jobs", list)
    monkeypatch.setattr(everything, "measuring_jobs", lambda: jobs)
    with pytest.raises(SystemExit):
        everything.main([])
    assert "1 of 3 job(s) are done" in capsys.readouterr().out

    (tmp_path / "package").touch()
    everything.main([])
    assert "3 of 3 job(s) are done" in capsys.readouterr().out
    assert (tmp_path / "works.json").read_text() == "once\n"
