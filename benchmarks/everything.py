"""Measure every figure of the docs again, and fill the pages: python benchmarks/everything.py

It trains every run, one on each core, and then runs the other benchmarks one at a time. Stop it
whenever you like: the same command goes on with what is left. A job that fails holds up no other,
and is tried again the next time. To begin afresh, delete runs/paper.
"""

import argparse
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import pages
import recorder
import runs

FOLDER = recorder.ROOT / runs.FOLDER / "jobs"


class Job(NamedTuple):
    """A shell command, to be run from the top of the checkout.

    Attributes:
        name: That of the result file that it writes, if it writes one.
        records: Whether it must write that file to count as done. A benchmark that lacks a package
            may end without an error.
    """

    name: str
    command: str
    records: bool = True

    @property
    def log(self) -> Path:
        return FOLDER / f"{self.name}.log"

    @property
    def mark(self) -> Path:
        """The file whose presence says that the job is done."""
        return FOLDER / f"{self.name}.done"


def _expert(case: str) -> Job:
    """The job that fits the heart's rival, which is fitted again only if its file is gone."""
    name = f"heart/{case}_expert"
    return Job(name, f"rm -f benchmarks/results/{name}.json && python benchmarks/heart.py {case}")


def _heart(case: str, method: str, training: str = "", measuring: str = "") -> list[Job]:
    """The jobs that train and then measure a corrector of the heart, with those flags."""
    folder = runs.FOLDER / f"heart_{case}_{method}"
    arguments = f"{case} --run-dir ../../{folder} {training}"
    train = f"rm -rf {folder} && make -C examples/heart ARGS='{arguments}'"
    return [
        Job(f"heart/train_{case}_{method}", train, records=False),
        Job(f"heart/{case}_{method}", f"python benchmarks/heart.py {case} {folder} {measuring}"),
    ]


# Any other job is the command that a result file names. These need more, or only draw a picture.
_SPELLED_OUT = [
    *map(_expert, ("sheet", "scars", "slab")),
    *_heart("sheet", "finitewave", measuring="--picture"),
    *_heart("sheet", "alone", training="--alone"),
    *_heart("scars", "alone", training="--alone"),
    *_heart("slab", "alone", training="--alone"),
    Job("speed/frontier", "python benchmarks/speed.py frontier"),
    Job("picture", "python benchmarks/picture.py", records=False),
]


def training_jobs() -> list[Job]:
    """A job for each run. One that is finished already is left as it is."""
    command = "python benchmarks/runs.py train"
    return [Job(f"fit/{name}", f"{command} {name}", records=False) for name in runs.RUNS]


def measuring_jobs() -> list[Job]:
    """A job for each other result file that a command can write, and for the pictures."""
    taken = {job.name for job in [*training_jobs(), *_SPELLED_OUT]}
    commands = {name: recorder.read(name)["command"] for name in recorder.names()}
    named = [Job(name, text) for name, text in commands.items() if text and name not in taken]
    return [*named, *_SPELLED_OUT]


def finish(jobs: list[Job], at_once: int) -> None:
    """Run those of the jobs that are not done, in their order."""
    with ThreadPoolExecutor(at_once) as pool:
        list(pool.map(_run, [job for job in jobs if not job.mark.exists()]))


def _run(job: Job) -> None:
    print(f"{job.name}: {job.command}", flush=True)
    job.log.parent.mkdir(parents=True, exist_ok=True)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    before = _written_at(job)
    with job.log.open("a") as log:
        status = subprocess.call(
            job.command,
            shell=True,
            cwd=recorder.ROOT,
            env=os.environ | {"PATH": path},  # so that `python` is this one
            stdout=log,
            stderr=log,
        )
    if status == 0 and (not job.records or _written_at(job) != before):
        job.mark.touch()


def _written_at(job: Job) -> int | None:
    path = recorder.FOLDER / f"{job.name}.json"
    return path.stat().st_mtime_ns if path.exists() else None


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", default=["*"], help="of names, such as 'speed/*'")
    parser.add_argument("--list", action="store_true", help="show the jobs, and run none")
    options = parser.parse_args(argv)

    def is_chosen(job: Job) -> bool:
        return any(fnmatch(job.name, pattern) for pattern in options.patterns)

    training = list(filter(is_chosen, training_jobs()))
    measuring = list(filter(is_chosen, measuring_jobs()))
    jobs = training + measuring
    for pattern in options.patterns:
        if not any(fnmatch(job.name, pattern) for job in jobs):
            parser.error(f"No job is named {pattern}. --list shows them all.")
    if options.list:
        for job in jobs:
            print(f"{'done' if job.mark.exists() else 'to do':<6} {job.name:<32} {job.command}")
        return

    finish(training, runs.AT_ONCE)
    finish(measuring, at_once=1)  # since many of these are timed
    failures = [f"{job.name} failed. See {job.log}." for job in jobs if not job.mark.exists()]
    print(*failures, f"{len(jobs) - len(failures)} of {len(jobs)} job(s) are done.", sep="\n")
    pages.main()
    if failures:
        raise SystemExit(1)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # so that after Ctrl-C no thread starts a job
    main()
