"""A corrector's score step as an ONNX graph."""

import logging
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import cast

import torch
from torch import Tensor, nn

from scorestab._util import files
from scorestab.correction.corrector import Corrector
from scorestab.correction.limits import Limits
from scorestab.errors import InputError
from scorestab.networks import Denoiser
from scorestab.stabilizers import Stabilizer


class _ScoreGraph(nn.Module):
    def __init__(self, corrector: Corrector, names: list[str]) -> None:
        super().__init__()
        self.score, self.denoiser, self.names = (
            corrector.score,
            cast(Denoiser, corrector.score.denoiser.on(corrector.problem, corrector.score.every)),
            names,
        )

    def forward(self, *inputs: Tensor) -> Tensor:
        given = dict(zip(self.names, inputs, strict=True))
        noise, u = self.denoiser.on_real_channels(self.score.sigma), given["u"]
        for _ in range(self.score.repeats):
            u = u - self.score.eta / self.score.sigma * noise(
                u, given.get("previous"), given.get("derived")
            )
        return u


def export(corrector: Corrector, path: Path) -> str:
    """Write the graph, and return how to use it. The graph's doc string says the same."""
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError("Export needs the `onnx` extra. Run: pip install onnx onnxscript")
    denoiser, problem = corrector.score.denoiser, corrector.problem
    if (
        not (isinstance(denoiser, Denoiser) and all(problem.grid.periodic))
        or problem.equation.fixed
    ):
        raise InputError(
            "ONNX export is for a U-Net on a periodic grid, with no fixed field. "
            "Give --out NAME.c instead."
        )
    if denoiser.derived_channels and corrector.score.repeats > 1:
        raise InputError("Repeated score steps need derived fields in between, which ONNX lacks.")
    channels = {"u": problem.equation.channels * (2 if problem.equation.complex else 1)}
    if denoiser.architecture.previous:
        channels["previous"] = channels["u"]
    if denoiser.derived_channels:
        channels["derived"] = denoiser.derived_channels

    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):  # the exporter's own deprecations
        batch = torch.export.Dim("sample")
        program = torch.onnx.export(
            _ScoreGraph(corrector, list(channels)).eval(),
            tuple(torch.zeros(2, count, *problem.grid.points) for count in channels.values()),
            input_names=list(channels),
            output_names=["corrected"],
            dynamic_shapes=(tuple({0: batch} for _ in channels),),
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of the machine that exported
    model.doc_string = _instructions(corrector, channels)
    files.write(path, model.SerializeToString())
    return model.doc_string


def _instructions(corrector: Corrector, channels: dict[str, int]) -> str:
    problem, interval = corrector.problem, corrector.score.every
    meaning = {
        "u": "the state" + "; real parts, then imaginary parts" * problem.equation.complex,
        "previous": "the graph's last output; at first, the initial state",
        "derived": f"the derived fields of {type(problem.equation).__name__}, not in the graph",
    }
    lines = [f"Run the graph after every {interval} solver step(s) of dt = {problem.dt:g}."]
    for name, count in channels.items():
        shape = ", ".join(map(str, ["sample", count, *problem.grid.points]))
        lines.append(f"Input `{name}`, float32 [{shape}]: {meaning[name]}.")
    lines.append("Output `corrected`: the new state, shaped like `u`.")

    def entry(stabilizer: Stabilizer, when: str) -> str:
        formula = (type(stabilizer).__doc__ or "").partition("\n")[0]
        return f"- {when}: {stabilizer!r}. {formula}"

    outside = [
        entry(s, f"after every {s.every} step(s), ahead of the graph") for s in corrector.before
    ]
    outside += [entry(s, "after each run of the graph") for s in corrector.after]
    lines.append("Not in the graph, and for your solver to do:")
    lines += ["- the time step itself", *outside]
    limits = corrector.limits
    for name, (peak, rms) in (
        {"the state": limits} if isinstance(limits, Limits) else limits
    ).items():
        lines.append(
            f"- a check that {name} stays in the trained range: peak {peak:.3g}, "
            f"root mean square {rms:.3g}"
        )
    return "\n".join(lines)
