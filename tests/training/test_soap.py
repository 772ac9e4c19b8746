"""SOAP against its formulas, and against the state that older checkpoints hold."""

from copy import deepcopy

import pytest
import torch

from scorestab.fitting.training.soap import SOAP

RATE = 0.01
SHAPES = [(4, 2, 3), (3, 3), (5,)]


def plain_step(weight, gradient, state):
    """A step for one weight, on the state of older checkpoints: the mean is not rotated."""
    g = gradient.reshape(len(gradient), -1)
    rows, columns = (torch.eye(n, dtype=g.dtype) for n in g.shape)
    if not state:
        state.update(count=0, mean=0 * g, square=0 * g, left=rows, right=columns)
        state.update(left_covariance=0 * rows, right_covariance=0 * columns)
    state["count"] = count = state["count"] + 1
    state["mean"] = 0.95 * state["mean"] + 0.05 * g
    state["left_covariance"] = 0.99 * state["left_covariance"] + 0.01 * g @ g.T
    state["right_covariance"] = 0.99 * state["right_covariance"] + 0.01 * g.T @ g
    if gradient.ndim > 1 and count % 20 == 0:
        left, right = (torch.linalg.eigh(state[f"{x}_covariance"])[1] for x in ("left", "right"))
        square = (left.T @ state["left"]) ** 2 @ state["square"] @ (state["right"].T @ right) ** 2
        state.update(left=left, right=right, square=square)
    left, right = state["left"], state["right"]
    state["square"] = 0.99 * state["square"] + 0.01 * (left.T @ g @ right) ** 2
    mean = left.T @ state["mean"] @ right / (1 - 0.95**count)
    direction = mean / (state["square"] / (1 - 0.99**count)).sqrt()
    weight -= RATE * (left @ direction @ right.T).view_as(weight)


def as_stored(state, weight):
    if weight.ndim > 1:
        return deepcopy(state)
    return {"count": state["count"], "mean": state["mean"][:, 0], "square": state["square"][:, 0]}


@pytest.mark.parametrize("older_checkpoint_at", [None, 27])
def test_it_follows_the_formulas(older_checkpoint_at):
    expected = [torch.randn(shape, dtype=torch.float64) for shape in SHAPES]
    weights, states = [w.clone().requires_grad_() for w in expected], [{} for _ in SHAPES]
    optimizer = SOAP(weights, RATE)
    for step in range(45):
        if step == older_checkpoint_at:
            stored = dict(enumerate(map(as_stored, states, weights)))
            optimizer = SOAP(weights, RATE)
            optimizer.load_state_dict(optimizer.state_dict() | {"state": stored})
        optimizer.zero_grad()
        for n, weight in enumerate(weights):
            if n != step % 7:  # so that the weights differ in their counts
                weight.grad = torch.randn_like(weight)
                plain_step(expected[n], weight.grad, states[n])
        optimizer.step()
    torch.testing.assert_close(weights, expected)
