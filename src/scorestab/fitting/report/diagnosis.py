"""A diagnosis in words and in a picture."""

from matplotlib.figure import Figure

from scorestab.fitting.evaluation.diagnose import DISTANCE, Diagnosis
from scorestab.fitting.report.plots import png
from scorestab.fitting.report.table import number


def statement(found: Diagnosis) -> str:
    def span(radii: list[float]) -> str:
        if not radii:
            return "at no ε that was tried"
        return f"at {len(radii)} of {len(found.radii)} radii, {radii[0]:.2g} ≤ ε ≤ {radii[-1]:.2g}"

    holds = "holds" if found.holds_at else "does not hold: it is met"
    return "\n".join(
        [
            f"contraction ρ, at its least     {number(min(found.contraction))}",
            f"basin radius (ρ < 1)            {number(found.basin_radius)}",
            f"the step's Lipschitz constant L {number(found.lipschitz)}",
            f"the step's defect d             {number(found.defect)}",
            f"a clean state is moved by       {number(found.clean_displacement)}",
            f"The condition ρ (L ε + d) ≤ ε {holds} {span(found.holds_at)}.",
            "Measured directly, a step and a correction keep the distance "
            f"{span(found.cycle_holds_at)}.",
            DISTANCE,
        ]
    )


def plot(found: Diagnosis) -> bytes:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(found.radii, found.contraction, marker=".")
    left.axhline(1, color="black", linewidth=1)
    left.set(xlabel="distance ε", ylabel="ρ", title="The correction contracts below the line")
    right.loglog(found.radii, found.bound, marker=".", label="the bound ρ (L ε + d)")
    right.loglog(found.radii, found.cycle, marker=".", label="measured")
    right.loglog(found.radii, found.radii, color="black", linewidth=1)
    right.set(xlabel="distance ε", ylabel="distance after a step and a correction")
    right.set_title("The condition holds below the line")
    right.legend()
    return png(figure)
