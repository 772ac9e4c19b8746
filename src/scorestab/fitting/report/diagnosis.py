"""A diagnosis in words and in a picture."""

from matplotlib.figure import Figure

from scorestab.fitting.evaluation.diagnose import DISTANCE, Diagnosis
from scorestab.fitting.report.plots import png
from scorestab.fitting.report.table import number


def statement(diagnosis: Diagnosis) -> str:
    """The terms of the stability theorem, and the perturbations for which its condition holds."""

    def where(radii: list[float]) -> str:
        if not radii:
            return "at no ε that was tried"
        count = f"{len(radii)} of {len(diagnosis.radii)}"
        return f"at {count} radii, {min(radii):.2g} ≤ ε ≤ {max(radii):.2g}"

    holds = "holds" if diagnosis.holds_at else "does not hold: it is met"
    return "\n".join(
        [
            f"contraction ρ, at its least     {number(min(diagnosis.contraction))}",
            f"basin radius (ρ < 1)            {number(diagnosis.basin_radius)}",
            f"the step's Lipschitz constant L {number(diagnosis.lipschitz)}",
            f"the step's defect d             {number(diagnosis.defect)}",
            f"a clean state is moved by       {number(diagnosis.clean_displacement)}",
            f"The condition ρ (L ε + d) ≤ ε {holds} {where(diagnosis.holds_at)}.",
            "Measured directly, a step and a correction keep the distance "
            f"{where(diagnosis.cycle_holds_at)}.",
            DISTANCE,
        ]
    )


def plot(diagnosis: Diagnosis) -> bytes:
    """A PNG of the contraction and of the theorem's condition, against the perturbation's size."""
    figure, radii = Figure(figsize=(10, 4), layout="constrained"), diagnosis.radii
    left, right = figure.subplots(1, 2)
    left.loglog(radii, diagnosis.contraction, marker=".")
    left.axhline(1, color="black", linewidth=1)
    left.set(xlabel="distance ε", ylabel="ρ", title="The correction contracts below the line")
    right.loglog(radii, diagnosis.bound, marker=".", label="the bound ρ (L ε + d)")
    right.loglog(radii, diagnosis.cycle, marker=".", label="measured")
    right.loglog(radii, radii, color="black", linewidth=1)
    right.set(xlabel="distance ε", ylabel="distance after a step and a correction")
    right.set_title("The condition holds below the line")
    right.legend()
    return png(figure)
