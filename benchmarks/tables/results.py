"""The tables of docs/results.md."""

from recorder import figure

from tables import fits
from tables.fits import CORRECTED, of_run
from tables.markdown import number, table

_PERIODIC_TIMES = {
    "nls": ("20", "100", "400"),
    "burgers": ("0.5",),
    "kdv": ("2", "10"),
    "advection": ("2",),
    "advection_gaussian": ("2",),
    "advection_box": ("2",),
    "advection_two_box": ("2",),
    "oscillator": ("20",),
}
_FLUIDS = ("euler", "shallow_water", "euler_2d")
_STUDIES = ("burgers_sweep", "advection_sweep", "cahn_hilliard_obstacles", "cahn_hilliard_3d")
_BOUNDARIES = {"wall": "walls", "outflow": "open ends"}
_TEXTBOOK_NAMES = {
    "shu_osher": "Shu–Osher",
    "blast": "blast waves",
    "dam_break": "radial dam break",
}
_CHECKS = ("range", "shape", "audit", "any")
_RIVALS = {
    "rewritten": "the script, linearised about 2cⁿ − cⁿ⁻¹",
    "rewritten_filtered": "that script behind a time filter",
    "forward_euler": "scorestab's forward Euler on the same stencil, in PyTorch",
    "classic": "the classic solver",
    "superbee": "the classic solver with Superbee",
    "sharpclaw": "SharpClaw",
    "finite_volumes": "scorestab's finite volumes, compiled",
}


def periodic_errors() -> str:
    methods = ("baseline", "tuned_filter", CORRECTED, "classical_best")
    rows = []
    for run, times in _PERIODIC_TIMES.items():
        for time in times:
            errors = [fits.error(run, method, time) for method in methods]
            rows.append([f"`{run}`", of_run(run, "samples"), time, *errors])
    headings = ["baseline", "tuned filter", "corrected", "best classical solver"]
    return table(["config", "test samples", "time", *(f"error: {h}" for h in headings)], rows)


def periodic_long_runs() -> str:
    diverged, outside = (
        sum(of_run(run, f"long_run/{count}") for run in _PERIODIC_TIMES)
        for count in ("diverged", "out_of_range")
    )
    return (
        f"Run on to ten times the horizon, {diverged or 'none'} of these corrected samples "
        f"diverged, and {outside or 'none'} left the training range."
    )


def variants() -> str:
    rows = []
    for config, change, run, time in (
        ("nls", "seed 1", "nls_seed_1", "100"),
        ("nls", "seed 2", "nls_seed_2", "100"),
        ("nls", "seed 1", "nls_seed_1", "400"),
        ("nls", "seed 2", "nls_seed_2", "400"),
        ("burgers", "seed 1", "burgers_seed_1", "0.5"),
        ("burgers", "seed 2", "burgers_seed_2", "0.5"),
        ("burgers", "the solver is a black box, with no gradients", "burgers_black_box", "0.5"),
    ):
        rows.append([f"`{config}`", change, time, fits.error(run, time=time)])
    return table(["config", "what is changed", "time", "error: corrected"], rows)


def fluid_errors() -> str:
    rows = [[f"`{name}`", "0.375", fits.error(name, time="0.375")] for name in _FLUIDS]
    return table(["corrector", "time", "error: corrected"], rows)


def held_out_gains() -> str:
    rows = []
    for name in _FLUIDS:
        for boundary, gains in figure(f"shocks/{name}_held_out").items():
            rows.append(
                [
                    f"`{name}`",
                    _BOUNDARIES[boundary],
                    gains["samples"],
                    _gain(gains),
                    gains.get("worst"),
                    gains["weno5"],
                ]
            )
    headings = [
        "corrector",
        "boundaries",
        "held-out samples",
        "gain of the corrector",
        "its gain on the worst sample",
        "gain of WENO-5",
    ]
    return table(headings, rows)


