"""The tables of Gal, Haber and Ascher (arXiv:2607.25119), with our figures beside theirs.

The tables go to runs/paper/tables.md. The figures are in each run's report.html.
"""

from collections.abc import Iterator
from dataclasses import replace

import runs

from scorestab import Scheme, solve
from scorestab._util import files
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.report.table import number
from scorestab.initial import Cosine
from scorestab.integrators import LeapFrog
from scorestab.metrics import relative_l2
from scorestab.metrics.stability import drifts
from scorestab.stabilizers import Projection

Table = Iterator[list[str]]
ERRORS = ("l1", "relative_l2", "l_infinity")


def ours(
    run: str, method: str, metrics: tuple[str, ...], times: str, case: str | None = None
) -> list[str]:
    """A cell for each time, with the metrics in it. Diverged samples are counted beside them.

    The row `score` comes from the run of `conf/score`, where the experiment has one.
    """
    if method == "score" and f"score_{run}" in runs.RUNS:
        run = f"score_{run}"
    results = runs.results(run)
    found = results["cases"][case] if case else results
    row = found["methods"][method]
    cells = []
    for time in times.split():
        values = [row["metrics"][metric][time] for metric in metrics]
        cells.append("div." if None in values else " / ".join(map(number, values)))
    if row["diverged"]:
        cells[-1] += (
            f" ({row['diverged']} of {found['samples']} lost, at t ≈ {number(row['blowup_time'])})"
        )
    return cells


def beside(published: dict[str, list[str]], *arguments: object, label: str = "") -> Table:
    """Each published row and then ours; `score_finetuned` has no published one."""
    run, *rest = arguments
    for method in [*published, "score_finetuned"]:
        if method in published:
            yield [f"{label}{method}", "paper", *published[method]]
        yield ["" if method in published else f"{label}{method}", "ours", *ours(run, method, *rest)]  # type: ignore[arg-type]


def kdv() -> Table:
    """KdV from cos πx: err(I₂) / err(H), with the paper's central difference / relative L2"""
    yield ["method", "", "t = 2", "t = 10"]
    published = {
        "baseline": ["0.043 / 0.785 / 0.43", "div. (at t = 2.34)"],
        "weno5": ["0.212 / 6.12 / 0.78", "0.503 / 8.22 / 0.91"],
        "spectral_filter": ["1.28e-06 / 2.54 / 0.10", "5.95e-06 / 2.74 / 0.09"],
        "score": ["0 / 1.42e-08 / 0.42", "0 / 4.52e-08 / 0.70"],
    }
    yield from beside(
        published,
        "kdv",
        ("drift_energy", "drift_hamiltonian_central", "relative_l2"),
        "2 10",
        "paper",
    )


def nls() -> Table:
    """NLS from the paper's pair: max|ψ| / err(H), with a forward difference / error of |ψ|"""
    yield ["method", "", "t = 100", "t = 200", "t = 400"]
    small = {
        "baseline": ["1.061 / 0.490", "1.104 / 5.52", "1.049 / 17.9"],
        "spectral_filter": ["1.061 / 0.107", "1.105 / 0.184", "1.040 / 1.98"],
        "score": ["0.979 / 0.0617", "0.983 / 0.0220", "0.985 / 0.162"],
    }
    large = {
        "baseline": ["0.850 / 460", "0.651 / 391", "0.641 / 490"],
        "spectral_filter": ["0.362 / 108", "0.378 / 92.4", "0.375 / 87.1"],
        "score": ["0.971 / 0.0307", "0.965 / 0.0943", "0.967 / 0.0198"],
    }
    metrics = ("peak", "drift_hamiltonian_forward", "relative_l2")
    for run, dt, published in (("nls_small_step", 0.2, small), ("nls", 0.5, large)):
        yield from beside(published, run, metrics, "100 200 400", "paper", label=f"dt {dt}, ")
    for seed in runs.SEEDS[1:]:
        cells = ours(f"nls_seed_{seed}", "score", metrics, "100 200 400", "paper")
        yield [f"dt 0.5, score, seed {seed}", "ours", *cells]


def burgers() -> Table:
    """Burgers, 100 test samples: L1 / relative L2 / L∞"""
    yield ["method", "", "t = 0.05", "t = 0.5"]
    small = {
        "baseline": ["0.205 / 1.231 / 7.115", "div. (at t ≈ 0.066)"],
        "tvd": ["div.", "div. (at t ≈ 0.018)"],
        "weno5": ["div.", "div. (at t ≈ 0.021)"],
        "spectral_filter": ["0.049 / 0.117 / 0.974", "div. (at t ≈ 0.151)"],
        "score": ["0.016 / 0.037 / 0.114", "0.041 / 0.162 / 0.211"],
    }
    large = {
        "baseline": ["0.319 / 2.688 / 18.55", "div. (at t ≈ 0.056)"],
        "tvd": ["div.", "div. (at t ≈ 0.019)"],
        "weno5": ["div.", "div. (at t ≈ 0.019)"],
        "spectral_filter": ["0.106 / 0.237 / 1.859", "div. (at t ≈ 0.101)"],
        "score": ["0.024 / 0.071 / 0.435", "0.028 / 0.174 / 0.157"],
    }
    for run, dt, published in (
        ("burgers_small_step", "3.33e-3", small),
        ("burgers", "4e-3", large),
    ):
        yield from beside(published, run, ERRORS, "0.05 0.5", label=f"dt {dt}, ")
    for label, run in (("white noise", "burgers_white"), ("previous state", "burgers_previous")):
        yield [f"dt 4e-3, score, {label}", "ours", *ours(run, "score", ERRORS, "0.05 0.5")]
    yield [
        "dt 4e-3, tuned_filter",
        "ours",
        *ours("score_burgers", "tuned_filter", ERRORS, "0.05 0.5"),
    ]


