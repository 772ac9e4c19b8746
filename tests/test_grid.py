import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from scorestab import Grid, InputError
from scorestab.grid import resample

sizes = st.integers(8, 70)


def wave(grid):
    return sum((2 * math.pi * (2 + n) * x + 0.3).sin() for n, x in enumerate(grid.coordinates()))


@given(old=sizes, new=sizes, ndim=st.sampled_from([1, 2]), truncate=st.booleans())
def test_resampling_is_exact_on_resolved_waves(old, new, ndim, truncate):
    u = resample(wave(Grid([old] * ndim)), [new] * ndim, truncate)
    torch.testing.assert_close(u, wave(Grid([new] * ndim)))


@given(n=sizes, more=sizes, dtype=st.sampled_from([torch.float64, torch.complex128]))
def test_refining_and_truncating_back_loses_nothing(n, more, dtype):
    u = torch.randn(2, n, dtype=dtype)
    torch.testing.assert_close(resample(resample(u, [n + more]), [n], truncate=True), u)


def test_coarsening_aliases_a_short_wave_and_truncating_drops_it():
    u = (2 * math.pi * 20 * Grid(64).coordinates()[0]).cos()
    torch.testing.assert_close(
        resample(u, [24]), (2 * math.pi * 20 * Grid(24).coordinates()[0]).cos()
    )
    assert resample(u, [24], truncate=True).abs().max() < 1e-12


@given(n=sizes, length=st.floats(0.1, 100))
def test_the_spectral_derivative_is_exact(n, length):
    grid = Grid(n, length, origin=-1)
    (x,), k = grid.coordinates(), 6 * math.pi / length
    torch.testing.assert_close(grid.derivative((k * x).sin()), k * (k * x).cos())


@pytest.mark.parametrize("arguments", [(0,), (8, -1), ([4] * 4,), ([4, 4], [1]), (2**30,)])
def test_impossible_grids_are_refused(arguments):
    with pytest.raises(InputError):
        Grid(*arguments)


@given(old=st.integers(1, 40), new=st.integers(1, 40))
def test_cell_averages_are_those_of_a_common_refinement(old, new):
    grid, u = Grid([old, 2], boundary="wall"), torch.randn(2, 1, old, 2, dtype=torch.float64)
    expected = u.repeat_interleave(new, 2).unflatten(2, (new, old)).mean(3)
    torch.testing.assert_close(grid.resample(u, [new, 2], flat=True), expected)
    torch.testing.assert_close(grid.resample(u, [new, 2]).mean(2), u.mean(2))


@given(old=sizes, new=sizes)
def test_cell_averages_of_a_line_are_exact(old, new):
    grid = Grid(old, boundary={"x-": {"gradient": -1}, "x+": {"gradient": 1}})
    (x,), (expected,) = grid.coordinates(), grid.with_points(new).coordinates()
    torch.testing.assert_close(grid.resample(x[None, None], [new])[0, 0], expected)


def test_a_grid_offers_what_any_domain_does():
    grid = Grid([4, 2], boundary="wall")
    u = torch.arange(8.0).reshape(1, 1, 4, 2).square()
    assert (grid.shape, grid.size, str(grid)) == ((4, 2), 8, "4 × 2 points")
    assert grid.weighted(u) is u
    assert grid.refined() == grid.refined(2)
    assert torch.equal(grid.resample(u, grid.refined()), grid.resample(u, [8, 4]))
    assert [d.shape[2:] for d in grid.differences(u)] == [(3, 2), (4, 1)]
    assert [d.unique().tolist() for d in grid.differences(u, 2)] == [[8.0]]
