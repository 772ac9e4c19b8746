import json
import math
import subprocess
import sys

import pytest
import torch
from scorestab_navier_stokes import KolmogorovFlow

import scorestab
from scorestab import Grid, Problem, Scheme, solve, testing
from scorestab.initial import RandomModes
from scorestab.integrators import ETDRK4, Midpoint
from scorestab.stabilizers import ExponentialFilter, Projection

GRID = Grid([64, 64], 2 * math.pi)
PROBLEM = Problem(equation=KolmogorovFlow(), grid=GRID, dt=0.02, precision="float64")
U0 = RandomModes(highest=2, amplitude=3).sample(GRID, 2)


def test_the_components_pass_scorestabs_checks():
    testing.check_equation(PROBLEM, U0)
    for integrator in (ETDRK4(), Midpoint()):
        testing.check_integrator(integrator, PROBLEM, U0, steps=4)
    for stabilizer in (ExponentialFilter(), Projection()):
        testing.check_stabilizer(stabilizer, PROBLEM, U0)


def test_the_velocity_has_the_given_curl_and_no_divergence():
    u, v = KolmogorovFlow().derived_fields(U0, GRID).split(1, dim=1)
    torch.testing.assert_close(GRID.derivative(v, 0) - GRID.derivative(u, 1), U0)
    assert (GRID.derivative(u, 0) + GRID.derivative(v, 1)).abs().max() < 1e-12


def test_fluid_at_rest_approaches_the_laminar_flow():
    _, y = GRID.coordinates()
    rate = 0.1 + 1e-3 * 16
    exact = -4 * (4 * y).cos() / rate * (1 - math.exp(-rate))
    u = solve(PROBLEM, Scheme(ETDRK4()), torch.zeros(64, 64), [1]).u[0, 0, 0]
    torch.testing.assert_close(u, exact.expand(64, 64))


@pytest.mark.slow
def test_the_config_fits_and_its_corrector_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    fit = "fit --config conf/kolmogorov.yaml --config conf/smoke.yaml --wandb off"
    for command in ("init", fit):
        subprocess.run(
            [sys.executable, "-m", "scorestab", *command.split()], cwd=tmp_path, check=True
        )
    run = tmp_path / "runs/kolmogorov/0"
    methods = json.loads((run / "results.json").read_text())["methods"]
    assert methods["spectral_128"]["mean_error"] < methods["baseline"]["mean_error"]
    assert "vorticity" in (run / "report.html").read_text()
    corrector = scorestab.load(run)
    assert solve(corrector.problem, corrector.scheme, U0, [0.2]).u.isfinite().all()
