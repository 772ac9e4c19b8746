"""The correction in C, one state at a time and on one thread."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import wraps
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import runs
import torch
from torch.utils.flop_counter import FlopCounterMode

import scorestab
from scorestab.codegen.function import NativeFunction
from scorestab.correction.export.onnx import export
from scorestab.fitting.config.parser import read_experiment
from scorestab.networks.denoiser import real_channels
from scorestab.problem import State
from timings.clock import Work, medians, ratio

Rows = Iterator[tuple[str, str]]
_REPEATS = 41


def on_one_thread(section: Callable[[], Rows]) -> Callable[[], Rows]:
    @wraps(section)
    def run() -> Rows:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield from section()
        finally:
            torch.set_num_threads(threads)

    return run


def _start(name: str, grid: scorestab.Grid) -> np.ndarray:
    return read_experiment([f"--config=conf/{name}.yaml"]).data.initial.sample(grid)[0].numpy()


def _times(count: int, work: Work) -> Work:
    return lambda: [work() for _ in range(count)]


@on_one_thread
def loop() -> Rows:
    corrector, u0 = scorestab.load("burgers"), np.sin(2 * np.pi * np.arange(256) / 256)

    def run(steps: int, correct: Callable = lambda u: u) -> np.ndarray:
        u, diffusion, convection = u0, 0.8344 * 125 / steps, 0.256 * 125 / steps
        for _ in range(steps):
            ahead, behind = np.roll(u, -1), np.roll(u, 1)
            u = correct(
                u + diffusion * (ahead - 2 * u + behind) - convection * (ahead**2 - behind**2)
            )
        return u

    def error(u: np.ndarray) -> float:
        return float(np.linalg.norm(u - true) / np.linalg.norm(true))

    true = scorestab.solve(corrector.problem, corrector.fallback, u0, [0.5]).u[0, 0, 0]
    ours = run(125, corrector.start(u0))
    with np.errstate(all="ignore"):
        fewest = next(steps for steps in range(125, 1000) if error(run(steps)) < 0.1)
    for steps in (fewest, 500):
        gain = ratio(lambda: run(steps), lambda: run(125, corrector.start(u0)), _REPEATS)  # noqa: B023
        yield (
            f"the README's loop with its `start`, error {error(ours):.1e}, beside plain FTCS in "
            f"{steps} steps, error {error(run(steps)):.1e}",
            f"{gain:.1f}× as fast",
        )


@on_one_thread
def calls() -> Rows:
    for name in ("burgers", "advection", "kdv", "nls", "shallow_water"):
        corrector = scorestab.load(name)
        u = _start(name, corrector.problem.grid)
        fast, plain = (corrector.start(u, native) for native in (True, False))
        works = (_times(corrector.score.every, lambda c=c, u=u: c(u)) for c in (plain, fast))
        yield (
            f"`correct(u)` over K calls, {name}, beside PyTorch",
            f"{ratio(*works, _REPEATS):.1f}× as fast",
        )

    water = scorestab.load("shallow_water")
    grids = [water.problem.grid.with_points([n, n], same_spacing=True) for n in (202, 64)]
    states = [_start("shallow_water", grid) for grid in grids]
    works = (lambda c=water.on(g).start(u), u=u: c(u) for g, u in zip(grids, states, strict=True))  # noqa: B008
    yield "shallow water with ten times the points", f"{ratio(*works, 15):.1f}× the time"

    for name in ("burgers", "nls", "euler_2d"):
        yield f"the first `start` of {name}, with an empty cache", f"{_cold_start(name):.1f} s more"


@on_one_thread
def checks() -> Rows:
    for name in ("burgers", "advection", "kdv", "nls", "shallow_water"):
        corrector = scorestab.load(name)
        u, interval = _start(name, corrector.problem.grid), corrector.score.every
        runs_of = (c.start(u) for c in (corrector, replace(corrector, calibration=None)))
        works = (_times(4 * interval, lambda c=c, u=u: c(u)) for c in runs_of)
        more = ratio(*works, 5 * _REPEATS) - 1
        yield f"`correct(u)`, {name}, beside the same with no check of shape", f"{more:+.0%}"


def _cold_start(name: str) -> float:
    script = (
        f"import scorestab, time, numpy; c = scorestab.load('{name}'); u = numpy.load('u.npy')\n"
        "c.start(u, native=False); t = time.perf_counter(); c.start(u)(u)\n"
        "print(time.perf_counter() - t)"
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "u.npy"), _start(name, scorestab.load(name).problem.grid))
        cold = os.environ | {"XDG_CACHE_HOME": folder, "OMP_NUM_THREADS": "1"}
        return float(subprocess.check_output([sys.executable, "-c", script], cwd=folder, env=cold))


@on_one_thread
def networks() -> Rows:
    if not find_spec("onnxruntime"):
        yield "the networks beside onnxruntime", "not run: pip install '.[onnx]'"
        return
    square = torch.randn(768, 768)
    peak = 2 * 768**3 / medians({"": lambda: square @ square}, 15)[""] / 1e9
    yield "a float32 matrix product in PyTorch", f"{peak:.0f} GFLOP/s"
    for name in ("burgers", "nls", "shallow_water"):
        ours, theirs, operations = _network(name)
        seconds = medians({"ours": _times(10, ours), "theirs": _times(10, theirs)}, _REPEATS)
        yield (
            f"the {name} network, beside onnxruntime",
            f"{seconds['theirs'] / seconds['ours']:.1f}× as fast, "
            f"at {10 * operations / seconds['ours'] / 1e9:.0f} GFLOP/s",
        )


@torch.no_grad()
def _network(name: str) -> tuple[Work, Work, int]:
    """Both take NumPy's or PyTorch's arrays from Python, and are checked against each other."""
    import onnxruntime

    corrector = scorestab.load(name)
    u = torch.from_numpy(_start(name, corrector.problem.grid))[None].to(corrector.problem.dtype)
    step = corrector.score.bind(corrector.problem, u)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "network.onnx")
        if corrector.local:  # which ONNX takes only without its features and its limiter
            network, seen = corrector.score.denoiser.network, []
            hook = network.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
            step(State(u, u))
            hook.remove()
            torch.onnx.export(network.eval(), tuple(seen), path, verbose=False, external_data=False)
            given, feed, function = seen[0], seen, lambda x: [network(x, seen[1])]
        else:
            export(corrector, path)
            given, feed, function = u, [real_channels(u)] * 2, lambda x: [step(State(x, x)).u]
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(path, options)
    inputs = {i.name: x.numpy() for i, x in zip(session.get_inputs(), feed, strict=False)}
    ours = NativeFunction(function, [given])
    np.testing.assert_allclose(
        real_channels(ours(given)[0]), session.run(None, inputs)[0], atol=1e-3
    )
    with FlopCounterMode(display=False) as counter:
        function(given)
    return lambda: ours(given), lambda: session.run(None, inputs), counter.get_total_flops()


def pyclaw() -> Rows:
    if not find_spec("clawpack"):
        yield "PyClaw", "not run: pip install plugins/scorestab-pyclaw"
        return
    speedup = runs.results("pyclaw_shallow_water")["speedup"]
    yield f"PyClaw, corrected, beside {speedup['rival']}", f"{speedup['times']:.1f}× as fast"
