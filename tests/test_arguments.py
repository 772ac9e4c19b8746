"""Every ordinary type of argument survives a file."""

import enum
import json
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab._util import registry
from scorestab._util.json_arguments import holds_code
from scorestab.stabilizers import Clamp


class Kind(enum.Enum):
    SOFT = "soft"


@dataclass
class Material:
    density: float


@dataclass
class Holder:
    value: Any = None
    pair: tuple[int, int] = (0, 0)
    kind: Kind | None = None
    materials: list[Material] = field(default_factory=list)


def stored(holder):
    return registry.instantiate(Holder, json.loads(json.dumps(registry.describe(holder))))


scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(allow_nan=False),
    st.complex_numbers(allow_nan=False),
    st.text(max_size=4) | st.just("__type__"),
    st.binary(max_size=4),
)


@given(
    st.recursive(
        scalars,
        lambda s: st.lists(s) | st.dictionaries(scalars, s) | st.sets(scalars),
        max_leaves=6,
    )
)
def test_plain_data(value):
    assert stored(Holder(value)).value == value


@pytest.mark.parametrize(
    "value",
    [
        np.arange(6, dtype="f4").reshape(2, 3).T,
        np.array([1j]),
        np.empty((0, 2), bool),
        torch.tensor([[0.1, 2]], dtype=torch.float64),
        torch.float16,
        Path("a/b"),
        Fraction(1, 3),
        Decimal("0.1"),
        range(1, 9, 2),
        slice(None, 3),
        {(1, 2): 3},
        Clamp(upper=2.0),
    ],
    ids=repr,
)
def test_other_types(value):
    assert repr(stored(Holder(value)).value) == repr(value)


def test_annotations_bring_back_tuples_enums_and_dataclasses():
    holder = Holder(np.float32(0.5), (1, 2), Kind.SOFT, [Material(2.0)])
    assert stored(holder) == holder


@pytest.mark.parametrize("code", [np.sin, abs, partial(max, np.ones(2)), torch.nn.ReLU()])
def test_code_is_named_and_never_loaded(code):
    assert holds_code(json.loads(json.dumps(registry.describe(Holder(code)))))


def holding_itself():
    holder = Holder()
    holder.value = [holder, holder]
    return holder


@pytest.mark.parametrize(
    "value",
    [
        np.random.default_rng(0),
        scipy.sparse.identity(3, format="csr"),
        torch.eye(2).to_sparse(),
        np.zeros(2**20 + 1),
        holding_itself(),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_a_file_cannot_hold_counts_as_the_users_code(value):
    spec = json.loads(json.dumps(registry.describe(Holder(value, pair=(1, 2)))))
    assert holds_code(spec)
    assert spec["init_args"]["pair"] == [1, 2]


OWN = """
import dataclasses, functools, numpy as np
from scorestab.equations import Advection

@dataclasses.dataclass(kw_only=True)
class Profiled(Advection):
    profile: np.ndarray = dataclasses.field(default_factory=lambda: np.linspace(1, 2, 5))

class Forgetful(Advection):
    def __init__(self, rate: float = 1.0): pass

OUT = np.empty(256)
def general(u, dt, dx, speed):
    OUT[:] = u - speed * dt / dx * (u - np.roll(u, 1))
    return OUT
step = functools.partial(general, speed=1.0)
"""


def test_a_partial_that_reuses_its_buffer_and_an_array_train_like_any_other(smoke, refusal):
    Path("own_parts.py").write_text(OWN)
    step = "--integrator Function --integrator.step own_parts.step"
    smoke("conf/paper/base/advection_box.yaml", step, "--problem.equation own_parts.Profiled")
    smoke("conf/paper/base/advection_box.yaml", folder="plain")
    with_arguments, plain = (
        json.loads(Path(run, "results.json").read_text())["methods"]["baseline"]["mean_error"]
        for run in ("run", "plain")
    )
    assert with_arguments == pytest.approx(plain, rel=1e-4)
    assert scorestab.load("run").score.every == 16
    assert "add --config run/config.yaml" in refusal("test --run_dir run --ckpt_path last")


def test_a_corrector_that_could_not_be_saved_stops_fit_at_once(smoke):
    Path("own_parts.py").write_text(OWN)
    said = smoke(
        "conf/paper/base/advection_box.yaml", "--problem.equation own_parts.Forgetful", status=2
    ).err
    assert "'rate'" in said
    assert not Path("run").exists()