def textbook_gains() -> str:
    rows = []
    for name in _FLUIDS:
        for case, by_cells in figure(f"shocks/{name}_textbook").items():
            title = case.replace("lax_liu", "Lax–Liu").replace("_", " ")
            rows.append(
                [
                    f"`{name}`",
                    _TEXTBOOK_NAMES.get(case, title[0].upper() + title[1:]),
                    " / ".join(by_cells),
                    " / ".join(map(_gain, by_cells.values())),
                    " / ".join(number(gains["weno5"]) for gains in by_cells.values()),
                ]
            )
    headings = [
        "corrector",
        "case",
        "cells on each axis",
        "gain of the corrector",
        "gain of WENO-5",
    ]
    return table(headings, rows)


def _gain(gains: dict) -> str:
    text = number(gains["corrector"])
    return f"{text} ({gains['diverged']} diverged)" if gains["diverged"] else text


def fluid_long_runs() -> str:
    rows = []
    for name in _FLUIDS:
        long_run = figure(f"shocks/{name}_long")
        rows.append([f"`{name}`", long_run["samples"], long_run["failed"], long_run["drift"]])
    headings = [
        "corrector",
        "samples",
        "diverged or lost positivity",
        "largest relative change of a conserved total",
    ]
    return table(headings, rows)


def fluid_warnings() -> str:
    rows = []
    for name in _FLUIDS:
        counts = figure(f"shocks/{name}_warnings")
        rows.append([f"`{name}`", counts["samples"], counts["warned"]])
    return table(["corrector", "usual initial conditions", "of those, warned of"], rows)


def external_solvers() -> str:
    rows = []
    for solver, run, conserved in (
        ("FiPy", "cahn_hilliard", "concentration"),
        ("PyClaw", "pyclaw_shallow_water", "depth"),
    ):
        rows.append(
            [
                solver,
                of_run(run, "samples"),
                fits.error(run, "baseline"),
                fits.error(run),
                of_run(run, f"methods/{CORRECTED}/drift_{conserved}/{fits.horizon(run)}"),
                of_run(run, "long_run/diverged"),
            ]
        )
    headings = [
        "solver",
        "test samples",
        "error: baseline",
        "error: corrected",
        "relative change of mass",
        "diverged by ten times the horizon",
    ]
    return table(headings, rows)


def expert_rivals() -> str:
    rows = []
    for solver in ("FiPy", "PyClaw"):
        for name, rival in figure(f"rivals/{solver.lower()}").items():
            rows.append([solver, _RIVALS[name], rival["refinement"], rival["error"], rival["cost"]])
    headings = [
        "corrected solver",
        "rival",
        "refined to",
        "rival's test error",
        "rival's cost over the corrected run's",
    ]
    return table(headings, rows)


def correlation_times() -> str:
    methods = {
        "tuned_filter": "tuned filter",
        CORRECTED: "corrected",
        "classical_best": "ETDRK4 on the same grid",
        "spectral_96": "ETDRK4 on 96²",
        "spectral_128": "ETDRK4 on 128²",
    }
    rows = []
    for run in ("ks", "kolmogorov"):
        measured = of_run(run, "methods")
        for method, title in methods.items():
            if method in measured:
                until = measured[method]["correlated_until"]
                rows.append([f"`{run}`", of_run(run, "samples"), title, until])
    return table(["config", "test samples", "method", "stays correlated until time"], rows)


def long_run_statistics() -> str:
    rows = []
    for config, run in (("ks", "ks"), ("ks", "ks_large_test"), ("kolmogorov", "kolmogorov")):
        long_run = of_run(run, "long_run")
        rows.append(
            [
                f"`{config}`",
                long_run["samples"],
                f"{long_run['until']:g}",
                long_run["diverged"],
                f"{long_run['mean_square_ratio']:.4g}",
                f"{number(100.0 * long_run['spectrum_gap'])}%",
            ]
        )
    headings = [
        "config",
        "samples",
        "run until time",
        "diverged",
        "mean square over the reference's",
        "largest gap in the spectrum",
    ]
    return table(headings, rows)


def studies() -> str:
    rows = []
    for run in _STUDIES:
        payback = number(of_run(run, "payback_runs") or "never")
        if of_run(run, "speedup/bound") and payback != "never":
            payback = f"at most {payback}"
        rows.append(
            [
                f"`{run}`",
                of_run(run, "samples"),
                fits.horizon(run),
                fits.error(run, "baseline"),
                fits.error(run),
                fits.speedup(run),
                payback,
                of_run(run, "long_run/diverged"),
            ]
        )
    headings = [
        "config",
        "test samples",
        "time",
        "error: baseline",
        "error: corrected",
        "speed-up over refining",
        "runs that repay the training",
        "diverged by ten times the horizon",
    ]
    return table(headings, rows)


