"""The tables of docs/paper.md: those of Gal, Haber and Ascher, with our figures beside theirs.

The published figures are typed here, as arXiv:2607.25119 prints them.
"""

from collections.abc import Iterator

from recorder import figure

from tables import fits
from tables.fits import CORRECTED, of_run
from tables.markdown import number, table

_DIGITS = 3
_ERRORS = ("l1", "relative_l2", "l_infinity")
_NLS_MEASURES = ("peak", "drift_hamiltonian_forward", "relative_l2")
_NLS_TIMES = ("100", "200", "400")
_BURGERS_TIMES = ("0.05", "0.5")
_PULSES = {"gaussian": "Gaussian", "box": "box", "two_box": "two boxes"}
_PAPERS_CASE = "cases/paper/"

Row = list[str]


def _cells(
    run: str, method: str, metrics: tuple[str, ...], times: tuple[str, ...], test_set: str = ""
) -> Row:
    """A cell with the metrics for each time. The last one also counts the samples that diverged.

    Args:
        run: The experiment. Its method `score` is taken from the run of `conf/score/`.
        method: A method of that run.
        metrics: What each cell shows.
        times: One for each cell.
        test_set: "cases/NAME/" for a named case in place of the test set.
    """
    if method == "score":
        run = f"score_{run}"
    elif method == "tuned_filter":
        run = fits.best_tuning(run, times[-1], test_set)
    return _cells_of_run(run, method, metrics, times, test_set)


def _cells_of_run(
    run: str, method: str, metrics: tuple[str, ...], times: tuple[str, ...], test_set: str = ""
) -> Row:
    keys, cells = f"{test_set}methods/{method}", []
    for time in times:
        values = [of_run(run, f"{keys}/{metric}/{time}") for metric in metrics]
        cells.append("diverged" if None in values else _joined(values))
    if diverged := of_run(run, f"{keys}/diverged"):
        samples, when = of_run(run, f"{test_set}samples"), of_run(run, f"{keys}/blowup_time")
        count = f"{diverged} of {samples}" + ("" if cells[-1] == "diverged" else " diverged")
        cells[-1] += f" ({count}, at t ≈ {when:.3g})"
    return cells


def _joined(values: list[float]) -> str:
    return " / ".join(number(value, _DIGITS) for value in values)


def _beside_published(
    published: dict[str, Row],
    run: str,
    metrics: tuple[str, ...],
    times: tuple[str, ...],
    test_set: str = "",
) -> Iterator[Row]:
    """Each published row followed by ours, and then fine-tuning, which the paper lacks."""
    for method, cells in published.items():
        yield [f"`{method}`", "paper", *cells]
        yield ["", "ours", *_cells(run, method, metrics, times, test_set)]
    yield [f"`{CORRECTED}`", "ours", *_cells(run, CORRECTED, metrics, times, test_set)]


def _by_time(times: tuple[str, ...], rows: list[Row]) -> str:
    return table(["method", "source", *(f"t = {time}" for time in times)], rows)


def paper_summary() -> str:
    def worst_energy_drift(*runs: str) -> float:
        keys = f"{_PAPERS_CASE}methods/score/drift_hamiltonian_forward"
        return max(of_run(run, f"{keys}/{time}") for run in runs for time in _NLS_TIMES)

    def error(run: str, time: str, method: str = "score", test_set: str = "") -> float:
        return of_run(f"score_{run}", f"{test_set}methods/{method}/relative_l2/{time}")

    def share_of_tvd(pulse: str) -> str:
        return number(error(f"advection_{pulse}", "2") / error(f"advection_{pulse}", "2", "tvd"))

    seeds = ("score_nls", "score_nls_seed_1", "score_nls_seed_2")
    drift, relative_l2 = "err(H), the worst of t = 100, 200 and 400", "relative L2 error at t ="
    kdv = " / ".join(number(error("kdv", time, test_set=_PAPERS_CASE)) for time in ("2", "10"))
    rows = [
        ["NLS, dt = 0.5, the worst of our three seeds", drift, "0.094", worst_energy_drift(*seeds)],
        ["NLS, dt = 0.2", drift, "0.16", worst_energy_drift("score_nls_small_step")],
        ["Burgers, dt = 4e-3", f"{relative_l2} 0.5", "0.174", error("burgers", "0.5")],
        ["KdV", f"{relative_l2} 2 / 10", "0.42 / 0.70", kdv],
        [
            " / ".join(_PULSES.values()),
            f"{relative_l2} 2, over that of `tvd`",
            "pictures",
            " / ".join(map(share_of_tvd, _PULSES)),
        ],
    ]
    return table(["experiment", "measure", "published", "ours, by score matching alone"], rows)


