"""Measure `start` and `correct` on ever larger meshes, on Linux: python benchmarks/meshes.py

Each mesh is measured in a new process with an empty cache, so `start` includes compiling. Times are
the processor's, on one thread. The peak memory is that of the whole process, with PyTorch in it.
"""

import argparse
import itertools
import multiprocessing
import os
import resource
import statistics
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import recorder
import torch
from processes import memory
from recorder import Figures

import scorestab
from scorestab import Corrector, Mesh, Problem
from scorestab.correction.audit import Calibration
from scorestab.correction.limits import limits_of
from scorestab.equations import Unknown
from scorestab.networks import Architecture, build_denoiser
from scorestab.stabilizers import ScoreStep

NODES = (10**3, 10**4, 10**5, 10**6)
_FEWEST_CALLS, _SECONDS_OF_CALLS = 4, 0.5


def box(nodes: int, ndim: int, spacing: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The points and cells of a square of triangles or a cube of tetrahedra, of uneven shapes."""
    side = round(nodes ** (1 / ndim))
    numbers = np.arange(side**ndim).reshape([side] * ndim)
    first_corners = numbers[(slice(-1),) * ndim].reshape(-1, 1, 1)
    # Each order in which to step along the axes is a path across a cube, and spans one simplex.
    steps = [side**axis for axis in range(ndim)]
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(steps)])
    points = np.indices(numbers.shape, dtype=float).reshape(ndim, -1).T
    points += np.random.default_rng(0).uniform(-0.15, 0.15, points.shape)
    return spacing * points, (first_corners + paths).reshape(-1, ndim + 1)


def wave(points: np.ndarray) -> np.ndarray:
    """A state [1, node] whose range and roughness are the same on a box of any size."""
    return np.sin(points.sum(1) / 2)[None]


def untrained(ndim: int) -> Corrector:
    """A corrector of one conserved field, with a network of the usual size for smooth fields."""
    mesh = Mesh(*box(NODES[0], ndim))
    problem = Problem(equation=Unknown(conserved=(0,)), grid=mesh, dt=1)
    network = Architecture(
        kind="local", predicts="increment", channels=[32, 32, 32], kernel=3, patch=2, previous=True
    )
    denoiser = build_denoiser(problem.equation, mesh, network).requires_grad_(False)
    u = torch.tensor(wave(mesh.points), dtype=problem.dtype)[None]
    denoiser.calibrate([u], None)
    return Corrector(
        problem=problem,
        integrator=None,
        before=[],
        score=ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.01),
        after=[],
        limits=limits_of(denoiser.guarded(u), mesh),
        fallback=None,
        method="score",
        calibration=Calibration({k: x[0].tolist() for k, x in denoiser.roughness(u).items()}, []),
    )


def processor_time() -> float:
    """The seconds that this process has had, with those of its children, such as the compiler."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def measure(path: Path, nodes: int, ndim: int, native: bool) -> Figures:
    """The costs of the corrector in that file on one mesh, in a process that does nothing else."""
    torch.set_num_threads(1)
    warnings.simplefilter("error", RuntimeWarning)  # a fallback or a failed check changes the cost
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        corrector, (points, cells) = scorestab.load(path), box(nodes, ndim)
        u = wave(points)
        began = processor_time()
        correct = corrector.on(Mesh(points, cells)).start(u, native=native)
        start_seconds, start_bytes = processor_time() - began, memory("VmHWM")

        calls: list[float] = []
        while len(calls) < _FEWEST_CALLS or sum(calls) < _SECONDS_OF_CALLS:
            moved = wave(points + 0.1 * (len(calls) + 1))  # a network may skip what is at rest
            began = time.process_time()
            correct(moved)
            calls.append(time.process_time() - began)
    return {
        "nodes": len(points),
        "start_seconds": start_seconds,
        "start_gigabytes": start_bytes / 1e9,
        "first_call_seconds": calls[0],  # PyTorch lays the mesh out only then
        "microseconds_a_node": 1e6 * statistics.median(calls[1:]) / len(points),
        "correct_gigabytes": memory("VmHWM") / 1e9,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ndim", type=int, choices=(2, 3), default=2)
    parser.add_argument("--nodes", type=int, nargs="+", help="other sizes, which are not recorded")
    parser.add_argument("--no-native", action="store_true", help="use PyTorch, and record nothing")
    options = parser.parse_args()
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "corrector.safetensors")
        untrained(options.ndim).save(path)
        for nodes in options.nodes or NODES:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                job = process.submit(measure, path, nodes, options.ndim, not options.no_native)
                figures[str(nodes)] = job.result()
    first, *_ = figures.values()
    for of_size in figures.values():
        of_size["relative_cost"] = of_size["microseconds_a_node"] / first["microseconds_a_node"]
    recorder.record(
        f"meshes/costs_{options.ndim}d",
        figures,
        command=f"python benchmarks/meshes.py --ndim {options.ndim}",
        threads=1,
        only_print=bool(options.nodes or options.no_native),
    )


if __name__ == "__main__":
    main()