def viscosity_sweep() -> str:
    return _sweep("burgers_sweep", "viscosity", "viscosity", factor=1)


def cfl_sweep() -> str:
    return _sweep("advection_sweep", "dt", "CFL number", factor=256)  # the speed over the spacing


def _sweep(run: str, parameter: str, heading: str, factor: int) -> str:
    def cell(outcome: dict) -> str:
        error = number(outcome["error"])
        return f"{error} ({outcome['diverged']} diverged)" if outcome["diverged"] else error

    rows = [
        [
            f"{factor * point['value']:.2g}",
            point["samples"],
            cell(point["corrector"]),
            cell(point["tuned_filter"]),
        ]
        for point in of_run(run, f"sweep/{parameter}")
    ]
    headings = [heading, "test samples", "error: corrected", "error: filter tuned for that value"]
    return table(headings, rows)


def python_examples() -> str:
    rows = [
        [
            f"`examples/{run}.py`",
            of_run(run, "methods/baseline/mean_error"),
            of_run(run, f"methods/{CORRECTED}/mean_error"),
            of_run(run, "reference_error"),
            fits.speedup(run),
            of_run(run).get("minutes"),
        ]
        for run in ("quickstart", "py_pde")
    ]
    headings = [
        "script",
        "error: baseline",
        "error: corrected",
        "estimated error of the reference",
        "speed-up over refining",
        "minutes",
    ]
    return table(headings, rows)


def public_kdv() -> str:
    methods = {
        "baseline": "baseline",
        "tuned_filter": "tuned filter",
        CORRECTED: "corrected",
        "classical_best": "ETDRK4",
    }
    errors = [fits.error("public_kdv", method) for method in methods]
    return table([f"error: {title}" for title in methods.values()], [errors])


def checks() -> str:
    names = ("advection", "burgers", "kdv", "nls", *_FLUIDS)
    counts = [figure(f"checks/{name}") for name in names]
    rows = [
        [
            f"`{name}`",
            count["unfamiliar"],
            count["wrong"],
            " / ".join(str(count["caught"][check]) for check in _CHECKS),
            count["usual"],
            " / ".join(str(count["false_alarms"][check]) for check in _CHECKS),
        ]
        for name, count in zip(names, counts, strict=True)
    ]
    unfamiliar, wrong, usual = (
        sum(count[key] for count in counts) for key in ("unfamiliar", "wrong", "usual")
    )

    def shares(key: str, whole: int, decimals: int) -> str:
        totals = (sum(count[key][check] for count in counts) for check in _CHECKS)
        return " / ".join(f"{total / whole:.{decimals}%}" for total in totals)

    rows.append(
        [
            "all",
            unfamiliar,
            wrong,
            shares("caught", wrong, 0),
            usual,
            shares("false_alarms", usual, 1),
        ]
    )
    by_check = " / ".join(_CHECKS)
    headings = [
        "corrector",
        "unfamiliar runs",
        "wrong runs",
        f"wrong runs flagged by {by_check}",
        "usual runs",
        f"usual runs flagged by {by_check}",
    ]
    return table(headings, rows)


def training_costs() -> str:
    runs = [*_PERIODIC_TIMES, "ks", "kolmogorov", *_FLUIDS]
    runs += ["pyclaw_shallow_water", "cahn_hilliard", *_STUDIES]
    rows = [[f"`{run}`", of_run(run).get("minutes"), of_run(run).get("gigabytes")] for run in runs]
    return table(["config", "minutes on one thread", "peak memory, GB"], rows)


BLOCKS = [
    periodic_errors,
    periodic_long_runs,
    variants,
    fluid_errors,
    held_out_gains,
    textbook_gains,
    fluid_long_runs,
    fluid_warnings,
    external_solvers,
    expert_rivals,
    correlation_times,
    long_run_statistics,
    studies,
    viscosity_sweep,
    cfl_sweep,
    python_examples,
    public_kdv,
    checks,
    training_costs,
]
