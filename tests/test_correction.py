"""A corrector in other people's loops: their arrays, their settings, and their restarts."""

import pickle
from contextlib import contextmanager
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import InputError, Scheme, on_field, solve
from scorestab.initial import Cosine, NLSSolitons
from scorestab.integrators import Integrator

WAVE = np.sin(np.arange(256) * np.pi / 128) + 0.3 * np.cos(np.arange(256) * np.pi / 64)


def upwind(u):
    return u - 1.5 * (u - (u.roll(1) if torch.is_tensor(u) else np.roll(u, 1)))


def loop(correct, u, steps, step=upwind):
    for _ in range(steps):
        u = correct(step(u))
    return u


def through_npz(corrector, correct):
    np.savez("saved.npz", **correct.state_dict())
    with np.load("saved.npz") as saved:
        return corrector.resume(saved)


def through_hdf5(corrector, correct):
    with h5py.File("saved.h5", "w") as file:
        file.create_group("correction").update(correct.state_dict())
        return corrector.resume(file["correction"])


@pytest.mark.parametrize(
    "restart", [through_npz, through_hdf5, lambda _, correct: pickle.loads(pickle.dumps(correct))]
)
@pytest.mark.parametrize(
    ("name", "u0", "steps"),
    [
        ("advection", WAVE, 25),
        ("kdv", Cosine().sample(scorestab.Grid(200, 2)).numpy(), 85),
        ("nls", NLSSolitons().sample(scorestab.Grid(1000, 100, -20)).numpy(), 5),
    ],
)
def test_a_restarted_run_ends_bit_for_bit_as_a_whole_one(name, u0, steps, restart):
    def step(u):
        return 1.0001 * np.roll(u, 1)

    whole = loop(scorestab.load(name).start(u0), u0, steps, step)
    correct = scorestab.load(name).start(u0)
    u = loop(correct, u0, steps // 2 + 1, step)
    u = loop(restart(scorestab.load(name), correct), u, steps - steps // 2 - 1, step)
    assert np.array_equal(u, whole)


def test_another_correctors_run_is_refused():
    corrector = scorestab.load("advection")
    saved = corrector.start(WAVE).state_dict()
    for other in (
        scorestab.load("burgers"),
        replace(corrector, score=replace(corrector.score, every=3)),
    ):
        with pytest.raises(InputError, match="another corrector"):
            other.resume(saved)
    with pytest.raises(InputError, match="lacks 'corrector'"):
        corrector.resume({})


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
def test_nothing_is_shared_with_the_caller(convert):
    corrector, u0 = scorestab.load("kdv"), Cosine().sample(scorestab.Grid(200, 2)).numpy()
    expected = loop(corrector.start(u0), u0, 80, lambda u: u)
    correct = corrector.start(u := convert(u0))
    for _ in range(80):
        new = correct(u)
        u[...] = np.nan
        for array in correct.state_dict().values():
            array[...] = 0
        u = new
    assert np.array_equal(u, expected)


def test_a_step_that_works_in_place_leaves_the_start_alone():
    class Halve(Integrator):
        def bind(self, problem, u0):
            return on_field(lambda u: u.mul_(0.5))

    problem, u0 = scorestab.Problem(grid=scorestab.Grid(4), dt=1), torch.ones(4)
    assert solve(problem, Scheme(Halve()), u0, [0, 1, 2]).u[0, :, 0, 0].tolist() == [1, 0.5, 0.25]
    assert u0.tolist() == [1] * 4


@contextmanager
def setting(read, write, value):
    before = read()
    write(value)
    try:
        yield
    finally:
        write(before)


def settings():
    backends = torch.backends
    parts = backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.conv, backends.mkldnn.matmul
    return (
        [part.fp32_precision for part in parts],
        backends.cudnn.allow_tf32,
        torch.get_float32_matmul_precision(),
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.is_autocast_enabled("cpu"),
        torch.is_grad_enabled(),
        torch.random.get_rng_state().tolist(),
    )


@pytest.mark.parametrize(
    "context",
    [
        lambda: torch.autocast("cpu", torch.bfloat16),
        torch.inference_mode,
        torch.no_grad,
        lambda: torch.device("meta"),
        lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
        lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.bfloat16),
        lambda: setting(
            torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"
        ),
    ],
)
def test_the_callers_settings_neither_reach_us_nor_change(context):
    u0 = NLSSolitons().sample(scorestab.Grid(1000, 100, -20)).numpy()

    def answers():
        corrector = scorestab.load("nls")
        return corrector.start(u0)(u0), solve(corrector.problem, corrector.scheme, u0, [1]).u

    expected = answers()
    with context():
        before = settings()
        actual = answers()
        assert settings() == before
    assert all(map(np.array_equal, actual, expected))


def test_tf32_is_off_round_the_network_in_both_directions():
    corrector, seen = scorestab.load("advection"), []

    class Watch(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if "convolution" in function.__name__:
                seen.append((function.__name__, torch.backends.cudnn.allow_tf32))
            return function(*args, **kwargs or {})

    u0 = torch.tensor(WAVE, requires_grad=True)
    with Watch():
        loop(corrector.start(u0), u0, 11).sum().backward()
        solve(corrector.problem, corrector.scheme, u0, [0.07]).u.sum().backward()
    assert set(seen) == {("convolution.default", False), ("convolution_backward.default", False)}
    assert torch.backends.cudnn.allow_tf32


def test_gradients_pass_through_the_loop_as_through_solve():
    corrector, u0 = scorestab.load("advection"), torch.tensor(WAVE, requires_grad=True)
    looped = loop(corrector.start(u0), u0, 22)
    solved = solve(corrector.problem, corrector.scheme, u0, [22 * corrector.problem.dt]).u
    from_loop, from_solve = (torch.autograd.grad(u.square().sum(), u0)[0] for u in (looped, solved))
    torch.testing.assert_close(from_loop, from_solve, atol=1e-3, rtol=0)
    assert from_loop.norm().item() == pytest.approx(2 * u0.norm().item(), rel=0.1)


@given(
    dtype=st.sampled_from(["f2", "f4", "f8", ">f8"]),
    shape=st.sampled_from([(256,), (1, 256), (3, 256), (3, 1, 256)]),
    order=st.sampled_from("CF"),
)
def test_an_array_comes_back_as_it_was(dtype, shape, order):
    u = np.array(np.broadcast_to(WAVE, shape), dtype, order=order)
    u.flags.writeable = False
    new = scorestab.load("advection").start(u)(u)
    assert (new.dtype, new.shape, np.isfortran(new)) == (u.dtype, u.shape, np.isfortran(u))
    np.testing.assert_allclose(new, u, atol=0.01)


def test_labels_come_back_and_other_objects_are_refused_by_name():
    corrector = scorestab.load("advection")
    u = xarray.DataArray(WAVE, {"x": np.arange(256)}, name="c", attrs={"units": "m"})
    expected = corrector.start(WAVE)(WAVE)
    xarray.testing.assert_identical(corrector.start(u)(u), u.copy(data=expected))
    with pytest.raises(InputError, match="is a list"):
        corrector.start(list(WAVE))(list(WAVE))
    with pytest.raises(InputError, match="is a dict"):
        corrector.start({"u": WAVE})
    with pytest.raises(InputError, match="masked values"):
        corrector.start(np.ma.masked_less(WAVE, 0))
    with pytest.raises(InputError, match="is a Dataset"):
        solve(corrector.problem, corrector.scheme, u.to_dataset(), [1])


def test_solve_gives_numpy_for_numpy_and_takes_any_times():
    corrector = scorestab.load("burgers")
    from_numpy = solve(corrector.problem, corrector.scheme, WAVE, np.linspace(0, 0.04, 3))
    from_tensor = solve(
        corrector.problem, corrector.scheme, torch.tensor(WAVE), torch.tensor(from_numpy.t)
    )
    assert all(type(part) is np.ndarray for part in from_numpy)
    assert np.array_equal(from_numpy.u, from_tensor.u.numpy())


def test_the_network_follows_the_state_to_its_device_and_stays_for_others():
    corrector = scorestab.load("advection")
    u0 = torch.tensor(WAVE).to("meta")
    assert solve(corrector.problem, corrector.scheme, u0, [0.1]).u.is_meta
    assert corrector.score.denoiser.scale.device.type == "cpu"


@pytest.mark.parametrize(
    ("what", "u0", "times"),
    [
        ("--corrector burgers", WAVE, (0.248, 0.5)),
        ("--corrector kdv", Cosine().sample(scorestab.Grid(200, 2)).numpy(), (0.025, 0.05)),
        ("--config conf/burgers.yaml --method reference", WAVE, (0.02, 0.04)),
    ],
)
def test_simulate_goes_on_from_its_own_output(cli, refusal, what, u0, times):
    np.save("u0.npy", u0)
    cut, end = times
    cli(f"simulate {what} --initial u0.npy --until {end} --every {cut} --out whole.h5")
    cli(f"simulate {what} --initial u0.npy --until {cut} --out first.h5")
    cli(f"simulate {what} --resume first.h5 --until {end} --every {cut} --out second.h5")
    with h5py.File("whole.h5") as whole, h5py.File("second.h5") as second:
        assert np.array_equal(second["t"], whole["t"][1:])
        assert np.array_equal(second["u"], whole["u"][:, 1:])
    assert "already at" in refusal(f"simulate {what} --resume first.h5 --until {cut} --out x.h5")
    other = "simulate --corrector advection --resume first.h5 --until 1 --out x.h5"
    assert "another corrector" in refusal(other)
    assert "--resume" in cli(f"simulate {what} --initial first.h5 --until {cut} --out x.h5").err
