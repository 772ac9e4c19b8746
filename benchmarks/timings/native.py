"""The correction in C, for one state at a time."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import runs
import torch
from recorder import Figures
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

import scorestab
from scorestab import Corrector, Grid
from scorestab.codegen.function import NativeFunction
from scorestab.correction.export.onnx import export
from scorestab.networks.denoiser import real_channels
from scorestab.problem import State
from timings.clock import Work, median_seconds, require, time_ratio

_CORRECTORS = ("burgers", "advection", "kdv", "nls", "shallow_water")
_REPEATS = 41  # many, since each call is short
_SHIPPED_STEPS = 125  # to t = 0.5, at the time step of the corrector `burgers`
_HOLDS = 0.1  # a run with a smaller error than this has not blown up


def _initial_state(name: str, grid: Grid) -> np.ndarray:
    return runs.experiment(name).data.initial.sample(grid)[0].numpy()


def _repeated(count: int, work: Work) -> Work:
    return lambda: [work() for _ in range(count)]


def _ftcs(u: np.ndarray, steps: int, correct: Callable = lambda u: u) -> np.ndarray:
    """Solve Burgers' equation to t = 0.5 in NumPy, as a user's own loop would."""
    diffusion, convection = 0.8344 * _SHIPPED_STEPS / steps, 0.256 * _SHIPPED_STEPS / steps
    for _ in range(steps):
        ahead, behind = np.roll(u, -1), np.roll(u, 1)
        u = correct(u + diffusion * (ahead - 2 * u + behind) - convection * (ahead**2 - behind**2))
    return u


def loop() -> Figures:
    """A corrected NumPy loop, with its `start`, beside the same loop with more steps."""
    corrector, u0 = scorestab.load("burgers"), np.sin(2 * np.pi * np.arange(256) / 256)
    reference = scorestab.solve(corrector.problem, corrector.fallback, u0, [0.5]).u[0, 0, 0]

    def corrected() -> np.ndarray:
        return _ftcs(u0, _SHIPPED_STEPS, corrector.start(u0))

    def error(u: np.ndarray) -> float:
        return float(np.linalg.norm(u - reference) / np.linalg.norm(reference))

    with np.errstate(all="ignore"):
        fewest = next(n for n in range(_SHIPPED_STEPS, 1000) if error(_ftcs(u0, n)) < _HOLDS)
    figures: Figures = {"corrected_error": error(corrected())}
    for rival, steps in {"fewest_steps": fewest, "quarter_step": 4 * _SHIPPED_STEPS}.items():
        plain = partial(_ftcs, u0, steps)
        speedup = time_ratio(plain, corrected, _REPEATS)
        figures[rival] = {"steps": steps, "error": error(plain()), "speedup": speedup}
    return figures


def calls() -> Figures:
    """`correct(u)` in C beside PyTorch, its growth with the grid, and the time to compile it."""
    speedups = {}
    for name in _CORRECTORS:
        corrector = scorestab.load(name)
        u = _initial_state(name, corrector.problem.grid)
        in_pytorch, in_c = (
            _repeated(corrector.score.every, partial(corrector.start(u, native), u))
            for native in (False, True)
        )
        speedups[name] = time_ratio(in_pytorch, in_c, _REPEATS)

    def shallow_water_on(points: int) -> Work:
        corrector = scorestab.load("shallow_water")
        grid = corrector.problem.grid.with_points([points, points], same_spacing=True)
        u = _initial_state("shallow_water", grid)
        return partial(corrector.on(grid).start(u), u)

    return {
        "over_pytorch": speedups,
        "ten_times_the_points": time_ratio(shallow_water_on(202), shallow_water_on(64), 15),
        "cold_start_seconds": {name: _cold_start(name) for name in ("burgers", "nls", "euler_2d")},
    }


def _cold_start(name: str) -> float:
    """Return the seconds of the first `start` and call, in a new process with an empty cache."""
    script = f"""
