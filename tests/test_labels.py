"""Labelled and masked arrays, wherever a program hands one over."""

import _thread
import warnings
from dataclasses import dataclass
from threading import Event

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import Grid, InputError, Problem, Scheme, solve
from scorestab.equations import Unknown
from scorestab.grid.axis_names import name_axes
from scorestab.initial import InitialCondition
from scorestab.initial.sampling import sample_for
from scorestab.integrators import Function

pytestmark = pytest.mark.filterwarnings("error:scorestab")

GRID = Grid([8, 8], boundary="wall")
X = (np.arange(8) + 0.5) / 8
NAMES = ["depth", "momentum_x", "momentum_y"]
WATER = np.random.default_rng(0).uniform(0, 0.05, (3, 8, 8)) + np.reshape([0.5, 0, 0], (3, 1, 1))
LABELLED = xr.DataArray(
    WATER, {"channel": NAMES, "x": X, "y": X}, name="water", attrs={"run": "seven"}
)


@pytest.fixture(scope="module")
def corrector():
    return scorestab.load("shallow_water").on(GRID, dt=0.02)


@st.composite
def rearrangements(draw):
    """A function that stores the same labelled values in another way."""
    order = draw(st.permutations(["channel", "x", "y"]))
    entries = {axis: slice(None, None, draw(st.sampled_from([1, -1]))) for axis in "xy"}
    entries["channel"] = draw(st.permutations([0, 1, 2]))
    x, y = draw(st.sampled_from([("x", "y"), ("x_c", "y_c"), ("xh", "yh"), ("lon", "depth")]))
    return lambda u: u.isel(entries).transpose(..., *order).rename(x=x, y=y)


def corrected(corrector, u, **options):
    correct = corrector.start(u, **options)
    for _ in range(corrector.score.every):
        u = correct(u)
    return u


@given(rearrangements())
def test_a_correction_does_not_depend_on_how_the_state_is_stored(corrector, rearranged):
    expected = LABELLED.copy(data=corrected(corrector, WATER, native=False))
    assert abs(expected - LABELLED).max() > 1e-5
    result = corrected(corrector, rearranged(LABELLED), native=False)
    xr.testing.assert_identical(result, rearranged(expected))


def test_a_descending_state_in_c(compiler):
    x = np.arange(256) / 256
    u = xr.DataArray(np.sin(2 * np.pi * x) + np.cos(4 * np.pi * x + 1) / 3, {"x": x})
    corrector = scorestab.load("advection")
    assert corrector.start(u)._backend.name == "C"
    expected = u.copy(data=corrected(corrector, u.values))
    xr.testing.assert_identical(corrected(corrector, u[::-1]), expected[::-1])


def shifting(**equation):
    """A problem, and a scheme that tells x from y, up from down, and each channel from the rest."""

    def step(u):
        return np.roll(u, 1, -2) + np.cumsum(u, -1) + np.arange(len(u)).reshape(-1, 1, 1)

    problem = Problem(equation=Unknown(**equation), grid=GRID, dt=1, precision="float64")
    return problem, Scheme(Function(step=step))


@given(rearrangements())
def test_solve_gives_frames_with_the_labels_of_the_start(rearranged):
    setting = shifting(channels=3, channel_names=NAMES)
    expected = LABELLED.copy(data=solve(*setting, WATER, [0, 2]).u[0, 1])
    u0 = rearranged(LABELLED)
    frames = solve(*setting, u0, [0, 2]).u
    assert frames.dims == ("sample", "time", "channel", *(d for d in u0.dims if d != "channel"))
    last = frames.isel(sample=0).sel(time=2, drop=True).transpose(*u0.dims)
    xr.testing.assert_identical(last, rearranged(expected))


def test_solve_goes_on_from_its_own_frames_and_takes_a_sweep():
    setting = shifting(channels=3, channel_names=NAMES)
    sweep = LABELLED * xr.DataArray([[1, 2], [3, 4]], dims=("viscosity", "member"))
    u = sweep
    for _ in range(2):
        u = solve(*setting, u, [1]).u.isel(time=0)
    np.testing.assert_allclose(
        u.isel(viscosity=1, member=0), solve(*setting, 3 * WATER, [2]).u[0, 0]
    )


@pytest.mark.parametrize(
    ("dimensions", "expected"),
    [
        ("time y_aca x_caa", "t y x"),
        ("ocean_time eta_rho xi_rho", "t y x"),
        ("Time south_north west_east", "t y x"),
        ("time_counter deptht YC Xp1", "t z y x"),
        ("time level x", "t y x"),
        ("time grid_yt grid_xt", "t y x"),
        ("x_shift year zone x", "- - - x"),
        ("t kx", "t -"),
    ],
)
def test_what_models_call_their_axes(dimensions, expected):
    names = dimensions.split()
    named = name_axes(names, [{}] * len(names), [5] * len(names))
    assert named == {n: axis for n, axis in enumerate(expected.split()) if axis != "-"}


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (LABELLED.assign_coords(x=2 * X), "its 'x' runs from 0.125 to 1.875"),
        (LABELLED.assign_coords(y=X**2), "not in even steps of 0.125"),
        (LABELLED.rename(x="j", y="i"), "j, i, which are taken as x, y"),
        (LABELLED.expand_dims(z=2), "'z' is taken to count samples"),
    ],
)
def test_a_doubt_is_told_once(corrector, u, message):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        corrected(corrector, u, native=False)
    assert [warning.filename for warning in caught] == [__file__]


