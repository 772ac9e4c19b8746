"""The tables of the examples on meshes. Each has a row for every run that has been measured."""

import recorder
from recorder import Figures, figure

from tables.markdown import NOT_MEASURED, number, table

_TITLES = {
    "plate": "scikit-fem: Cahn–Hilliard on triangles",
    "block": "scikit-fem: Cahn–Hilliard on tetrahedra",
    "heart": "FEniCSx: heart tissue on triangles",
}
_SPREAD = "mean / median / worst"


def mesh_examples() -> str:
    return _overview(*_TITLES)


def skfem_results() -> str:
    return _overview("plate", "block")


def fenicsx_results() -> str:
    return _overview("heart")


def skfem_rival() -> str:
    """For each mesh, the cheapest run with one factorisation that is as accurate as ours."""
    rows = []
    for case, run in _runs("plate", "block").items():
        ours, rivals = run["errors"]["corrected"]["mean"], run["one_factorisation"]
        accurate = [steps for steps in rivals if (rivals[steps]["mean"] or 1) <= (ours or 1)]
        steps = min(accurate, key=int) if accurate else max(rivals, key=int)
        rows.append([_TITLES[case], ours, steps, _spread(rivals[steps]), rivals[steps]["cost"]])
    headings = [
        "example",
        "corrected: mean error",
        "the rival's steps",
        f"its error: {_SPREAD}",
        "its cost over the corrected run's",
    ]
    return table(headings, rows)


def _overview(*cases: str) -> str:
    rows = [
        [
            _TITLES[case],
            run["nodes"],
            _uncorrected(run["errors"]),
            _spread(run["errors"]["corrected"]),
            f"{run['unstable']} / {number(run.get('warned'))} of {run['runs']}",
            _times(run["speedup"]),
        ]
        for case, run in _runs(*cases).items()
    ]
    headings = [
        "example",
        "nodes",
        "uncorrected: mean error",
        f"corrected: {_SPREAD}",
        "at ten times the horizon: unstable / warned of",
        "speed-up over the refined solver",
    ]
    return table(headings, rows)


def _runs(*cases: str) -> dict[str, Figures]:
    names = {case: f"mesh_examples/{case}" for case in cases}
    return {case: figure(name) for case, name in names.items() if name in recorder.names()}


def _uncorrected(errors: Figures) -> str:
    bare = number(errors["bare"]["mean"])
    if "calibrated" not in errors:
        return bare
    return f"{bare}; calibrated {number(errors['calibrated']['mean'])}"


def _spread(errors: Figures) -> str:
    """A result file has null where a run that diverged counts."""
    values = (errors[key] for key in ("mean", "median", "worst"))
    return " / ".join("∞" if value is None else number(value) for value in values)


def _times(speedup: Figures) -> str:
    if not speedup:
        return NOT_MEASURED
    return ("at least " if speedup["bound"] else "") + number(speedup["times"])


BLOCKS = [mesh_examples, skfem_results, skfem_rival, fenicsx_results]
