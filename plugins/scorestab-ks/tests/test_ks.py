import json
import math
import subprocess
import sys

import pytest
import torch
from scorestab_ks import EnergyRatio, Hyperviscosity, KuramotoSivashinsky, SemiImplicitEuler

from scorestab import Grid, Problem, Scheme, solve, testing
from scorestab.initial import Cosine, RandomModes
from scorestab.integrators import ETDRK4, FTCS

PROBLEM = Problem(equation=KuramotoSivashinsky(), grid=Grid(128, 64), dt=0.025, precision="float64")
U0 = RandomModes().sample(PROBLEM.grid, 3)


def test_the_components_pass_scorestabs_checks():
    testing.check_equation(PROBLEM, U0)
    testing.check_integrator(SemiImplicitEuler(), PROBLEM, U0)
    testing.check_stabilizer(Hyperviscosity(), PROBLEM, U0)
    testing.check_metric(EnergyRatio(), PROBLEM, U0)


def test_a_small_wave_grows_at_its_linear_rate():
    k, u0 = 2 * math.pi * 7 / 64, Cosine(mode=7, amplitude=1e-8).sample(PROBLEM.grid)
    u = solve(PROBLEM, Scheme(ETDRK4()), u0, [4]).u[:, 0]
    torch.testing.assert_close(u, u0 * math.exp(4 * (k**2 - k**4)), atol=1e-13, rtol=0)


@pytest.mark.parametrize(("dt", "stable"), [(0.008, True), (0.025, False)])
def test_the_baselines_stable_step(dt, stable):
    result = solve(PROBLEM, Scheme(FTCS(), dt=dt), U0, [10])
    assert result.blowup_time.isnan().tolist() == [stable] * 3


@pytest.mark.slow
def test_the_config_fits(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    for command in ("init", "fit --config conf/ks.yaml --config conf/smoke.yaml --wandb off"):
        subprocess.run(
            [sys.executable, "-m", "scorestab", *command.split()], cwd=tmp_path, check=True
        )
    results = json.loads((tmp_path / "runs/ks/0/results.json").read_text())
    methods, long_run = results["methods"], results["long_run"]
    assert long_run["compared_with"].startswith("an equally long run of ETDRK4")
    assert long_run["mean_square_ratio"] == pytest.approx(1, abs=0.1)
    assert methods["baseline"]["status"] == "diverged"
    assert methods["score_finetuned"]["status"] == methods["semi_implicit"]["status"] == "ok"
    assert methods["classical_best"]["metrics"]["energy_ratio"]["1"] == pytest.approx(1, abs=1e-3)
