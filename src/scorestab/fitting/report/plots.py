"""The report's pictures, as PNG."""

import io
from collections.abc import Callable, Iterable, Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scorestab.fitting.evaluation.compare import Findings
from scorestab.grid import Grid

Shown = dict[str, np.ndarray]
_COLOURS = {
    "reference": "black",
    "baseline": "#999999",
    "tvd": "#CC79A7",
    "weno5": "#56B4E9",
    "spectral_filter": "#6B4226",
    "tuned_filter": "#009E73",
    "score": "#E69F00",
    "score_finetuned": "#D5200A",
    "classical_best": "#0055A2",
}
_SPARE_COLOURS = ("#7B3294", "#9ACD32", "#FF1493", "#00CED1", "#808000", "#B8A1E3")


def png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return buffer.getvalue()


def palette(methods: Iterable[str]) -> dict[str, str]:
    """A standard row has its colour in every plot, and a config's own rows take the spare ones."""
    spare = cycle(_SPARE_COLOURS)
    return {name: _COLOURS.get(name) or next(spare) for name in methods}


def pictures(findings: Findings) -> Iterator[tuple[str, bytes]]:
    points = findings.results["grid"]["points"]
    draw = _fields if len(points) > 1 else _orbits if points == (1,) else _space_time
    yield "cost", png(_cost(findings))
    if findings.results["sweep"]:
        yield "sweep", png(_sweep(findings))
    if findings.traces["reference"]["fixed"]:
        yield "fixed", png(_fixed(findings))
    yield "fields", png(draw(findings, _shown(findings, 0)))
    if len(findings.results["fields"]) > 1:
        yield "channels", png(_channels(findings, _shown(findings, 0)))
    for case in range(1, len(findings.results["cases"])):
        yield f"case_{case}", png(draw(findings, _shown(findings, case)))
    if draw is _space_time:
        yield "snapshots", png(_snapshots(findings, _shown(findings, 0)))
    yield "error", png(_error(findings))
    if findings.traces["reference"]["drift"]:
        yield "invariants", png(_invariants(findings))
    if points[0] > 1:
        yield "spectra", png(_spectra(findings))


