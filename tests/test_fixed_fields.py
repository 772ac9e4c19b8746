"""Masks, and coefficients that vary in space."""

import ctypes
import pickle
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import Grid, InputError, Problem, Scheme, solve, testing
from scorestab.equations import CahnHilliard, ObstructedCahnHilliard, Unknown
from scorestab.fitting.config.parser import read_experiment
from scorestab.initial import Noise, Obstacles, RandomModes, SmoothField
from scorestab.integrators import ConvexSplitting, ForwardEuler, Function
from scorestab.networks import Architecture, build_denoiser
from scorestab.problem.setting import Setting
from scorestab.stabilizers import LocalFilter

pytestmark = pytest.mark.filterwarnings("ignore:scorestab. in sample:RuntimeWarning")
GRID = Grid([16, 12], [16, 12], boundary="wall")
PROBLEM = Problem(equation=ObstructedCahnHilliard(), grid=GRID, dt=0.02, precision="float64")
SMALL = (
    "--config conf/cahn_hilliard_obstacles.yaml --config conf/smoke.yaml --wandb off "
    "--problem.grid.points [16,12] --problem.grid.length [16,12] --data.train_points [12,12] "
    "--problem.dt 1 --data.warmup 2 --data.times [2] --data.train_until 2 --calls 400 "
    "--model.network.channels [8] --model.finetune.unroll [1,2] --model.finetune.steps 20"
)


def layout(grid=GRID, count=2, seed=0):
    fluid, mobility = Obstacles(radius=2), SmoothField(wavelength=6)
    return {
        "fluid": fluid.sample(grid, count, seed),
        "mobility": mobility.sample(grid, count, seed),
    }


def start(grid=GRID, count=2):
    return RandomModes(highest=2, amplitude=0.3, mean=0.1).sample(grid, count)


@pytest.fixture(scope="module")
def run(cli, root, tmp_path_factory):
    folder = tmp_path_factory.mktemp("obstacles") / "run"
    cli("fit", SMALL.replace("conf/", f"{root}/conf/"), "--run_dir", folder)
    return folder


@pytest.mark.parametrize("integrator", [ForwardEuler(), ConvexSplitting()])
def test_an_obstacle_is_a_wall_and_a_constant_mobility_a_diffusivity(integrator):
    fluid, u0 = torch.ones(16, 12), start()
    fluid[10:] = 0
    fixed = {"fluid": fluid, "mobility": torch.full((16, 12), 0.5)}
    masked = solve(PROBLEM, Scheme(integrator), u0, [1], fixed=fixed).u[..., :10, :]
    box = Grid([10, 12], [10, 12], boundary="wall")
    plain = replace(PROBLEM, equation=CahnHilliard(diffusivity=0.5), grid=box)
    assert torch.allclose(
        masked, solve(plain, Scheme(integrator), u0[..., :10, :], [1]).u, atol=1e-12
    )


def test_convex_splitting_is_first_order_round_obstacles():
    def end(integrator, dt):
        return solve(PROBLEM, Scheme(integrator, dt=dt), start(), [0.4], fixed=layout()).u

    true = end(ForwardEuler(), 2e-4)
    coarse, fine = ((end(ConvexSplitting(), dt) - true).norm() for dt in (0.02, 0.01))
    assert coarse / fine == pytest.approx(2, rel=0.1)


def test_the_equation_and_its_step_meet_the_checks_for_plugins():
    testing.check_equation(PROBLEM, start())
    testing.check_integrator(ForwardEuler(), PROBLEM, start())


def test_compiled_steps_take_each_samples_own_fields(compiler):
    plain, fast = (
        solve(PROBLEM, Scheme(ForwardEuler()), start(), [0.2], fixed=layout(), compile=c).u
        for c in (False, True)
    )
    assert torch.allclose(plain, fast, atol=1e-12)


def test_a_users_step_gets_the_fields_that_it_names():
    def step(u, mobility):
        return u * mobility

    problem, fixed = replace(PROBLEM, equation=Unknown(fixed=("fluid", "mobility"))), layout()
    u = solve(problem, Scheme(Function(step=step)), start(), [0.02], fixed=fixed).u[:, 0]
    assert torch.equal(u, start() * fixed["mobility"].where(fixed["fluid"] == 1, 1))


