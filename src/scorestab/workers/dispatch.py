"""Dealing out the samples of a batch to a pool, and putting their next states together again."""

from typing import Any

import numpy as np

from scorestab.workers.failures import report_failure
from scorestab.workers.pool import Pool
from scorestab.workers.program.step import Call, Levels


def finite_samples(u: np.ndarray) -> np.ndarray:
    """The indices of the samples that have not blown up. A solver may well refuse the others."""
    return np.flatnonzero(np.isfinite(u.reshape(len(u), -1)).all(1))


def advance(pool: Pool, call: Call, batched: bool) -> Levels:
    """Take one step of every sample in `call`, and return the next levels [sample, …].

    These are NaN for a sample that had blown up already, or on which the step fails. With
    `batched`, each worker gets its share of the samples in one call.
    """
    u = call.levels[0]
    next_levels = [np.full_like(u, np.nan)]
    groups = _groups(finite_samples(u), pool.size, batched)
    while groups:
        answers = pool.map([call.of(group) for group in groups])
        to_retry: list[np.ndarray] = []
        for group, answer in zip(groups, answers, strict=True):
            if answer.failure is None:
                _store(answer.value, group, next_levels)
            elif group.size > 1:  # one by one, to find which sample it was
                to_retry.extend(np.split(group, group.size))
            else:
                report_failure(answer.failure)
        groups = to_retry
    return tuple(next_levels)


def _groups(samples: np.ndarray, workers: int, batched: bool) -> list[Any]:
    """The index for each call: an array of samples if `batched`, or else one sample's number."""
    if not batched or not len(samples):
        return list(samples)
    return np.array_split(samples, min(max(workers, 1), len(samples)))


def _store(levels: Levels, group: Any, batch_levels: list[np.ndarray]) -> None:
    """Write a group's levels into those of the batch, whose history grows as the step asks."""
    for number, level in enumerate(levels):
        if number == len(batch_levels):
            batch_levels.append(np.full_like(level, np.nan, shape=batch_levels[0].shape))
        batch_levels[number][group] = level
