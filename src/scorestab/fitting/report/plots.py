"""The report's pictures, as PNG."""

import io
import math
from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from torch import Tensor

from scorestab.fitting.evaluation.results import RefinementRun, Results, Traces
from scorestab.fitting.report.views import View, view_of

Sample = dict[str, np.ndarray]
"""One sample's observable, [frame, channel, *space], by the method that computed it."""

_COLOURS = {
    "reference": "black",
    "baseline": "#999999",
    "calibrated": "#4D4D4D",
    "tvd": "#CC79A7",
    "weno5": "#56B4E9",
    "spectral_filter": "#6B4226",
    "tuned_filter": "#009E73",
    "score": "#E69F00",
    "score_finetuned": "#D5200A",
    "classical_best": "#0055A2",
}
_SPARE_COLOURS = ("#7B3294", "#9ACD32", "#FF1493", "#00CED1", "#808000", "#B8A1E3")
_MOST_SNAPSHOTS = 4  # more would make a picture taller than a screen
# The axes end here, so that a run that is blowing up does not flatten the other curves.
_LARGEST_ERROR, _LARGEST_DRIFT = 10, 1e4
# A field is drawn in two colours about zero once its low is this share of its high, and negative.
_CLEARLY_SIGNED = 0.1


def pictures(results: Results, traces: Traces) -> dict[str, bytes]:
    """Every picture that suits the problem, by the key that the page and the logs use."""
    sample, grid = _sample(results, traces, case=0), traces.grid
    view, is_ode = view_of(grid), grid.ndim == grid.size == 1
    draw_solution = _space_time
    if grid.ndim > 1:
        draw_solution = _planes
    elif is_ode:
        draw_solution = _orbits

    figures = {"cost": _error_against_cost(results)}
    if results.sweep:
        figures["sweep"] = _error_against_values(results)
    if traces.fixed_fields:
        figures["fixed"] = _fixed_fields(traces, view)
    figures["fields"] = draw_solution(results, traces, view, sample)
    if len(results.fields) > 1:
        figures["channels"] = _channels(results, view, sample)
    for case in range(1, len(results.cases)):
        of_case = _sample(results, traces, case)
        figures[f"case_{case}"] = draw_solution(results, traces, view, of_case)
    if grid.ndim == 1 and not is_ode:
        figures["snapshots"] = _snapshots(results, traces, view, sample)
    figures["error"] = _error_against_time(results, traces)
    if traces.methods["reference"].drift:
        figures["invariants"] = _drifts_against_time(results, traces)
    spectra = {
        name: trace.spectrum for name, trace in traces.methods.items() if trace.spectrum is not None
    }
    if spectra and grid.shape[0] > 1:
        figures["spectra"] = _spectra(results, spectra)
    return {key: png(figure) for key, figure in figures.items()}


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def palette(methods: Iterable[str]) -> dict[str, str]:
    """A colour for each method. A standard method has the same colour in every plot."""
    spare = cycle(_SPARE_COLOURS)
    return {name: _COLOURS.get(name) or next(spare) for name in methods}


# Pictures of one sample


def _sample(results: Results, traces: Traces, case: int) -> Sample:
    """The first sample of a case, by the reference, the baselines and the saved corrector."""
    sample = {}
    for name in ("reference", "baseline", "calibrated", "tuned_filter", results.saved):
        if name in traces.methods:
            u = traces.methods[name].pictured[case].numpy()
            sample[name] = np.abs(u) if np.iscomplexobj(u) else u
    return sample


def _space_time(results: Results, traces: Traces, view: View, sample: Sample) -> Figure:
    """The first channel of a 1D solution against x and t, with a panel for each method."""
    figure, (axes,) = _panels(1, len(sample), 4, sharey=True)
    style = _colour_scale(sample["reference"][:, 0])
    for ax, (name, u) in zip(axes, sample.items(), strict=True):
        image = ax.pcolormesh(view.x, traces.times.numpy(), view.along_line(u[:, 0]), **style)
        ax.set(title=name, xlabel="x")
    axes[0].set_ylabel("t")
    figure.colorbar(image, ax=axes, label=_first_channel_name(results))
    return figure


def _planes(results: Results, traces: Traces, view: View, sample: Sample) -> Figure:
    """The first channel against x and y, with a row for each time and a column for each method."""
    frames = _snapshot_frames(results, traces)
    height = 2.2 * len(frames) + 0.4
    figure, axes = _panels(len(frames), len(sample), height, sharex=True, sharey=True)
    style = _colour_scale(sample["reference"][:, 0])
    for row, (time, frame) in zip(axes, frames.items(), strict=True):
        for ax, (name, u) in zip(row, sample.items(), strict=True):
            image = view.draw_plane(ax, u[frame, 0], **style)
            ax.set_title(f"{name}, t = {time}", fontsize=10)
    figure.colorbar(image, ax=axes, label=_first_channel_name(results), shrink=0.6)
    return figure