def test_the_local_filter_keeps_the_total_and_a_constant_round_obstacles():
    fixed = layout()
    scheme = Scheme(Function(step=lambda u: u), [LocalFilter(cutoff=0.6, order=2)])
    u0 = torch.cat([Noise().sample(GRID), torch.ones(1, 1, 16, 12, dtype=torch.float64)])
    u = solve(PROBLEM, scheme, u0, [0.02], fixed=fixed).u[:, 0]
    assert torch.allclose(u[1], u0[1], atol=1e-12)
    assert (u[0] - u0[0]).sum().abs() < 1e-12 < 0.2 * u0[0].norm() < (u[0] - u0[0]).norm()


@given(seed=st.integers(0, 99), kept=st.sampled_from([0.0, 1e30, np.nan, np.inf]))
def test_nothing_enters_an_obstacle_whatever_is_kept_there(run, seed, kept):
    grid = Grid([22, 18], [22, 18], boundary="wall")
    corrector, fixed = scorestab.load(run).on(grid), layout(grid, 1, seed)
    fluid, u0 = fixed["fluid"] == 1, start(grid, 1)
    plain = corrector.start(u0, fixed=fixed)(1.01 * u0)
    odd = fixed | {"mobility": fixed["mobility"].where(fluid, kept)}
    u = corrector.start(u0.where(fluid, kept), fixed=odd)((1.01 * u0).where(fluid, kept))
    assert torch.equal(u[fluid], plain[fluid])
    assert np.array_equal(u[~fluid], np.full(int((~fluid).sum()), kept), equal_nan=True)
    change = (u - 1.01 * u0)[fluid]
    assert change.sum().abs() < 1e-12 < 1e-5 < change.abs().max()


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_a_unet_sees_the_fields_and_leaves_obstacles_alone(boundary):
    grid, u = replace(GRID, boundary=boundary), start().float()
    denoiser = build_denoiser(PROBLEM.equation, grid, Architecture(channels=[4]))
    torch.nn.init.normal_(denoiser.unet.head.weight)
    fixed = layout()
    slower = fixed | {"mobility": fixed["mobility"] / 2}
    one, other = (
        denoiser.on(Setting(fixed=f).attach(PROBLEM), 1).at(0.1)(u, u) for f in (fixed, slower)
    )
    assert not one[fixed["fluid"] == 0].any()
    assert not torch.allclose(one, other)


def test_c_gives_pytorchs_answer_from_python_and_exported(cli, compiler, run):
    corrector, fixed = scorestab.load(run), {n: x.numpy() for n, x in layout().items()}
    u0 = np.where(fixed["fluid"] == 1, start(), np.nan)
    fast, plain = (corrector.start(u0, native, fixed=fixed) for native in (True, False))
    assert fast._backend.name == "C"
    first = plain(1.01 * u0)
    assert np.allclose(fast(1.01 * u0), first, atol=1e-6, equal_nan=True)
    second = plain(u0)
    assert np.allclose(pickle.loads(pickle.dumps(fast))(u0), second, atol=1e-6, equal_nan=True)

    printed = cli("export --out mix.c --corrector", run).out
    assert "fluid, mobility" in printed
    assert "16 × 12 points" in printed
    larger = "--problem.grid.points [24,26] --problem.grid.length [24,26]"
    assert "any extent" in cli("export --out wide.c", larger, "--corrector", run).out
    strict = "cc -std=c99 -O1 -Wall -Wextra -Werror -shared -fPIC mix.c -o mix.so -lm"
    subprocess.run(strict.split(), check=True)
    code, pointer = ctypes.CDLL("./mix.so"), ctypes.c_void_p
    code.mix_start.restype = code.mix_start_fixed.restype = code.mix_restore.restype = pointer
    fields, u = np.concatenate([fixed["fluid"][1], fixed["mobility"][1]]), u0[1].copy()
    assert code.mix_start(u.ctypes, None) is None
    handle = pointer(code.mix_start_fixed(u.ctypes, fields.ctypes, None, None, 0))
    u *= 1.01
    assert code.mix_correct(handle, u.ctypes) in (0, 1)
    assert np.allclose(u, first[1], atol=1e-6, equal_nan=True)
    saved = np.zeros(code.mix_saved_size(handle), np.uint8)
    code.mix_save(handle, saved.ctypes)
    again, u = pointer(code.mix_restore(saved.ctypes, ctypes.c_size_t(len(saved)))), u0[1].copy()
    code.mix_correct(again, u.ctypes)
    assert np.allclose(u, second[1], atol=1e-6, equal_nan=True)


