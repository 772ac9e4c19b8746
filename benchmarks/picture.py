"""The README's picture of FiPy: python benchmarks/picture.py [RUN]"""

import sys
from pathlib import Path

import runs
from matplotlib.figure import Figure

import scorestab
from scorestab import Scheme, solve
from scorestab._util import files
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.report.plots import png

if __name__ == "__main__":
    experiment = read_experiment([f"--config={runs.OTHER_CONFIGS['cahn_hilliard']}"])
    if not sys.argv[1:]:
        runs.results("cahn_hilliard")
    folder = sys.argv[1] if sys.argv[1:] else runs.FOLDER / "cahn_hilliard"
    first, *_, true = experiment.splits().test.u[0]
    schemes = {
        "FiPy at dt = 8": Scheme(experiment.integrator),
        "the same ten calls, corrected": scorestab.load(folder, experiment.components).scheme,
    }
    panels = {"the true solution": true}
    for name, scheme in schemes.items():
        u = solve(experiment.problem, scheme, first, [80]).u[0, 0]
        panels[f"{name}\nerror {(u - true).norm() / true.norm():.1%}"] = u
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    for ax, (title, u) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        ax.imshow(u[0].T, origin="lower", cmap="RdBu_r", vmin=-1, vmax=1)
        ax.contour(true[0].T, [0], colors="black", linewidths=0.8)
        ax.set(title=title, xticks=[], yticks=[])
    files.write(Path("docs/images/fipy.png"), png(figure))
