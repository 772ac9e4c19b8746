"""Any number, or list of numbers, that is a setting may come out of NumPy."""

import dataclasses
import json

import numpy as np
import pytest

import scorestab
from scorestab import Grid, InputError, Problem, Scheme
from scorestab._util import registry
from scorestab._util.fingerprint import fingerprint
from scorestab.equations import Advection, Unknown
from scorestab.integrators import Function, Upwind
from scorestab.problem.ranges import ValueRange


def from_numpy(value):
    """Numbers as NumPy's, and lists of them as arrays. Anything else is left alone."""
    if isinstance(value, bool | int | float | list | tuple) and np.size(value):
        array = np.array(value)
        return array[()] if array.dtype.kind in "bif" else value
    return value


def assert_alike(cls, **settings):
    expected = cls(**settings)
    made = cls(**{name: from_numpy(value) for name, value in settings.items()})
    assert json.dumps(registry.describe(made)) == json.dumps(registry.describe(expected))
    assert "np." not in repr(made)
    assert "array(" not in repr(made)


def with_defaults():
    for kind in ("equations", "initial_conditions", "integrators", "stabilizers"):
        for cls in (e.load() for e in registry.entries(kind) if e.package == "scorestab"):
            try:
                names = [field.name for field in dataclasses.fields(cls) if field.init]
                settings = {name: getattr(cls(), name) for name in names}
            except (TypeError, InputError):  # it has no settings, or needs some
                continue
            yield pytest.param(cls, settings, id=cls.__name__)


@pytest.mark.parametrize(
    ("cls", "settings"),
    [
        *with_defaults(),
        (Grid, {"points": 8, "length": 2.0, "origin": -1}),
        (Grid, {"points": [8, 4], "length": [2.0, 1.0], "origin": [0, 1]}),
        (Problem, {"grid": Grid(8), "dt": 0.5}),
        (Scheme, {"integrator": Upwind(), "dt": 0.5, "points": [16]}),
        (ValueRange, {"low": 1.0, "high": 2.0, "tested": [1.0, 1.5]}),
        (Unknown, {"channels": 3, "conserved": (0, 1), "vectors": ((1, 2),)}),
        (Function, {"step": abs, "processes": 2, "timeout": 5.0}),
    ],
)
def test_a_component_is_the_same_with_numpys_numbers(cls, settings):
    assert_alike(cls, **settings)


def test_a_grid_takes_them_in_its_boundary_and_when_it_is_resized():
    grid = Grid(np.float64(8), np.array(2.0), boundary={"value": np.float32([1, 2])})
    assert json.dumps(dataclasses.asdict(grid.with_points(np.array([16]))))
    assert grid.refined(np.int64(2)) == Grid(16, 2, boundary={"value": [1, 2]})
    with pytest.raises(InputError, match="whole numbers"):
        Grid(np.float64(8.5))


def test_a_corrector_moves_to_them():
    shipped, dt = scorestab.load("euler"), np.float32(0.01)
    moved = shipped.on(Grid(np.int64(32), boundary="wall"), dt, gamma=np.float32(1.4))
    plain = shipped.on(Grid(32, boundary="wall"), float(dt))
    assert fingerprint(moved.problem, moved.fallback) == fingerprint(plain.problem, plain.fallback)
    u0 = np.ones((3, 32))
    plain.resume(moved.start(u0, native=False).state_dict())


def test_the_users_own_arguments_stay_as_they_were_given():
    @dataclasses.dataclass(kw_only=True)
    class Profiled(Advection):
        profile: list[float]

    profile = np.ones(3)
    assert Profiled(profile=profile).profile is profile
    assert Function(step=abs, arguments={"profile": profile}).arguments["profile"] is profile
