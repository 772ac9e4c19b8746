"""Equal things have one fingerprint, and any difference that could change an answer shows."""

import copy
import functools
import subprocess
import sys
import threading
from dataclasses import dataclass, field, make_dataclass, replace
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import Grid, Scheme
from scorestab._util.fingerprint import fingerprint, lasting_fingerprint, script_paused
from scorestab.data import cache
from scorestab.equations import Burgers
from scorestab.integrators import Function


class Settings:
    def __init__(self, rate):
        self.rate = rate

    def step(self, u):
        return self.rate * u


class Slotted:
    __slots__ = ("rate",)

    def __init__(self, rate):
        self.rate = rate


class Unpickled(Settings):
    def __getstate__(self):
        return {}


def defined(text, **variables):
    """The `step` that this text defines, as a notebook's cell would."""
    exec(text, variables)
    return variables["step"]


def module_with(rate):
    module = ModuleType("parameters")
    module.RATE = rate
    return module


def holding_itself(rate):
    settings = Settings(rate)
    settings.owners = [settings]
    return settings


def one_entry(rate):
    array = np.zeros(5000)  # too long for its repr to show the middle
    array[2500] = rate
    return array


HOLDING_A_RATE = {
    "array": one_entry,
    "array of objects": lambda r: np.array([Settings(r)]),
    "mask": lambda r: np.ma.masked_equal([1, 2], r),
    "tensor": lambda r: torch.full((2, 2), r, dtype=torch.bfloat16).T,
    "sparse tensor": lambda r: (r * torch.eye(2)).to_sparse(),
    "sparse matrix": lambda r: r * scipy.sparse.identity(4, format="csr"),
    "sparsity": lambda r: scipy.sparse.eye(4, k=r),
    "factorisation": lambda r: scipy.sparse.linalg.factorized(r * scipy.sparse.eye(4).tocsc()),
    "operator": lambda r: scipy.sparse.linalg.LinearOperator((2, 2), lambda u: r * u),
    "generator": np.random.default_rng,
    "object": Settings,
    "slots": Slotted,
    "left out of its pickle": Unpickled,
    "namespace": lambda r: SimpleNamespace(rate=r),
    "cycle": holding_itself,
    "closure": lambda r: lambda u: r * u,
    "default": lambda r: lambda u, rate=r: rate * u,
    "keyword default": lambda r: lambda u, *, rate=r: rate * u,
    "partial": lambda r: functools.partial(np.multiply, r),
    "method": lambda r: Settings(r).step,
    "compiled method": lambda r: np.full(2, r).dot,
    "cached function": lambda r: functools.cache(lambda u: r * u),
    "class attribute": lambda r: type("Model", (), {"rate": r})(),
    "constant": lambda r: defined(f"def step(u): return {r} * u"),
    "operation": lambda r: defined(f"def step(u): return u {'+-'[r - 1]} u"),
    "global": lambda r: defined("def step(u): return [RATE * x for x in u]", RATE=r),
    "helper's global": lambda r: defined("def k(): return R\ndef step(u): return k() * u", R=r),
    "global by text": lambda r: defined("def step(u): return globals()['R'] * u", R=r),
    "method's global": lambda r: defined("class step:\n def __call__(s, u): return R * u", R=r),
    "module's attribute": lambda r: defined("def step(u): return p.RATE * u", p=module_with(r)),
    "module passed on": lambda r: defined("def step(u): return vars(p)", p=module_with(r)),
    "grid": lambda r: Grid(8, centring=("cell", "node")[r - 1]),
    "scheme": lambda r: Scheme(Function(step=np.multiply, arguments={"by": Settings(r)})),
}


@pytest.mark.parametrize("make", HOLDING_A_RATE.values(), ids=HOLDING_A_RATE)
def test_it_sees_a_number_wherever_that_is_held(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


data = st.recursive(
    st.none() | st.booleans() | st.integers(0, 2) | st.text("1'", max_size=2),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text("1", max_size=1), inner),
    max_leaves=4,
)