def advection() -> Table:
    """Advection to t = 2, 100 test samples: L1 / relative L2 / L∞"""
    yield ["CFL", "upwind, paper", "upwind, ours", "score, paper", "score, ours", "score_finetuned"]
    for cfl, upwind, score in (
        (0.2, "0.245 / 0.418 / 0.498", "0.110 / 0.208 / 0.284"),
        (0.5, "0.198 / 0.342 / 0.406", "0.0711 / 0.136 / 0.195"),
        (0.8, "0.113 / 0.201 / 0.244", "0.0340 / 0.0721 / 0.110"),
        (1.1, "div.", "0.0515 / 0.119 / 0.175"),
        (1.5, "div.", "0.131 / 0.273 / 0.377"),
    ):
        run = "advection" if cfl == 1.5 else f"advection_{cfl}"
        bare, tuned, finetuned = (
            ours(run, m, ERRORS, "2")[0] for m in ("baseline", "score", "score_finetuned")
        )
        yield [str(cfl), upwind, bare, score, tuned, finetuned]


def pulses() -> Table:
    """Pulses at CFL 0.5, t = 2, pictures in the paper: relative L2 / error of the peak"""
    methods = ("baseline", "tvd", "score")
    yield ["family", *methods]
    for name in ("gaussian", "box", "two_box"):
        yield [
            name,
            *(
                ours(f"score_advection_{name}", m, ("relative_l2", "peak_error"), "2")[0]
                for m in methods
            ),
        ]


def ablation() -> Table:
    """The KdV ablation at t = 10: err(I₂) / relative L2"""
    yield ["configuration", "paper", "ours"]
    metrics = ("drift_energy", "relative_l2")
    experiment = read_experiment(["--config=conf/kdv.yaml"], choose=True)
    problem, truth = experiment.problem, experiment.splits().cases["paper"].u
    scheme = Scheme(LeapFrog(start="copy"), [Projection(iterations=1)])
    u = solve(problem, scheme, truth[:, 0], [10]).u[:, 0]
    figures = drifts(problem, u, truth[:, 0])["energy"], relative_l2(u, truth[:, -1])
    yield [
        "projection alone",
        "0 / 1.41",
        " / ".join(number(f.item()) for f in figures) if u.isfinite().all() else "div.",
    ]
    for name, published, run, method in (
        ("leap-frog", "div.", "kdv", "baseline"),
        ("score step alone", "0.0016 / 0.71", "kdv_score_only", "score"),
        ("denoising autoencoder", "0.12 / 1.35", "kdv_autoencoder", "score"),
        ("supervised residual", "div.", "kdv_residual", "score_finetuned"),
        ("score and projection, with the previous state", "0 / 0.70", "kdv", "score"),
        ("fine-tuned, with projection", "", "kdv", "score_finetuned"),
    ):
        yield [name, published, *ours(run, method, metrics, "10", "paper")]


def refinement() -> Table:
    """When leap-frog on KdV blows up"""
    steps = (5e-4, 2e-4, 1e-4, 5e-5, 2e-5, 1e-5)
    problem = replace(read_experiment(["--config=conf/kdv.yaml"]).problem, precision="float64")
    scheme, u0 = Scheme(LeapFrog(start="copy")), Cosine().sample(problem.grid)
    yield ["dt", *(f"{dt:g}" for dt in steps)]
    yield ["paper", "2.34", "2.38", "2.75", "2.97", "3.10", "3.37"]
    yield [
        "ours",
        *(
            f"{solve(replace(problem, dt=dt), scheme, u0, [10]).blowup_time.item():.2f}"
            for dt in steps
        ),
    ]


def generalisation() -> Table:
    """Unseen starts: relative L2 at the horizon. The paper shows pictures, and the blow-up times"""
    methods = ("baseline", "tuned_filter", "score", "score_finetuned")
    yield ["start", "blow-up, paper", *methods]
    for name, published, run, time, case in (
        ("KdV, cos 2πx", "2.19", "kdv", "10", "cos_2pi"),
        ("KdV, two solitons", "", "kdv", "10", "solitons"),
        ("KdV, sums of low modes", "", "kdv", "10", "low_modes"),
        ("Burgers, pulse", "0.11", "burgers", "0.5", "pulse"),
        ("Burgers, sin 4πx", "", "burgers", "0.5", "sine"),
        ("Burgers, smooth shapes", "", "burgers", "0.5", "smooth"),
    ):
        yield [name, published, *(ours(run, m, ("relative_l2",), time, case)[0] for m in methods)]


def main_job() -> Table:
    """The main job, `conf/nls.yaml`, by seed: the error of |ψ| on its test set"""
    yield ["seed", "t = 20", "t = 100", "t = 400"]
    for seed in runs.SEEDS:
        run = f"nls_seed_{seed}" if seed else "nls"
        yield [str(seed), *ours(run, "score_finetuned", ("relative_l2",), "20 100 400")]


if __name__ == "__main__":
    runs.finish(runs.RUNS)
    lines = []
    papers = (kdv, nls, burgers, advection, pulses, ablation, refinement, generalisation)
    for table in (*papers, main_job):
        header, *body = table()
        lines += [f"### {table.__doc__}", ""]
        lines += [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *body)]
        lines.append("")
    files.write(runs.FOLDER / "tables.md", "\n".join(lines))
    print(*lines, f"The figures are in {runs.FOLDER}/*/report.html.", sep="\n")