def paper_kdv() -> str:
    published = {
        "baseline": ["0.043 / 0.785 / 0.43", "diverged (at t = 2.34)"],
        "weno5": ["0.212 / 6.12 / 0.78", "0.503 / 8.22 / 0.91"],
        "spectral_filter": ["1.28e-6 / 2.54 / 0.10", "5.95e-6 / 2.74 / 0.09"],
        "score": ["0 / 1.42e-8 / 0.42", "0 / 4.52e-8 / 0.70"],
    }
    metrics, times = ("drift_energy", "drift_hamiltonian_central", "relative_l2"), ("2", "10")
    return _by_time(times, [*_beside_published(published, "kdv", metrics, times, _PAPERS_CASE)])


def paper_nls_small_step() -> str:
    published = {
        "baseline": ["1.061 / 0.490", "1.104 / 5.52", "1.049 / 17.9"],
        "spectral_filter": ["1.061 / 0.107", "1.105 / 0.184", "1.040 / 1.98"],
        "score": ["0.979 / 0.0617", "0.983 / 0.0220", "0.985 / 0.162"],
    }
    rows = _beside_published(published, "nls_small_step", _NLS_MEASURES, _NLS_TIMES, _PAPERS_CASE)
    return _by_time(_NLS_TIMES, [*rows])


def paper_nls() -> str:
    published = {
        "baseline": ["0.850 / 460", "0.651 / 391", "0.641 / 490"],
        "spectral_filter": ["0.362 / 108", "0.378 / 92.4", "0.375 / 87.1"],
        "score": ["0.971 / 0.0307", "0.965 / 0.0943", "0.967 / 0.0198"],
    }
    rows = [*_beside_published(published, "nls", _NLS_MEASURES, _NLS_TIMES, _PAPERS_CASE)]
    for seed in (1, 2):
        cells = _cells(f"nls_seed_{seed}", "score", _NLS_MEASURES, _NLS_TIMES, _PAPERS_CASE)
        rows.append([f"`score`, seed {seed}", "ours", *cells])
    return _by_time(_NLS_TIMES, rows)


def paper_burgers_small_step() -> str:
    published = {
        "baseline": ["0.205 / 1.231 / 7.115", "diverged (at t ≈ 0.066)"],
        "tvd": ["diverged", "diverged (at t ≈ 0.018)"],
        "weno5": ["diverged", "diverged (at t ≈ 0.021)"],
        "spectral_filter": ["0.049 / 0.117 / 0.974", "diverged (at t ≈ 0.151)"],
        "score": ["0.016 / 0.037 / 0.114", "0.041 / 0.162 / 0.211"],
    }
    rows = _beside_published(published, "burgers_small_step", _ERRORS, _BURGERS_TIMES)
    return _by_time(_BURGERS_TIMES, [*rows])


def paper_burgers() -> str:
    published = {
        "baseline": ["0.319 / 2.688 / 18.55", "diverged (at t ≈ 0.056)"],
        "tvd": ["diverged", "diverged (at t ≈ 0.019)"],
        "weno5": ["diverged", "diverged (at t ≈ 0.019)"],
        "spectral_filter": ["0.106 / 0.237 / 1.859", "diverged (at t ≈ 0.101)"],
        "score": ["0.024 / 0.071 / 0.435", "0.028 / 0.174 / 0.157"],
    }
    rows = [*_beside_published(published, "burgers", _ERRORS, _BURGERS_TIMES)]
    for title, run, method in (
        ("`score`, with white noise", "burgers_white", "score"),
        ("`score`, seeing the previous state", "burgers_previous", "score"),
        ("`tuned_filter`", "burgers", "tuned_filter"),
    ):
        rows.append([title, "ours", *_cells(run, method, _ERRORS, _BURGERS_TIMES)])
    return _by_time(_BURGERS_TIMES, rows)


