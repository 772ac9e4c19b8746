import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from scorestab import Grid, Problem, Scheme, solve
from scorestab.equations import Burgers
from scorestab.fitting.config.parser import read_experiment
from scorestab.initial import RandomModes
from scorestab.integrators import ETDRK4


def save(samples=6, speed=1, scale=1, frames=25, frame_dt=0.02):
    """Advected waves on a finer grid than the solver's."""
    x, t = np.arange(96) / 96, np.arange(frames) * frame_dt
    z = 2 * np.pi * (x - speed * t[:, None]) + np.arange(samples)[:, None, None]
    with h5py.File("data.h5", "w") as file:
        file.update(u=scale * (np.sin(z) + np.cos(2 * z + 1) / 2), x=x, t=t)
    Path("c.yaml").write_text(
        "problem: {equation: Advection, grid: {points: 40}, dt: 0.01}\n"
        "integrator: Upwind\n"
        "data: {path: data.h5}\n"
        "model: {network: {channels: [4, 4]}, finetune: {interval: 3}}"
    )


def splits(*overrides):
    return read_experiment(["--config=c.yaml", *overrides]).splits()


def rows(folder):
    return json.loads(Path(folder, "results.json").read_text())["methods"]


def test_trajectories_are_split_and_resampled():
    save(samples=12)
    sets = splits()
    starts = [sets.train[0].source.read(n, [0])[0] for n in sets.train[0].samples]
    starts = torch.stack([*starts, *sets.validation.u[:, 0], *sets.test.u[:, 0]])
    assert starts.unique(dim=0).shape == (12, 1, 40)
    assert sets.train[0].alignment == (1, 2)
    torch.testing.assert_close(sets.test.u[:, 5], sets.test.u[:, 0].roll(4, -1))


def test_one_trajectory_is_split_by_time():
    save(samples=1)
    sets = splits()
    parts = [
        sets.train[0].source.read(0, range(sets.train[0].frames)),
        sets.validation.u[0],
        sets.test.u[0],
    ]
    assert torch.equal(torch.cat(parts), sets.train[0].source.read(0, range(25)))


def test_the_same_data_times_1e4_trains_as_well(smoke):
    errors = []
    for scale in (1, 1e4):
        save(scale=scale)
        smoke("c.yaml", "--model.finetune.steps 100", folder=f"run{scale}")
        errors.append(rows(f"run{scale}")["score_finetuned"]["mean_error"])
    assert errors[1] == pytest.approx(errors[0], rel=0.5)
    assert errors[0] < rows("run1")["baseline"]["mean_error"] / 2


def test_loader_workers_read_what_the_main_process_reads(smoke):
    save()
    for workers in (0, 2):
        smoke("c.yaml", f"--data.workers {workers}", folder=f"run{workers}")
    assert rows("run0")["score_finetuned"]["metrics"] == rows("run2")["score_finetuned"]["metrics"]


def test_frames_off_the_step_skip_fine_tuning_and_say_so(smoke):
    save(frame_dt=0.01 * 2**0.5, frames=12)
    assert "nothing to fine-tune on" in smoke("c.yaml").err
    assert rows("run")["score_finetuned"]["status"] == "not_applicable"
    assert rows("run")["score"]["status"] == "ok"


@pytest.mark.parametrize(
    ("speed", "cause"), [(1, None), (2, "moves 2.0 times as fast"), (-1, "backwards")]
)
def test_data_is_checked_against_the_equation(cli, refusal, speed, cause):
    save(speed=speed)
    report = json.loads(cli("inspect data.h5 --config c.yaml --json").out)
    assert report["consistent"] == (cause is None)
    if speed > 0:
        assert report["time_scale"] == pytest.approx(speed, rel=0.01)
    if cause:
        assert cause in refusal("fit --config c.yaml --wandb off")
        assert splits("--data.check=false").test


def test_a_wrong_coefficient_is_named(cli):
    save()
    problem = Problem(
        equation=Burgers(viscosity=0.03), grid=Grid(64), dt=0.002, precision="float64"
    )
    u, t, _ = solve(
        problem, Scheme(ETDRK4()), RandomModes().sample(problem.grid, 2), np.arange(9) * 0.01
    )
    np.savez("b.npz", u=u, t=t, x=np.arange(64) / 64)
    said = cli(
        "inspect b.npz --config c.yaml --problem.equation Burgers --problem.equation.viscosity 0.01"
    ).out
    assert "viscosity = 0.03" in said


def test_data_and_a_function_need_no_equation(smoke):
    save()
    Path("own_upwind.py").write_text(
        "import numpy\ndef step(u):\n    u -= 0.4 * (u - numpy.roll(u, 1))\n    return u"
    )
    function = '{"class_path":"Function","init_args":{"step":"own_upwind.step"}}'
    smoke("c.yaml", "--problem.equation Unknown --model.finetune.steps 100 --integrator", function)
    methods = rows("run")
    assert methods["score_finetuned"]["mean_error"] < methods["baseline"]["mean_error"] / 2
    assert methods["classical_best"]["status"] == "not_applicable"