def _orbits(results: Results, traces: Traces, view: View, sample: Sample) -> Figure:
    """The phase portrait of an ODE, with a panel for each method."""
    figure, (axes,) = _panels(1, len(sample), 3)
    for ax, (name, u) in zip(axes, sample.items(), strict=True):
        ax.plot(u[:, 0, 0], u[:, -1, 0], color=_COLOURS[name], linewidth=1)
        ax.set(title=name, xlabel="first channel", aspect="equal")
    axes[0].set_ylabel("last channel")
    return figure


def _snapshots(results: Results, traces: Traces, view: View, sample: Sample) -> Figure:
    """The first channel of a 1D solution against x, with a panel for each time."""
    frames = _snapshot_frames(results, traces)
    figure, axes = _panels(len(frames), 1, 1.7 * len(frames) + 0.8, sharex=True)
    for ax, (time, frame) in zip(axes[:, 0], frames.items(), strict=True):
        profiles = {name: u[frame, 0] for name, u in sample.items()}
        _draw_profiles(ax, view, profiles, f"{_first_channel_name(results)}, t = {time}")
    ax.set_xlabel("x")
    return _with_legend(figure, ax)


def _channels(results: Results, view: View, sample: Sample) -> Figure:
    """Each channel against x at the last time. Of a plane, it takes the middle line."""
    names = results.channels
    figure, axes = _panels(len(names), 1, 1.7 * len(names) + 0.8, sharex=True)
    for channel, (ax, name) in enumerate(zip(axes[:, 0], names, strict=True)):
        profiles = {method: u[-1, channel] for method, u in sample.items()}
        _draw_profiles(ax, view, profiles, _verbatim(name))
    ax.set_xlabel("x")
    return _with_legend(figure, ax)


def _fixed_fields(traces: Traces, view: View) -> Figure:
    """A panel for each field that does not evolve."""
    figure, (axes,) = _panels(1, len(traces.fixed_fields), 3.2)
    for ax, (name, (field,)) in zip(axes, traces.fixed_fields.items(), strict=True):
        if traces.grid.ndim == 1:
            ax.plot(view.x, view.along_line(field.numpy()), color="black")
        else:
            figure.colorbar(view.draw_plane(ax, field.numpy()), ax=ax)
        ax.set(title=name, xlabel="x")
    return figure


def _draw_profiles(ax: Axes, view: View, fields: dict[str, np.ndarray], label: str) -> None:
    """Draw each method's field against x, in a range that is a little wider than the reference."""
    profiles = {name: view.along_line(u) for name, u in fields.items()}
    for name, u in profiles.items():
        style = {"linewidth": 4, "alpha": 0.25} if name == "reference" else {"linewidth": 1}
        ax.plot(view.x, u, color=_COLOURS[name], label=name, **style)
    low, high = np.nanmin(profiles["reference"]), np.nanmax(profiles["reference"])
    margin = 1 if low == high else 0.25 * (high - low)
    ax.set(ylim=(low - margin, high + margin), ylabel=label)


def _colour_scale(reference: np.ndarray) -> dict[str, Any]:
    """The colours of an image that suit the reference, but for its outliers. NaN is grey."""
    low, high = np.nanquantile(reference, [0.001, 0.999])
    name = "viridis"
    if high > 0 and low < -_CLEARLY_SIGNED * high:
        largest = max(-low, high)
        low, high, name = -largest, largest, "RdBu_r"
    return {"cmap": colormaps[name].with_extremes(bad="0.75"), "vmin": low, "vmax": high}


def _first_channel_name(results: Results) -> str:
    return _verbatim(results.channels[0] if len(results.fields) > 1 else results.observable)


def _snapshot_frames(results: Results, traces: Traces) -> dict[str, int]:
    """The frames of the last few reported times, by the times' labels."""
    times = traces.times.numpy()
    last_few = list(results.times.items())[-_MOST_SNAPSHOTS:]
    return {label: int(np.abs(times - time).argmin()) for label, time in last_few}


# Plots over the whole test set


