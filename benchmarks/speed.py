"""Measure what docs/speed.md shows, on an idle machine: python benchmarks/speed.py [SECTION ...]"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import recorder
import torch
from arguments import add_choices
from recorder import Figures
from timings import frontier, fronts, native, overheads, peers, solvers
from timings.clock import MissingPackage

from scorestab.core.allocator import keep_freed_memory


class Section(NamedTuple):
    """A measurement, the threads that it runs on, and how many times it is made."""

    measure: Callable[[], Figures]
    threads: int
    runs: int = 3


SECTIONS = {
    "step": Section(solvers.step, threads=2),
    "burgers": Section(solvers.burgers, threads=2),
    "compiled": Section(solvers.compiled, threads=1),
    "loop": Section(native.loop, threads=1),
    "calls": Section(native.calls, threads=1),
    "networks": Section(native.networks, threads=1),
    "fronts": Section(fronts.fronts, threads=1, runs=1),
    "checks": Section(native.checks, threads=1),
    "audit": Section(overheads.audit, threads=1),
    "training": Section(overheads.training, threads=2),
    "scaling": Section(solvers.scaling, threads=2),
    "start": Section(overheads.start, threads=2),
    "peers": Section(peers.peers, threads=2),
    "kolmogorov": Section(frontier.kolmogorov, threads=1),
    "frontier": Section(frontier.frontier, threads=2, runs=1),
}


def side_by_side(runs: list[Any]) -> Any:
    """Merge the figures of several runs, so that each number becomes a list of them."""
    first = runs[0]
    if isinstance(first, dict):
        return {key: side_by_side([run[key] for run in runs]) for key in first}
    return first if isinstance(first, str) else runs


def run_section(name: str) -> None:
    section = SECTIONS[name]
    torch.set_num_threads(section.threads)
    try:
        figures = side_by_side([section.measure() for _ in range(section.runs)])
    except MissingPackage as remedy:
        print(f"The section {name} was not run. It needs: {remedy}", flush=True)
        return
    command = f"python benchmarks/speed.py {name}"
    recorder.record(f"speed/{name}", figures, command=command, threads=section.threads)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_choices(parser, "sections", SECTIONS)
    keep_freed_memory()  # as scorestab's own commands do
    for name in parser.parse_args().sections:
        run_section(name)


if __name__ == "__main__":
    main()
