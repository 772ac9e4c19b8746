"""Steps through `torch.compile`, for runs that are long enough to pay for its start-up."""

import warnings
from typing import Any

import torch
from torch import Tensor

from scorestab.problem import State, Update


def compiled(update: Update, name: str) -> Update:
    """`update`, compiled when it is first called. Where that fails it warns, and stays as it is."""
    by_levels: dict[int, Update] = {}

    def apply(state: State) -> State:
        if (levels := len(state.history)) not in by_levels:
            try:
                by_levels[levels] = _compile(update, state)
            except Exception as error:  # no compiler, or code that cannot be traced
                cause = str(error).strip().partition("\n")[0]
                warnings.warn(f"scorestab: {name} runs uncompiled: {cause}", RuntimeWarning, 2)
                by_levels[levels] = update
        return by_levels[levels](state)

    return apply


def _compile(update: Update, example: State) -> Update:
    from torch import _inductor  # both are slow to import
    from torch.fx.experimental.proxy_tensor import make_fx

    def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
        return _tensors(update(_state(tensors)))

    # The trace runs on other values than the check, which so finds any that were baked into it.
    given = _tensors(example)
    other = [0.9 * tensor.roll(1, -1) for tensor in given]
    expected = flat(*given)  # also fills the caches, whose tensors become the graph's constants
    with warnings.catch_warnings(action="ignore"):  # the compiler's remarks on complex numbers
        # Its back end alone: the front end would rebuild what the step keeps in its caches, and
        # compile again whenever two of the state's tensors are one.
        graph: Any = _inductor.compile(make_fx(flat)(*other), [*other], {"freezing": True})
        found = graph(*given)
    for ours, theirs in zip(found, expected, strict=True):
        size = theirs.nan_to_num(0, 0, 0).abs().max().item()
        if not torch.allclose(ours, theirs, rtol=0, atol=1e-4 * size, equal_nan=True):
            raise ValueError("it does not give the same result, as when a step works in NumPy.")
    return lambda state: _state(graph(*_tensors(state)))


def _tensors(state: State) -> tuple[Tensor, ...]:
    # A graph holds for one layout in memory.
    return tuple(tensor.contiguous() for tensor in (state.u, state.previous, *state.history))


def _state(tensors: tuple[Tensor, ...]) -> State:
    u, previous, *history = tensors
    return State(u, previous, tuple(history))
