"""The expert's solver as a rival: on each grid and at each step, with its coefficients fitted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import recorder
from heart_cases import Case, Sample, expert, luo_rudy, scores, waves
from recorder import Figures
from scipy.optimize import least_squares

Coefficients = expert.Coefficients

# For each number of cells in a mm, the numbers of steps in a ms to try, most accurate first.
_TRIED = {
    "sheet": {4: (20, 14, 10, 7, 5), 3.5: (10, 7, 5), 3: (10, 7, 5), 2.5: (7, 4), 2: (5,), 1: (5,)},
    # Those that did well on the sheet. The slab has 32 times its cells, so it gets the fewest.
    "scars": {4: (14, 10, 7), 3.5: (10, 7, 5), 3: (7,), 2.5: (4,), 2: (5,)},
    "slab": {4: (10,), 3.5: (7,), 3: (7,), 2.5: (4,), 2: (5,)},
}
# A change of each coefficient that matters about as much as that of any other.
_SCALES = Coefficients(0.01, 2, 0.05, 0.5, 0.2, 0.2, 1, 0.1)
# With a finer grid's coefficients a wave stands still at 1 mm, which gives the fit no slope.
_MOVING_AT_1_MM = Coefficients(diffusivity=0.28, gna=30)
_FITTED_RUNS = {"sheet": 12, "scars": 12, "slab": 2}
_MOST_ITERATIONS = 10  # a fit usually ends sooner, when one gains under 1%
_SHORT_FRAMES = 4  # in 12 ms, even a poor solver's front is within a cell or two of the true one
_STABLE = 1.9  # the most that diffusion may take off a mode in a step. At 2 it would not decay
_LOST = 100.0  # mV: the most that one value's error counts in the fit, as when a trial blows up


@dataclass(frozen=True)
class Expert:
    """The C solver on one grid, at one step, with its coefficients."""

    cells_per_mm: float
    steps_per_ms: float
    coefficients: Coefficients

    def __str__(self) -> str:
        return f"{1 / self.cells_per_mm:.2g} mm, {1 / self.steps_per_ms:.2g} ms"

    def start(self, sample: Sample) -> expert.Tissue:
        """The sample's initial condition, averaged from the reference's grid to this one."""
        fluid = self._fluid(sample)
        u0, dt = waves.averaged(sample.fine, fluid.shape), 1 / self.steps_per_ms
        return expert.Tissue(u0, dt, 1 / self.cells_per_mm, self.coefficients, fluid)

    def voltages(self, tissue: expert.Tissue, frames: int, dt: float) -> Iterator[np.ndarray]:
        """Take the steps, and yield the voltage every `dt`. This alone is timed."""
        for _ in range(frames):
            tissue.advance(round(dt * self.steps_per_ms))
            yield tissue.voltage

    def run(self, sample: Sample, dt: float, frames: int | None = None) -> np.ndarray:
        """The voltage [time, 1, *space] on cells of 1 mm, by default for as long as the sample."""
        fluid, points = self._fluid(sample).astype(np.float32), sample.fluid.shape
        to_the_mean = sample.fluid / np.maximum(waves.averaged(fluid, points), 1e-9)
        voltages = self.voltages(self.start(sample), frames or len(sample.frames) - 1, dt)
        with np.errstate(all="ignore"):  # a blow-up is a result
            means = [waves.averaged(voltage * fluid, points) * to_the_mean for voltage in voltages]
        return np.array([sample.frames[0, 0], *means])[:, None]

    def _fluid(self, sample: Sample) -> np.ndarray:
        points = [round(n * self.cells_per_mm) for n in sample.fluid.shape]
        return waves.averaged(sample.fluid, points) >= 0.5


def fitted(solver: Expert, samples: list[Sample], dt: float) -> Expert:
    """Fit the coefficients for the least mean error.

    The error has several minima, so it starts from the solver's coefficients and the stand-in's.
    """
    guesses = (solver, replace(solver, coefficients=expert.STAND_IN))
    starts = [_stabilised(guess, samples[0].fluid.ndim) for guess in guesses]
    # Short runs come first, since a front that has drifted far off gives the fit no slope.
    short = [sample._replace(frames=sample.frames[:_SHORT_FRAMES]) for sample in samples]
    starts += [_descended(start, short, dt) for start in starts]

    def mean_error(trial: Expert) -> float:
        return scores([trial.run(sample, dt) for sample in samples], samples, dt)["voltage"]["mean"]

    return _descended(min(starts, key=mean_error), samples, dt)


def _stabilised(solver: Expert, ndim: int) -> Expert:
    """Give diagonal neighbours enough weight to damp the modes that zigzag along several axes."""
    rate = solver.coefficients.diffusivity * solver.cells_per_mm**2 / solver.steps_per_ms
    needed = [(4 * axes - _STABLE / rate) / (16 * math.comb(axes, 2)) for axes in (2, ndim)]
    blend = max(solver.coefficients.blend, *needed)
    return replace(solver, coefficients=solver.coefficients._replace(blend=blend))


def _descended(solver: Expert, samples: list[Sample], dt: float) -> Expert:
    """Improve the coefficients by the method of Gauss and Newton."""

    def moved(x: np.ndarray) -> Expert:
        values = solver.coefficients + (x - 1) * _SCALES
        return replace(solver, coefficients=Coefficients(*values.tolist()))

    def residuals(x: np.ndarray) -> np.ndarray:
        trial, parts = moved(x), []
        for sample in samples:
            true = sample.frames[:, :1]
            miss = np.nan_to_num(trial.run(sample, dt) - true, nan=_LOST).clip(-_LOST, _LOST)
            miss /= np.linalg.norm((true - luo_rudy.REST) * sample.fluid)
            # The sum of these squares is the run's error itself, so no one run rules the fit.
            parts.append(miss.ravel() / math.sqrt(np.linalg.norm(miss)))
        return np.concatenate(parts)

    # SciPy's differences are relative to x, which therefore starts from 1 rather than 0.
    start = np.ones(len(_SCALES))
    # The coefficients can stand in for each other, so the error has narrow valleys. One-sided
    # differences stall in those.
    best = least_squares(
        residuals, start, "3-point", diff_step=0.1, ftol=0.01, max_nfev=_MOST_ITERATIONS
    )
    return moved(best.x)


def frontier(case: Case, refit: bool = False) -> Figures:
    """The solver on each grid and step, fitted on training runs and scored on the held-out ones.

    That is done once, and then read from the result file. With `refit`, the fit goes on from there.
    """
    name = f"heart/{case.name}_expert"
    if name in recorder.names() and not refit:
        return recorder.figure(name)
    figures = {}
    for solver in _fitted_solvers(case):
        entry = vars(solver) | {"coefficients": solver.coefficients._asdict()}
        entry |= {split: _scored(solver, case, split) for split in ("validation", "test")}
        print(f"{solver}: validation error {entry['validation']['voltage']}", flush=True)
        figures[str(solver)] = entry
    command = f"python benchmarks/heart.py {case.name}{' --refit' if refit else ''}"
    recorder.record(name, figures, command=command, threads=1)
    return recorder.figure(name)


def _fitted_solvers(case: Case) -> Iterator[Expert]:
    """Fit each solver from a near one: its last fit, the sheet's, or the next more accurate."""
    training, on_finer_grid = case.training(_FITTED_RUNS[case.name]), Coefficients()
    names = [f"heart/{name}_expert" for name in (case.name, "sheet")]
    earlier = next((recorder.figure(name) for name in names if name in recorder.names()), {})
    for cells, step_counts in _TRIED[case.name].items():
        coefficients = _MOVING_AT_1_MM if cells == 1 else on_finer_grid
        for steps in step_counts:
            solver = Expert(cells, steps, coefficients)
            if str(solver) in earlier:
                start = _stabilised(from_figures(earlier[str(solver)]), training[0].fluid.ndim)
                solver = _descended(start, training, case.dt)
            else:
                solver = fitted(solver, training, case.dt)
            coefficients = solver.coefficients
            if steps == step_counts[0]:
                on_finer_grid = coefficients
            yield solver


def from_figures(figures: Figures) -> Expert:
    """The solver of one entry of the `frontier`."""
    coefficients = Coefficients(**figures["coefficients"])
    return Expert(figures["cells_per_mm"], figures["steps_per_ms"], coefficients)


def _scored(solver: Expert, case: Case, split: str) -> Figures:
    samples = case.held_out(split)
    return scores([solver.run(sample, case.dt) for sample in samples], samples, case.dt)
