"""A corrector's score step as an ONNX graph."""

import logging
import warnings
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from scorestab._util import files
from scorestab.correction.corrector import Corrector
from scorestab.correction.description import how_to_set_the_solver
from scorestab.correction.limits import Limits
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.stabilizers import Stabilizer

_EXAMPLE_SAMPLES = 2  # the exporter would take a single sample for a fixed size


class _ScoreGraph(nn.Module):
    """The score step on real tensors, which it takes in the order of `input_names`."""

    def __init__(self, corrector: Corrector, input_names: list[str]) -> None:
        super().__init__()
        self.score = corrector.score
        self.denoiser = corrector.score.denoiser_for(corrector.problem)
        self.input_names = input_names

    def forward(self, *tensors: Tensor) -> Tensor:
        inputs = dict(zip(self.input_names, tensors, strict=True))
        u, previous, derived = inputs["u"], inputs.get("previous"), inputs.get("derived")
        noise = self.denoiser.on_real_channels(self.score.sigma)
        for _ in range(self.score.repeats):
            u = u - self.score.eta / self.score.sigma * noise(u, previous, derived)
        return u


def paths(out: Path) -> list[Path]:
    """The files that `export` writes."""
    return [out]


def export(corrector: Corrector, path: Path) -> str:
    """Write the graph, and return how to use it. The graph's doc string says the same."""
    _require_exportable(corrector)
    channels, points = _input_channels(corrector), corrector.problem.grid.shape
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):  # the exporter's own deprecations
        batch = torch.export.Dim("sample")
        program = torch.onnx.export(
            _ScoreGraph(corrector, list(channels)).eval(),
            tuple(torch.zeros(_EXAMPLE_SAMPLES, count, *points) for count in channels.values()),
            input_names=list(channels),
            output_names=["corrected"],
            dynamic_shapes=(tuple({0: batch} for _ in channels),),
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of the machine that exported
    model.doc_string = "\n".join([*_how_to_run(corrector, channels), *_left_to_do(corrector)])
    files.write(path, model.SerializeToString())
    return model.doc_string


def _require_exportable(corrector: Corrector) -> None:
    if not isinstance(corrector.problem.grid, Grid):
        raise InputError(
            "A corrector for meshes cannot be exported to ONNX, since a graph could not set a mesh "
            "up. Give --out NAME.c or NAME.py instead."
        )
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError("Export needs the `onnx` extra. Run: pip install onnx onnxscript")
    denoiser = corrector.score.denoiser
    if not denoiser.exports_to_onnx:
        raise InputError(
            "ONNX export is for a U-Net, or another network that is not local, on a periodic "
            "grid, with no fixed field. Give --out NAME.c instead."
        )
    if denoiser.derived_channels and corrector.score.repeats > 1:
        raise InputError("Repeated score steps need derived fields in between, which ONNX lacks.")


def _input_channels(corrector: Corrector) -> dict[str, int]:
    """The number of real channels in each of the graph's inputs."""
    equation, denoiser = corrector.problem.equation, corrector.score.denoiser
    channels = {"u": equation.channels * (2 if equation.complex else 1)}
    if denoiser.sees_previous:
        channels["previous"] = channels["u"]
    if denoiser.derived_channels:
        channels["derived"] = denoiser.derived_channels
    return channels


def _how_to_run(corrector: Corrector, channels: dict[str, int]) -> list[str]:
    """The lines that say when to run the graph, and what goes in and comes out."""
    problem, interval = corrector.problem, corrector.score.every
    layout = "; real parts, then imaginary parts" if problem.equation.complex else ""
    meaning = {
        "u": f"the state{layout}",
        "previous": "the graph's last output; at first, the initial state",
        "derived": f"the derived fields of {type(problem.equation).__name__}, not in the graph",
    }
    if corrector.needs_solver:
        lines = [f"Run the graph after every {interval} solver step(s) of dt = {problem.dt:g}."]
        lines += how_to_set_the_solver(corrector)
    else:
        lines = [
            f"Each run of the graph advances by t = {interval * problem.dt:g}, with no solver."
        ]
    for name, count in channels.items():
        shape = ", ".join(map(str, ["sample", count, *problem.grid.shape]))
        lines.append(f"Input `{name}`, float32 [{shape}]: {meaning[name]}.")
    return [*lines, "Output `corrected`: the new state, shaped like `u`."]


def _left_to_do(corrector: Corrector) -> list[str]:
    """The lines that list the parts of the correction that the graph lacks."""

    def entry(stabilizer: Stabilizer, when: str) -> str:
        formula = (type(stabilizer).__doc__ or "").partition("\n")[0]
        return f"- {when}: {stabilizer!r}. {formula}"

    lines = ["Not in the graph, and for your program to do:"]
    if corrector.needs_solver:
        lines.append("- the time step itself")
    for stabilizer in corrector.before:
        when = f"after every {stabilizer.every} step(s), ahead of the graph"
        lines.append(entry(stabilizer, when))
    lines += [entry(stabilizer, "after each run of the graph") for stabilizer in corrector.after]
    limits = corrector.limits
    by_name = {"the state": limits} if isinstance(limits, Limits) else limits
    for name, (peak, rms) in by_name.items():
        lines.append(
            f"- a check that {name} stays in the trained range: peak {peak:.3g}, "
            f"root mean square {rms:.3g}"
        )
    return lines