def paper_advection() -> str:
    rows = []
    for cfl, published_baseline, published_score in (
        ("0.2", "0.245 / 0.418 / 0.498", "0.110 / 0.208 / 0.284"),
        ("0.5", "0.198 / 0.342 / 0.406", "0.0711 / 0.136 / 0.195"),
        ("0.8", "0.113 / 0.201 / 0.244", "0.0340 / 0.0721 / 0.110"),
        ("1.1", "diverged", "0.0515 / 0.119 / 0.175"),
        ("1.5", "diverged", "0.131 / 0.273 / 0.377"),
    ):
        run = "advection" if cfl == "1.5" else f"advection_{cfl}"
        (baseline,), (score,), (corrected,) = (
            _cells(run, method, _ERRORS, ("2",)) for method in ("baseline", "score", CORRECTED)
        )
        rows.append([cfl, "paper", published_baseline, published_score, ""])
        rows.append(["", "ours", baseline, score, corrected])
    return table(["CFL number", "source", "`baseline`", "`score`", f"`{CORRECTED}`"], rows)


def paper_pulses() -> str:
    methods, metrics = ("baseline", "tvd", "score"), ("relative_l2", "peak_error")
    rows = []
    for pulse, title in _PULSES.items():
        row = [title]
        for method in methods:
            row += _cells_of_run(f"score_advection_{pulse}", method, metrics, ("2",))
        rows.append(row)
    return table(["pulse", *(f"`{method}`" for method in methods)], rows)


def paper_ablation() -> str:
    metrics = ("drift_energy", "relative_l2")
    projected = [figure("paper/projection_alone", metric) for metric in metrics]
    rows = [
        ["projection alone", "0 / 1.41", "diverged" if None in projected else _joined(projected)]
    ]
    for title, published, run, method in (
        ("leap-frog alone", "diverged", "kdv", "baseline"),
        ("score step alone", "0.0016 / 0.71", "kdv_score_only", "score"),
        ("denoising autoencoder", "0.12 / 1.35", "kdv_autoencoder", "score"),
        ("supervised residual", "diverged", "kdv_residual", CORRECTED),
        ("score and projection, with the previous state", "0 / 0.70", "score_kdv", "score"),
        ("fine-tuned, with projection", "", "kdv", CORRECTED),
    ):
        rows.append([title, published, *_cells_of_run(run, method, metrics, ("10",), _PAPERS_CASE)])
    return table(["scheme", "paper", "ours"], rows)


def paper_blowup_times() -> str:
    published = ("2.34", "2.38", "2.75", "2.97", "3.10", "3.37")
    measured = figure("paper/leapfrog_blowup").items()
    rows = [
        [dt, published_time, number(time, _DIGITS)]
        for (dt, time), published_time in zip(measured, published, strict=True)
    ]
    return table(["time step", "time of blow-up, paper", "time of blow-up, ours"], rows)


def paper_unseen() -> str:
    methods = ("baseline", "tuned_filter", "score", CORRECTED)
    rows = []
    for title, published_blowup, run, time, case in (
        ("KdV, cos 2πx", "2.19", "kdv", "10", "cos_2pi"),
        ("KdV, two solitons", "", "kdv", "10", "solitons"),
        ("KdV, sums of low modes", "", "kdv", "10", "low_modes"),
        ("Burgers, pulse", "0.11", "burgers", "0.5", "pulse"),
        ("Burgers, sin 4πx", "", "burgers", "0.5", "sine"),
        ("Burgers, smooth shapes", "", "burgers", "0.5", "smooth"),
    ):
        row = [title, published_blowup]
        for method in methods:
            row += _cells(run, method, ("relative_l2",), (time,), f"cases/{case}/")
        rows.append(row)
    headings = ["initial condition", "time of the baseline's blow-up, paper"]
    return table([*headings, *(f"`{method}`" for method in methods)], rows)


def stability_terms() -> str:
    def radii(span: list[float]) -> str:
        if not span:
            return "no ε"
        least, largest = (f"{radius:.2g}" for radius in span)
        return f"ε = {least}" if least == largest else f"ε from {least} to {largest}"

    rows = [
        [
            f"`{name}`",
            f"{terms['least_contraction']:.3g}",
            f"{terms['lipschitz']:.3g}",
            f"{terms['defect']:.2g}",
            f"{terms['clean_displacement']:.2g}",
            radii(terms["condition_holds"]),
            radii(terms["cycle_contracts"]),
        ]
        for name, terms in figure("paper/stability").items()
    ]
    headings = [
        "corrector",
        "least ρ",
        "L",
        "d",
        "the correction moves a clean state by",
        "the condition holds for",
        "a step and a correction together do not increase the distance for",
    ]
    return table(headings, rows)


BLOCKS = [
    paper_summary,
    paper_kdv,
    paper_nls_small_step,
    paper_nls,
    paper_burgers_small_step,
    paper_burgers,
    paper_advection,
    paper_pulses,
    paper_ablation,
    paper_blowup_times,
    paper_unseen,
    stability_terms,
]
