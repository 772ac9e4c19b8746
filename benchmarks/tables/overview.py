"""The tables that sum up the project: where it wins, what it ships, and where figures come from."""

import json
from collections import defaultdict
from typing import Any

import recorder
from recorder import ROOT, figure

from tables import fits
from tables.markdown import number, table

_SHIPPED = ROOT / "src/scorestab/correction/shipped"


def wins_and_losses() -> str:
    def cost(solver: str, rival: str) -> str:
        return number(figure(f"rivals/{solver}", f"{rival}/cost"))

    heart = figure("heart/sheet_alone")
    rows = [
        [
            "Heart tissue by Finitewave, on cells of 1 mm, with the network alone",
            "the wave stops",
            f"**{number(heart['voltage']['mean'])}**",
            f"refining and fitting it: {number(heart['over_refining']['times'])} times the cost",
            f"fitted, vectorised C: {number(heart['over_expert']['mean']['times'])} times the cost",
        ],
        [
            "Cahn–Hilliard by a FiPy script, dt = 8",
            fits.error("cahn_hilliard", "baseline"),
            f"**{fits.error('cahn_hilliard')}**",
            f"refining it: {fits.speedup('cahn_hilliard')} times the cost",
            f"forward Euler in PyTorch: {cost('fipy', 'forward_euler')} times the cost",
        ],
        [
            "Shallow water by PyClaw, 64² cells",
            fits.error("pyclaw_shallow_water", "baseline"),
            f"**{fits.error('pyclaw_shallow_water')}**",
            f"refining it, with Superbee: {cost('pyclaw', 'superbee')} times the cost",
            f"compiled finite volumes: {cost('pyclaw', 'finite_volumes')} times the cost",
        ],
    ]
    for problem, run, time in (
        ("Nonlinear Schrödinger by splitting", "nls", "100"),
        ("Burgers by FTCS", "burgers", "0.5"),
        ("KdV by leap-frog", "kdv", "10"),
        ("Advection by upwinding at CFL 1.5", "advection", "2"),
    ):
        rows.append(
            [
                f"{problem}, t = {time}",
                fits.error(run, "baseline", time).replace("all diverged", "blows up"),
                f"**{fits.error(run, time=time)}**",
                f"a tuned filter: error {fits.error(run, 'tuned_filter', time)}",
                f"a spectral solver: error {fits.error(run, 'classical_best', time)}",
            ]
        )
    headings = [
        "problem and solver",
        "error of the solver alone",
        "error with scorestab",
        "a remedy that keeps the solver",
        "a solver to replace it with",
    ]
    return table(headings, rows)


def shipped_correctors() -> str:
    rows = []
    for path in sorted(_SHIPPED.glob("*.safetensors")):
        name, content = path.stem, path.read_bytes()
        settings = _metadata(content)
        rows.append(
            [
                f"`{name}`",
                " × ".join(map(str, settings["grid"]["points"])),
                f"{settings['dt']:.4g}",
                settings["interval"],
                fits.horizon(name),
                fits.error(name),
                round(len(content) / 1e3),
            ]
        )
    headings = [
        "corrector",
        "grid points",
        "time step",
        "steps between corrections, K",
        "end time of the test",
        "mean relative L2 error at that time",
        "file size, kB",
    ]
    return table(headings, rows)


def _metadata(content: bytes) -> dict[str, Any]:
    """The settings in a safetensors file, which begins with its JSON header's length."""
    length = int.from_bytes(content[:8], "little")
    header = json.loads(content[8 : 8 + length])
    return {key: json.loads(value) for key, value in header["__metadata__"].items()}


def provenance() -> str:
    """Which result files are transcribed, and their caveats. Each caveat goes with its file."""
    origins = {name: recorder.read(name).get("transcribed") for name in recorder.names()}
    transcribed = {name: origin for name, origin in origins.items() if origin}
    if not transcribed:
        return "Every result file was written by its command."
    recorded = [name for name in origins if name not in transcribed]
    if not recorded:
        which = "All of the result files are transcribed"
    elif len(recorded) < len(transcribed):
        which = f"But for {_listed(recorded)}, the result files are transcribed"
    else:
        which = f"The result files {_listed(list(transcribed))} are transcribed"
    lines = [
        f"**{which}** from runs of earlier versions of the code. "
        "The commands that they name may give other figures.",
        "",
    ]
    names_by_caveat = defaultdict(list)
    for name, origin in transcribed.items():
        if "caveat" in origin:
            names_by_caveat[origin["caveat"]].append(name)
    lines += [f"- {_listed(names)}: {caveat}" for caveat, names in names_by_caveat.items()]
    return "\n".join(lines).strip()


def _listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


BLOCKS = [wins_and_losses, shipped_correctors, provenance]
