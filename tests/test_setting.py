"""What a sample has besides its state."""

import math

import torch

from scorestab import Grid, Problem
from scorestab.equations import Unknown
from scorestab.problem.setting import (
    Setting,
    append_fixed_channels,
    split_fixed_channels,
    ungroup,
)

EQUATION = Unknown(channels=2, positive=(0,), vectors=((1,),), fixed=("fluid", "depth"))
PROBLEM = Problem(equation=EQUATION, grid=Grid(3), dt=1)
# In another order than the equation's, which decides that of the channels.
FIELDS = {"depth": torch.tensor([[[4.0, 5, 6]]]), "fluid": torch.tensor([[[1.0, 0, 1]]])}


def test_obstacles_hold_a_fluid_at_rest_until_they_are_restored():
    setting, u = Setting(fixed=FIELDS), torch.tensor([[[2, math.nan, 2], [3, math.inf, 3]]])
    prepared = setting.prepare(PROBLEM, u)
    assert prepared.tolist() == [[[2, 1, 2], [3, 0, 3]]]
    torch.testing.assert_close(setting.restore(2 * prepared, u), 2 * u, equal_nan=True)


def test_fixed_fields_come_back_from_their_channels():
    u = torch.arange(6.0).view(1, 2, 3)
    channels = append_fixed_channels(Setting(fixed=FIELDS).attach(PROBLEM), u)
    assert channels[0, 2:].tolist() == [[1, 0, 1], [4, 5, 6]]
    problem, states = split_fixed_channels(PROBLEM, channels)
    torch.testing.assert_close((states, problem.fixed), (u, FIELDS))


def test_groups_are_put_back_in_the_order_of_the_samples():
    groups = Setting(values={"speed": torch.tensor([2.0, 1, 2, 3, 1])}).groups()
    assert [group.values["speed"] for group in groups] == [2, 1, 3]
    numbers = torch.arange(5)
    assert torch.equal(ungroup([numbers[group.samples] for group in groups], groups), numbers)
