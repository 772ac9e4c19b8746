"""Draw the README's picture of FiPy, alone and corrected: python benchmarks/picture.py"""

import argparse

import runs
from matplotlib.figure import Figure
from recorder import ROOT

import scorestab
from scorestab import Scheme, solve
from scorestab.fitting.report.plots import png

PICTURE = ROOT / "docs/images/fipy.png"
HORIZON = 80


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", help="a finished run of the config; by default one is trained")
    folder = parser.parse_args().run or runs.finished("cahn_hilliard")
    experiment = runs.experiment("cahn_hilliard")
    initial, *_, reference = experiment.splits().test.u[0]
    schemes = {
        "FiPy at dt = 8": Scheme(experiment.integrator),
        "the same ten calls, corrected": scorestab.load(folder, experiment.components).scheme,
    }
    panels = {"the true solution": reference}
    for title, scheme in schemes.items():
        u = solve(experiment.problem, scheme, initial, [HORIZON]).u[0, 0]
        panels[f"{title}\nerror {(u - reference).norm() / reference.norm():.1%}"] = u

    figure = Figure(figsize=(8, 3.5), layout="constrained")
    for axes, (title, u) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(u[0].T, origin="lower", cmap="RdBu_r", vmin=-1, vmax=1)
        axes.contour(reference[0].T, [0], colors="black", linewidths=0.8)
        axes.set(title=title, xticks=[], yticks=[])
    PICTURE.write_bytes(png(figure))


if __name__ == "__main__":
    main()