def test_simulate_takes_fields_keeps_them_and_its_output_trains(cli, refusal, run):
    fixed, u0 = layout(count=3), start(count=3)
    u0 = u0.where(fixed["fluid"] == 1, np.nan)
    np.save("u0.npy", u0)
    for name, field in fixed.items():
        np.save(f"{name}.npy", field[:, 0])
    command = "simulate --every 1 --no_audit --corrector", run
    assert "--fixed fluid=FILE" in refusal(*command, "--initial u0.npy --until 2 --out a.h5")
    fields = "--initial u0.npy --fixed fluid=fluid.npy --fixed mobility=mobility.npy"
    cli(*command, fields, "--until 4 --out whole.h5")
    cli(*command, fields, "--until 2 --out a.h5")
    cli(*command, "--resume a.h5 --until 4 --out b.h5")
    cli(*command, "--initial a.h5 --until 4 --out c.h5")
    whole, *others = (h5py.File(f"{name}.h5")["u"][:, -1] for name in ("whole", "b", "c"))
    assert np.array_equal(np.isnan(whole), fixed["fluid"] == 0)
    for other in others:
        assert np.allclose(np.where(np.isnan(whole), np.nan, other), whole, equal_nan=True)

    files = "--data.path=whole.h5", "--data.train_points=null"
    test = read_experiment([f"--config={run / 'config.yaml'}", *files]).splits().test
    (sample,) = (
        n for n in range(3) if torch.equal(test.setting.fixed["fluid"][0], fixed["fluid"][n])
    )
    assert torch.equal(test.u[0, 0], u0[sample].nan_to_num(0))


def test_a_labelled_file_may_hold_one_layout_for_all_samples_in_its_own_order(run):
    fixed, t = layout(count=1), np.arange(3.0)
    arrays = {name: (("y", "x"), field[0, 0].T.numpy()) for name, field in fixed.items()}
    arrays["c"] = (("sample", "t", "x", "y"), start(count=3).expand(3, 3, 16, 12).numpy())
    coordinates = {"t": t, "x": np.arange(16) + 0.5, "y": np.arange(12) + 0.5}
    xarray.Dataset(arrays, coordinates).to_netcdf("run.nc", engine="scipy")
    files = "--data.path=run.nc", "--data.train_points=null", "--data.check=false"
    setting = read_experiment([f"--config={run / 'config.yaml'}", *files]).splits().test.setting
    assert all(torch.equal(setting.fixed[name], field) for name, field in fixed.items())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mobilty": np.ones((16, 12))}, "Did you mean 'mobility'"),
        ({"fluid": np.ones((12, 16))}, r"\[16, 12\] points"),
        ({"fluid": np.full((16, 12), 0.5)}, "is a mask"),
        ({"mobility": np.full((16, 12), np.nan)}, "NaN"),
    ],
)
def test_bad_fields_are_refused(run, change, message):
    with pytest.raises(InputError, match=message):
        scorestab.load(run).start(start(), fixed=layout() | change)


def test_a_coefficient_far_above_training_is_warned_of(run):
    with pytest.warns(RuntimeWarning, match="fixed field mobility is outside"):
        scorestab.load(run).start(start(), fixed=layout() | {"mobility": np.full((16, 12), 5.0)})


def test_the_report_shows_the_fields(run):
    assert "The fields that do not evolve" in Path(run, "report.html").read_text()


@given(share=st.floats(0.05, 0.5), seed=st.integers(0, 99))
def test_the_families_keep_their_bounds(share, seed):
    grid = Grid([40, 40], 40)
    assert share <= 1 - Obstacles(share=share).sample(grid, seed=seed).mean() < share + 0.07
    field = SmoothField(low=2, high=3).sample(grid, seed=seed)
    assert 2 <= field.min() < field.max() <= 3
    assert (field - field.roll(1, -1)).abs().max() < 0.4
