"""Sharing work among the ranks of a distributed job. One process is a job of one rank."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch.distributed as dist

Item = TypeVar("Item")
Result = TypeVar("Result")


def _is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank() -> int:
    """The number of this process in its job, from 0."""
    return dist.get_rank() if _is_distributed() else 0


def world_size() -> int:
    """How many processes the job has."""
    return dist.get_world_size() if _is_distributed() else 1


def shared_map(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `work` to each item, with the items dealt out among the ranks in turn.

    Every rank must call this, and gets every result, in the order of `items`.
    """
    size = world_size()
    share = [work(item) for item in items[rank() :: size]]
    if size == 1:
        return share
    shares: list[Any] = [None] * size
    dist.all_gather_object(shares, share)
    return [shares[index % size][index // size] for index in range(len(items))]


def from_first_rank(work: Callable[[], Result]) -> Result:
    """Do `work` on rank 0 alone, and give every rank its result."""
    return shared_map(lambda _: work(), [None])[0]