@given(data, data)
def test_plain_data_are_the_same_only_if_they_read_the_same(one, other):
    assert fingerprint(one) == fingerprint(copy.deepcopy(one))
    assert (fingerprint(one) == fingerprint(other)) == (repr(one) == repr(other))


def test_what_cannot_be_seen_into_is_different_even_from_itself():
    deep = functools.reduce(lambda inner, _: [inner], range(5000), [])
    for hidden in ((n for n in range(3)), deep):
        scheme = Scheme(Function(step=abs, arguments={"hidden": hidden}))
        assert fingerprint(scheme) != fingerprint(scheme)


def test_what_changes_no_answer_changes_no_fingerprint():
    text = "def step(u):\n with lock: print(file=log)\n return u.rate"
    tools = {"lock": threading.Lock(), "log": sys.__stderr__}
    assert fingerprint(defined(text, **tools, rate=1)) == fingerprint(
        defined(f"\n# moved down\n{text}", **tools, rate=2)
    )
    assert fingerprint(Function(step=abs)) == fingerprint(Function(step=abs, processes=2))
    matrix = scipy.sparse.csr_array(([1.0, 2.0], [1, 0], [0, 2]))
    before = fingerprint(matrix)
    matrix.sort_indices()
    assert fingerprint(matrix) == before


def test_it_sees_the_environment_variables_that_the_code_names(monkeypatch):
    step = defined("import os\ndef step(u): return float(os.environ['RATE']) * u")
    before = fingerprint(step)
    monkeypatch.setenv("ANOTHER", "1")
    assert fingerprint(step) == before
    monkeypatch.setenv("RATE", "1")
    assert fingerprint(step) != before


def test_a_network_counts_by_its_weights_and_units_and_not_by_its_use():
    corrector = scorestab.load("burgers")
    denoiser, seen = corrector.score.denoiser, {fingerprint(corrector.scheme)}
    scorestab.solve(corrector.problem, corrector.scheme, np.ones(256), [0.02])
    denoiser.digest(), denoiser.eval()
    assert fingerprint(corrector.scheme) in seen
    for tensor in (denoiser.scale, next(denoiser.parameters())):
        tensor.mul_(2)
        seen.add(fingerprint(corrector.scheme))
    assert len(seen) == 3


def test_a_solver_stays_the_same_while_it_counts_its_calls_but_not_when_the_script_changes_it():
    state = {"calls": 0, "rate": 1}
    solver = Function(step=lambda u: state["rate"] * u)
    with script_paused():
        before = fingerprint(solver)
        state["calls"] += 1
        assert fingerprint(solver) == before
    assert fingerprint(solver) == before
    state["rate"] = 2
    assert fingerprint(solver) != before


def test_another_process_gets_the_same_fingerprint():
    script = (
        "from scorestab._util.fingerprint import fingerprint\n"
        "NAMES = {'a', 'b', 'c', 'd'}\n"
        "print(fingerprint(lambda u: u in {'x', 'y', 'z'} or u in NAMES))"
    )
    command = [sys.executable, "-c", script]
    assert subprocess.check_output(command) == subprocess.check_output(command)


def test_a_lasting_fingerprint_outlives_a_new_argument_with_a_default():
    @dataclass
    class Later:
        rate: float
        added: list = field(default_factory=list)

    earlier = make_dataclass("Later", ["rate"])
    earlier.__module__, earlier.__qualname__ = __name__, Later.__qualname__
    later = Later(2.0)
    assert lasting_fingerprint(earlier(2)) == lasting_fingerprint(later)
    assert lasting_fingerprint(replace(later, added=[1])) != lasting_fingerprint(later)


def test_lasting_fingerprints_never_change():
    """Saved runs hold them."""
    solver = Function(step=Settings.step, arguments={"weights": np.ones(2)})
    parts = Grid(8, boundary="wall"), Burgers(viscosity=0.5), solver
    assert lasting_fingerprint(*parts).startswith("1ee99eb5c40f9a37")


def test_a_class_that_was_made_with_no_module_has_a_cache_key():
    """SymPy makes such classes for the functions in an expression."""
    made = type("laplace", (), {"__module__": None})
    assert cache.key_for(made) == cache.key_for(made) != cache.key_for(int)