def _panels(rows: int, columns: int, height: float, **shared: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(10, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def _shown(findings: Findings, case: int) -> Shown:
    """One sample's [frame, channel, *space], for the methods that are pictured."""
    names = ("reference", "baseline", "tuned_filter", findings.results["saved"])
    shown = {n: findings.traces[n]["shown"][case].numpy() for n in names if n in findings.traces}
    return {name: np.abs(u) if np.iscomplexobj(u) else u for name, u in shown.items()}


def _coordinate(findings: Findings, axis: int) -> np.ndarray:
    return Grid(**findings.results["grid"]).coordinates()[axis].flatten().numpy()


def _colour_scale(reference: np.ndarray) -> dict[str, Any]:
    low, high = np.nanquantile(reference, [0.001, 0.999])
    if low < -0.1 * high < 0:
        low, high, name = -max(-low, high), max(-low, high), "RdBu_r"
    else:
        name = "viridis"
    return {"cmap": colormaps[name].with_extremes(bad="0.75"), "vmin": low, "vmax": high}


def _label(findings: Findings) -> str:
    results = findings.results
    name = results["channels"][0] if len(results["fields"]) > 1 else results["observable"]
    return name.replace("$", r"\$")


def _reported_frames(findings: Findings) -> dict[str, int]:
    times = findings.times.numpy()
    reported = list(findings.results["times"].items())[-4:]
    return {label: int(np.abs(times - time).argmin()) for label, time in reported}


def _space_time(findings: Findings, shown: Shown) -> Figure:
    figure, (axes,) = _panels(1, len(shown), 4, sharey=True)
    style = _colour_scale(shown["reference"][:, 0])
    for ax, (name, u) in zip(axes, shown.items(), strict=True):
        mesh = ax.pcolormesh(_coordinate(findings, 0), findings.times.numpy(), u[:, 0], **style)
        ax.set(title=name, xlabel="x")
    axes[0].set_ylabel("t")
    figure.colorbar(mesh, ax=axes, label=_label(findings))
    return figure


def _fields(findings: Findings, shown: Shown) -> Figure:
    frames = _reported_frames(findings)
    figure, axes = _panels(
        len(frames), len(shown), 2.2 * len(frames) + 0.4, sharex=True, sharey=True
    )
    style = _colour_scale(shown["reference"][:, 0])
    x, y = _coordinate(findings, 0), _coordinate(findings, 1)
    for row, (label, frame) in zip(axes, frames.items(), strict=True):
        for ax, (name, u) in zip(row, shown.items(), strict=True):
            mesh = ax.pcolormesh(x, y, u[frame, 0].T, **style)
            ax.set_aspect("equal")
            ax.set_title(f"{name}, t = {label}", fontsize=10)
    figure.colorbar(mesh, ax=axes, label=_label(findings), shrink=0.6)
    return figure


def _fixed(findings: Findings) -> Figure:
    fields = findings.traces["reference"]["fixed"]
    figure, (axes,) = _panels(1, len(fields), 3.2)
    for ax, (name, (field,)) in zip(axes, fields.items(), strict=True):
        place = [_coordinate(findings, axis) for axis in range(field.ndim)]
        if field.ndim == 1:
            ax.plot(*place, field, color="black")
        else:
            figure.colorbar(ax.pcolormesh(*place, field.T), ax=ax)
            ax.set_aspect("equal")
        ax.set(title=name, xlabel="x")
    return figure


def _sweep(findings: Findings) -> Figure:
    results = findings.results
    figure, (axes,) = _panels(1, len(results["sweep"]), 3.4, sharey=True)
    for ax, (name, rows) in zip(axes, results["sweep"].items(), strict=True):
        for key, method in (("corrector", results["saved"]), ("tuned_filter", "tuned_filter")):
            points = [(row["value"], row[key]["error"]) for row in rows]
            ax.semilogy(*np.transpose(points), "o-", color=_COLOURS[method], label=method)
            for point, row in zip(points, rows, strict=True):
                if lost := row[key]["diverged"]:
                    ax.annotate(f"{lost} diverged", point, color=_COLOURS[method])
        ax.set(
            xlabel=name.replace("$", r"\$"),
            xscale="log" if results["ranges"][name]["log"] else "linear",
        )
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("relative L2 error")
    return _with_legend(figure, ax)


def _orbits(findings: Findings, shown: Shown) -> Figure:
    figure, (axes,) = _panels(1, len(shown), 3)
    for ax, (name, u) in zip(axes, shown.items(), strict=True):
        ax.plot(u[:, 0, 0], u[:, -1, 0], color=_COLOURS[name], linewidth=1)
        ax.set(title=name, xlabel="first channel", aspect="equal")
    axes[0].set_ylabel("last channel")
    return figure


def _snapshots(findings: Findings, shown: Shown) -> Figure:
    frames = _reported_frames(findings)
    figure, axes = _panels(len(frames), 1, 1.7 * len(frames) + 0.8, sharex=True)
    for ax, (label, frame) in zip(axes[:, 0], frames.items(), strict=True):
        lines = {name: u[frame, 0] for name, u in shown.items()}
        _profiles(ax, findings, lines, f"{_label(findings)}, t = {label}")
    ax.set_xlabel("x")
    return _with_legend(figure, ax)


def _channels(findings: Findings, shown: Shown) -> Figure:
    """Each channel at the last time. In 2D, along the middle line in x."""
    names = findings.results["channels"]
    figure, axes = _panels(len(names), 1, 1.7 * len(names) + 0.8, sharex=True)
    for channel, (ax, name) in enumerate(zip(axes[:, 0], names, strict=True)):
        last = {method: u[-1, channel] for method, u in shown.items()}
        lines = {method: u if u.ndim == 1 else u[:, u.shape[1] // 2] for method, u in last.items()}
        _profiles(ax, findings, lines, name.replace("$", r"\$"))
    ax.set_xlabel("x")
    return _with_legend(figure, ax)


def _profiles(ax: Axes, findings: Findings, lines: Shown, label: str) -> None:
    for name, u in lines.items():
        wide = {"linewidth": 4, "alpha": 0.25} if name == "reference" else {"linewidth": 1}
        ax.plot(_coordinate(findings, 0), u, color=_COLOURS[name], label=name, **wide)
    true = lines["reference"]
    margin = 0.25 * (np.nanmax(true) - np.nanmin(true)) or 1
    ax.set(ylim=(np.nanmin(true) - margin, np.nanmax(true) + margin), ylabel=label)


def _cost(findings: Findings) -> Figure:
    """Error against cost, for the runs on which the speed-up rests."""
    figure, ((ax,),) = _panels(1, 1, 3.4)
    speedup, (corrected, bare, *refined) = (findings.results[k] for k in ("speedup", "refinement"))
    colours = palette(dict.fromkeys(run["family"] for run in refined))
    for family, colour in colours.items():
        runs = [bare, *(run for run in refined if run["family"] == family)]
        shown = [run for run in runs if run["diverged"] <= corrected["diverged"]]
        points = [(run["cost"], run["error"]) for run in shown if run["error"] > 0]
        if family == "reference":  # which has no error to plot
            ax.axvline(runs[-1]["cost"], color=colour, linestyle="--", label=family)
        elif points:
            ax.loglog(*np.transpose(points), "o-", color=colour, label=family)
    if bare["diverged"] <= corrected["diverged"] and bare["error"] > 0:
        ax.loglog(bare["cost"], bare["error"], "s", color="0.4", markersize=8, label="bare solver")
    if corrected["error"] > 0:
        colour = _COLOURS["score_finetuned"]
        ax.loglog(1, corrected["error"], "*", color=colour, markersize=14, label="corrected")
        ax.axhline(corrected["error"], color=colour, linewidth=0.8, linestyle=":")
        if speedup["interpolated"]:
            ax.loglog(speedup["times"], speedup["error"], "kx", markersize=9, label="equal error")
    ax.set(xlabel="cost, relative to the corrected scheme's", ylabel="mean relative L2 error")
    ax.grid(alpha=0.3)
    return _with_legend(figure, ax)


def _curves(ax: Axes, findings: Findings, x: Any, pick: Callable[[dict[str, Any]], Any]) -> None:
    """A line for each method, on a log scale that leaves out what is zero or has blown up."""
    colours = palette(findings.traces)
    for name, trace in findings.traces.items():
        y = np.asarray(pick(trace), dtype=float)
        y = np.where((y > 0) & np.isfinite(y), y, np.nan)
        lost = findings.results["methods"].get(name, {}).get("diverged")
        label = name.replace("$", r"\$") + (f" ({lost} diverged)" if lost else "")
        if np.isfinite(y).any():
            ax.semilogy(x, y, color=colours[name], label=label, linestyle=":" if lost else "-")
    ax.grid(alpha=0.3)


def _with_legend(figure: Figure, ax: Axes) -> Figure:
    if ax.lines:
        figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _error(findings: Findings) -> Figure:
    figure, ((ax,),) = _panels(1, 1, 3.8)
    _curves(ax, findings, findings.times, lambda trace: trace["error"])
    ax.set(xlabel="t", ylabel="relative L2 error")
    ax.set_ylim(top=min(ax.get_ylim()[1], 10))
    return _with_legend(figure, ax)


def _invariants(findings: Findings) -> Figure:
    names = list(findings.traces["reference"]["drift"])
    columns = min(len(names), 2)
    rows = -(-len(names) // columns)
    figure, axes = _panels(rows, columns, 2.6 * rows + 0.4)
    for ax, name in zip(axes.flat, names, strict=False):
        _curves(ax, findings, findings.times, lambda trace: trace["drift"][name])  # noqa: B023
        ax.set(title=f"drift of {name}", xlabel="t")
        ax.set_ylim(top=min(ax.get_ylim()[1], 1e4))
    for ax in axes.flat[len(names) :]:
        ax.remove()
    return _with_legend(figure, axes.flat[len(names) - 1])


def _spectra(findings: Findings) -> Figure:
    figure, ((ax,),) = _panels(1, 1, 3.8)
    modes = np.arange(len(findings.traces["reference"]["spectrum"]))
    _curves(ax, findings, modes, lambda trace: trace["spectrum"])
    ax.set(xlabel="mode number", ylabel="energy")
    return _with_legend(figure, ax)
