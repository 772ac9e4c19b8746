import math

import pytest
import torch

from scorestab import Grid, Problem, metrics
from scorestab.equations import Advection
from scorestab.metrics.base import measure

PROBLEM = Problem(equation=Advection(), grid=Grid(1000), dt=0.1)
SINE = (2 * math.pi * PROBLEM.grid.coordinates()[0]).sin().expand(2, 1, -1)


@pytest.mark.parametrize(
    ("metric", "expected"),
    [
        (metrics.L1(), {"l1": 1 / math.pi}),
        (metrics.RelativeL2(), {"relative_l2": 0.5}),
        (metrics.LInfinity(), {"l_infinity": 0.5}),
        (metrics.Correlation(), {"correlation": 1}),
        (metrics.Peak(), {"peak": 1.5, "peak_error": 0.5}),
        (metrics.TotalVariation(), {"total_variation": 6}),
        (metrics.SpectrumError(), {"spectrum_error": 0.5}),
        (metrics.InvariantDrift(), {"drift_mass": 0, "drift_energy": 1.25}),
        (metrics.BlowupTime(), {"blowup_time": 0.3}),
    ],
)
def test_a_sine_that_grew_by_half_beside_one_that_blew_up(metric, expected):
    state = SINE * torch.tensor([1.5, math.nan])[:, None, None]
    context = metrics.Context(PROBLEM, SINE, state, SINE, torch.tensor([math.nan, 0.3]))
    assert measure(metric, context) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("space", [(33,), (32,), (16, 16)])
def test_the_spectrum_puts_a_wave_in_its_shell(space):
    wave = (2 * math.pi * 3 * Grid(space).coordinates()[-1]).cos().expand(1, 1, *space)
    spectrum = metrics.energy_spectrum(wave)[0]
    assert spectrum[3].item() == pytest.approx(0.5) == spectrum.sum().item()