def test_another_origin_matters_only_without_shift_symmetry():
    u = LABELLED.assign_coords(x=X - 0.5)
    solve(*shifting(channels=3, symmetries=["shift_x"]), u, [1])
    with pytest.warns(RuntimeWarning, match="starts at -0.4375, and the grid at 0"):
        solve(*shifting(channels=3), u, [1])


def test_a_bare_array_after_a_transposed_start_is_doubted(corrector):
    u = LABELLED.transpose("channel", "y", "x")
    with pytest.warns(RuntimeWarning, match="has no labels"):
        corrector.start(u, native=False)(u.values)


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (LABELLED.assign_coords(channel=["hu", "hv", "depth"]), "neither in the order"),
        (LABELLED.pad(x=(0, 1)), "staggered grid"),
        (LABELLED.isel(y=0), "does not fit"),
    ],
)
def test_labels_that_cannot_fit_are_refused(corrector, u, message):
    with pytest.raises(InputError, match=message):
        corrector.start(u)


@given(rearrangements())
def test_an_initial_condition_may_be_labelled(rearranged):
    @dataclass
    class Stored(InitialCondition):
        def draw(self, grid, rng):
            return rearranged(LABELLED)

    equation = Unknown(channels=3, channel_names=NAMES)
    np.testing.assert_array_equal(sample_for(equation, Stored(), GRID, 2, 0, 0), [WATER, WATER])


FLUID = np.ones((8, 8), bool)
FLUID[1:3, 4:7] = False


def basin(u0, **fixed):
    """One step that adds the bed to the state."""
    problem = Problem(equation=Unknown(fixed=("fluid", "bed")), grid=GRID, dt=1)
    scheme = Scheme(Function(step=lambda u, bed: u + bed))
    return solve(problem, scheme, u0, [1], fixed={"fluid": FLUID, "bed": WATER[1]} | fixed).u[
        0, 0, 0
    ]


def test_fixed_fields_go_by_their_labels():
    fields = xr.Dataset({"fluid": (("x", "y"), FLUID), "bed": LABELLED[1]})
    turned = fields.transpose("y", "x").isel(y=slice(None, None, -1))
    np.testing.assert_array_equal(basin(WATER[0], **turned), basin(WATER[0]))
    with pytest.warns(RuntimeWarning, match="'bed' has no labels"):
        basin(LABELLED[0].T, fluid=turned.fluid)


def test_masked_arrays_may_hide_the_obstacles_and_nothing_else():
    u0, bed, fluid = (np.ma.masked_array(x, ~FLUID) for x in (WATER[0], WATER[1], np.ones((8, 8))))
    u = basin(u0, bed=bed, fluid=fluid)
    np.testing.assert_array_equal(u.mask, ~FLUID)
    np.testing.assert_allclose(u.compressed(), (WATER[0] + WATER[1])[FLUID], rtol=1e-6)
    with pytest.raises(InputError, match=r"masked values, such as at point \[4, 1\]"):
        basin(u0.T)
    with pytest.raises(InputError, match="'bed' holds NaN, Inf or masked values"):
        basin(u0, bed=bed.T)


@pytest.mark.parametrize("source", ["step", "factory"])
def test_solve_refuses_to_shorten_a_step_that_takes_no_dt(source):
    calls = []

    def step(u):
        calls.append(u)
        return u + 0.1

    integrator = Function(**{source: step if source == "step" else lambda grid: step}, processes=0)
    problem = Problem(grid=Grid(8), dt=0.1)
    with pytest.raises(InputError, match="no argument dt"):
        solve(problem, Scheme(integrator, dt=0.025), np.zeros(8), [1])
    assert not calls
    u = solve(problem, Scheme(integrator, dt=0.1), np.zeros(8), [1]).u
    np.testing.assert_allclose(u, 1, rtol=1e-6)
    assert len(calls) == 10


def test_a_warning_needs_no_python_caller():
    """A bare thread calls its function straight from C, as a program that embeds Python does."""
    u = np.sin(np.arange(256) * np.pi / 128)
    correct, told = scorestab.load("burgers").start(u, native=False), Event()
    for _ in range(correct._spec.interval - 1):
        correct(u)
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda *_: told.set()
        _thread.start_new_thread(correct, (6 * u,))
        assert told.wait(30)
