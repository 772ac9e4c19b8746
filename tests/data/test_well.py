"""The Well's format, on small files that follow its specification."""

import h5py
import numpy as np
import pytest

from scorestab import Grid, InputError, Problem
from scorestab.data.reading import checks
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading
from scorestab.equations import Euler, Unknown
from scorestab.problem import with_values

X = (np.arange(8) + 0.5) / 8
ONES = np.ones((2, 3, 8, 8))
COOLING = ONES * (1 - X)  # from 1 at y = 0 to 0 at y = 1


def well(scalar_fields, values=None, of_fields=(), dimensions="xy"):
    """An open file that is periodic in its first dimension, and has walls in its second."""
    file = h5py.File("w.h5", "w")
    file.update({"dimensions/time": np.arange(3.0)} | {f"dimensions/{d}": X for d in dimensions})
    file["dimensions"].attrs["spatial_dims"] = list(dimensions)
    file.update({f"t0_fields/{name}": field for name, field in scalar_fields.items()})
    file["t0_fields"].attrs["field_names"] = list(scalar_fields)
    for name, kind in zip(dimensions, ("PERIODIC", "WALL"), strict=True):
        side = file.create_group(f"boundary_conditions/{name}")
        side.attrs.update(bc_type=kind, associated_dims=[name], associated_fields=list(of_fields))
        side["mask"] = np.arange(8) % 7 == 0
    if values:
        side["values"] = values
    return file


def opened(equation=None, boundary="wall", **values):
    grid = Grid([8, 8], boundary={"y": boundary} if isinstance(boundary, str) else boundary)
    problem = with_values(Problem(equation=equation or Unknown(), grid=grid, dt=1), values)
    return Archive("w.h5", Reading(), problem), problem


def test_channels_are_in_the_order_of_field_names_or_of_the_equation():
    with well({"energy": 4 * ONES, "density": ONES}) as file:
        file["t1_fields/momentum"] = ONES[..., None] * [2, 3]
    assert opened()[0].read(0, [0])[0, :, 0, 0].tolist() == [4, 1, 2, 3]
    assert opened(Euler())[0].read(0, [0])[0, :, 0, 0].tolist() == [1, 2, 3, 4]


def test_y_may_be_the_first_dimension():
    with well({"c": COOLING}, dimensions="yx") as file:
        file["t1_fields/flow"] = ONES[..., None] * [2, 3]
    archive = Archive("w.h5", Reading())
    u = archive.read(0, [0])[0]
    np.testing.assert_array_equal(u[0], COOLING[0, 0].T)
    assert u[archive.vectors[0], 0, 0].tolist() == [3, 2]
    assert archive.periodic == (False, True)


def test_a_walls_values_are_its_boundary():
    well({"c": COOLING}, [1.0, 0.0]).close()
    boundary = opened()[0].layout.boundary
    assert (boundary["y-"], boundary["y+"]) == ({"value": [1]}, {"value": [0]})
    assert not checks.scan(*opened(boundary=boundary)).contradictions
    for wrong in ("wall", {"y": {"value": 0}}):
        assert "has the boundaries" in checks.scan(*opened(boundary=wrong)).contradictions[0]


def test_values_of_one_field_among_several_are_told():
    well({"c": COOLING, "d": ONES}, [1.0, 0.0], ["c"]).close()
    archive, _ = opened()
    assert archive.layout.boundary["y-"] == "wall"
    assert "boundary values at y- are not one number for each channel" in archive.warnings[0]


def test_the_data_is_checked_against_a_stated_wall():
    well({"c": COOLING}).close()
    assert "slope at the wall" in checks.scan(*opened()).contradictions[0]


def test_each_sample_has_its_own_scalars_and_fixed_fields():
    with well({"c": ONES, "bed": COOLING[:, 0] * [[[1]], [[2]]]}) as file:
        file["t0_fields/bed"].attrs["time_varying"] = False
        file["t1_fields/flow"] = ONES[..., None] * [2, 3]
        file.attrs["rate"], file["scalars/rate"] = 0.1, [0.1, 0.2]
        file["scalars/rate"].attrs.update(sample_varying=True, time_varying=False)
        file["scalars/heat"] = [1.0, 2.0, 3.0]
        file["scalars/heat"].attrs.update(sample_varying=False, time_varying=True)
    archive, _ = opened(Unknown(fixed=("bed",)), rate=0.1)
    assert ([archive.value(n, "rate") for n in (0, 1)], archive.warnings) == ([0.1, 0.2], [])
    np.testing.assert_array_equal(archive.fixed(1, "bed")[0, 0], 2 * COOLING[0, 0])
    with pytest.raises(InputError, match="one for each of 2 sample"):
        archive.value(0, "heat")
    assert "its samples differ in 'rate'" in opened()[0].warnings[0]


def test_a_sphere_is_told_and_other_axes_are_refused():
    with well({"h": ONES}, dimensions=("phi", "theta")) as file:
        file.attrs["grid_type"] = "spherical"
    assert "grid_type is spherical" in opened()[0].warnings[0]
    with pytest.raises(InputError, match="Leave --axes"):
        Archive("w.h5", Reading(axes="sample,t,y,x"))