import time, numpy, scorestab
corrector, u = scorestab.load({name!r}), numpy.load("u.npy")
corrector.start(u, native=False)
began = time.perf_counter()
corrector.start(u)(u)
print(time.perf_counter() - began)
"""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "u.npy"), _initial_state(name, scorestab.load(name).problem.grid))
        cold = os.environ | {"XDG_CACHE_HOME": folder, "OMP_NUM_THREADS": "1"}
        return float(subprocess.check_output([sys.executable, "-c", script], cwd=folder, env=cold))


def checks() -> Figures:
    """The share of time that the check of shape adds to `correct(u)`."""
    shares = {}
    for name in _CORRECTORS:
        corrector = scorestab.load(name)
        u = _initial_state(name, corrector.problem.grid)
        checked, unchecked = (
            _repeated(4 * corrector.score.every, partial(variant.start(u), u))
            for variant in (corrector, replace(corrector, calibration=None))
        )
        shares[name] = time_ratio(checked, unchecked, 5 * _REPEATS) - 1
    return shares | {"worst": max(shares.values())}


def networks() -> Figures:
    """The networks alone, in our C beside onnxruntime, both called from Python."""
    require("onnxruntime", extra="onnx")
    size = 768
    square = torch.randn(size, size)
    seconds = median_seconds({"product": lambda: square @ square}, 15)["product"]
    return {
        "matrix_product_gflops": 2 * size**3 / seconds / 1e9,
        "networks": {name: _network(name) for name in ("burgers", "nls", "shallow_water")},
    }


class _Exported(NamedTuple):
    """What an ONNX file computes, as a function of one tensor, and the graph's own inputs."""

    function: Callable[[Tensor], list[Tensor]]
    argument: Tensor
    graph_inputs: list[Tensor]


@torch.no_grad()
def _network(name: str) -> Figures:
    """Time one network both ways, after checking that they agree."""
    import onnxruntime

    corrector = scorestab.load(name)
    u = torch.from_numpy(_initial_state(name, corrector.problem.grid))[None]
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "network.onnx")
        write = _export_layers if corrector.local else _export_score_step
        function, argument, graph_inputs = write(corrector, u.to(corrector.problem.dtype), path)
        session = onnxruntime.InferenceSession(path, options)
    feed = {
        slot.name: tensor.numpy()
        for slot, tensor in zip(session.get_inputs(), graph_inputs, strict=False)
    }
    in_c = partial(NativeFunction(function, [argument]), argument)
    in_onnx = partial(session.run, None, feed)
    np.testing.assert_allclose(real_channels(in_c()[0]), in_onnx()[0], atol=1e-3)
    with FlopCounterMode(display=False) as counter:
        function(argument)
    count = 10
    works = {"c": _repeated(count, in_c), "onnx": _repeated(count, in_onnx)}
    seconds = median_seconds(works, _REPEATS)
    return {
        "over_onnxruntime": seconds["onnx"] / seconds["c"],
        "gflops": count * counter.get_total_flops() / seconds["c"] / 1e9,
    }


def _export_score_step(corrector: Corrector, u: Tensor, path: Path) -> _Exported:
    export(corrector, path)
    step = corrector.score.bind(corrector.problem, u)
    return _Exported(lambda x: [step(State(x, x)).u], u, [real_channels(u)] * 2)


def _export_layers(corrector: Corrector, u: Tensor, path: Path) -> _Exported:
    """Export a local network without its features and its limiter, which ONNX cannot hold."""
    layers, inputs = corrector.score.denoiser.network, []
    with layers.register_forward_pre_hook(lambda _, arguments: inputs.extend(arguments)):
        corrector.score.bind(corrector.problem, u)(State(u, u))
    features, conditions = inputs
    torch.onnx.export(layers.eval(), tuple(inputs), path, verbose=False, external_data=False)
    return _Exported(lambda x: [layers(x, conditions)], features, inputs)