def _error_against_cost(results: Results) -> Figure:
    """The runs on which the speed-up rests, with a line for each sequence of refinements."""
    figure, ((ax,),) = _panels(1, 1, 3.4)
    corrected, bare, *refined = results.refinement

    def is_plotted(run: RefinementRun) -> bool:
        return run.diverged <= corrected.diverged and run.error > 0

    for sequence, colour in palette(dict.fromkeys(run.family for run in refined)).items():
        runs = [bare, *(run for run in refined if run.family == sequence)]
        points = [(run.cost, run.error) for run in runs if is_plotted(run)]
        if sequence == "reference":  # which has no error to plot
            ax.axvline(runs[-1].cost, color=colour, linestyle="--", label=sequence)
        elif any(map(is_plotted, runs[1:])):
            ax.loglog(*np.transpose(points), "o-", color=colour, label=sequence)
    if is_plotted(bare):
        label = "calibrated solver" if bare.arguments else "bare solver"
        ax.loglog(bare.cost, bare.error, "s", color="0.4", markersize=8, label=label)
    if is_plotted(corrected):
        colour, speedup = _COLOURS["score_finetuned"], results.speedup
        ax.loglog(1, corrected.error, "*", color=colour, markersize=14, label="corrected")
        ax.axhline(corrected.error, color=colour, linewidth=0.8, linestyle=":")
        if speedup.interpolated:
            ax.loglog(speedup.times, speedup.error, "kx", markersize=9, label="equal error")
    error = _verbatim(results.own_error or "relative L2 error")
    ax.set(xlabel="cost, relative to the corrected solver's", ylabel=f"mean {error}")
    ax.grid(alpha=0.3)
    return _with_legend(figure, ax)


def _error_against_values(results: Results) -> Figure:
    """The last error of the corrector and of the tuned filter, with a panel for each range."""
    figure, (axes,) = _panels(1, len(results.sweep), 3.4, sharey=True)
    for ax, (name, points) in zip(axes, results.sweep.items(), strict=True):
        values = [point.value for point in points]
        finals_by_method = {
            results.saved: [point.corrector for point in points],
            "tuned_filter": [point.tuned_filter for point in points],
        }
        for method, finals in finals_by_method.items():
            colour = _COLOURS[method]
            ax.semilogy(values, [final.error for final in finals], "o-", color=colour, label=method)
            for value, final in zip(values, finals, strict=True):
                if final.diverged:
                    ax.annotate(f"{final.diverged} diverged", (value, final.error), color=colour)
        ax.set(xlabel=_verbatim(name), xscale="log" if results.ranges[name].log else "linear")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("relative L2 error")
    return _with_legend(figure, ax)


def _error_against_time(results: Results, traces: Traces) -> Figure:
    figure, ((ax,),) = _panels(1, 1, 3.8)
    errors = {name: trace.error for name, trace in traces.methods.items()}
    _draw_curves(ax, results, traces.times, errors)
    ax.set(xlabel="t", ylabel="relative L2 error")
    _cap_the_top(ax, _LARGEST_ERROR)
    return _with_legend(figure, ax)


def _drifts_against_time(results: Results, traces: Traces) -> Figure:
    """A panel for each invariant, two abreast."""
    invariants = list(traces.methods["reference"].drift)
    columns = min(len(invariants), 2)
    rows = math.ceil(len(invariants) / columns)
    figure, axes = _panels(rows, columns, 2.6 * rows + 0.4)
    for ax, invariant in zip(axes.flat, invariants, strict=False):
        curves = {name: trace.drift[invariant] for name, trace in traces.methods.items()}
        _draw_curves(ax, results, traces.times, curves)
        ax.set(title=f"drift of {invariant}", xlabel="t")
        _cap_the_top(ax, _LARGEST_DRIFT)
    for unused in axes.flat[len(invariants) :]:
        unused.remove()
    return _with_legend(figure, ax)


def _spectra(results: Results, spectra: dict[str, Tensor]) -> Figure:
    figure, ((ax,),) = _panels(1, 1, 3.8)
    _draw_curves(ax, results, np.arange(len(spectra["reference"])), spectra)
    ax.set(xlabel="mode number", ylabel="energy")
    return _with_legend(figure, ax)


def _draw_curves(ax: Axes, results: Results, x: ArrayLike, curves: dict[str, Tensor]) -> None:
    """Draw a curve for each method, on a log scale that leaves out what is zero or has blown up."""
    colours = palette(curves)
    for name, curve in curves.items():
        y = np.asarray(curve, dtype=float)
        y = np.where((y > 0) & np.isfinite(y), y, np.nan)
        lost = 0 if name == "reference" else results.methods[name].diverged
        label = _verbatim(f"{name} ({lost} diverged)" if lost else name)
        if np.isfinite(y).any():
            ax.semilogy(x, y, color=colours[name], label=label, linestyle=":" if lost else "-")
    ax.grid(alpha=0.3)


def _cap_the_top(ax: Axes, highest: float) -> None:
    _, top = ax.get_ylim()
    ax.set_ylim(top=min(top, highest))


# Layout


def _panels(rows: int, columns: int, height: float, **shared: Any) -> tuple[Figure, np.ndarray]:
    """A figure as wide as the page and `height` inches tall, and its axes as [row, column]."""
    figure = Figure(figsize=(10, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def _with_legend(figure: Figure, ax: Axes) -> Figure:
    """The figure, with the legend of one of its panels beside it."""
    if ax.lines:
        figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _verbatim(name: str) -> str:
    """A user's name for something, escaped so that Matplotlib does not read it as mathematics."""
    return name.replace("$", r"\$")
