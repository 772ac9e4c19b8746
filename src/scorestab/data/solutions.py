"""The reference solver's runs, in cached chunks that the ranks share."""

import math
from functools import partial

import torch
from torch import Tensor

from scorestab._util.fingerprint import fingerprint
from scorestab._util.parallel import shared_map, world_size
from scorestab._util.progress import Progress
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.data import cache
from scorestab.data.scheme_response import probe
from scorestab.data.splits import Truth
from scorestab.grid import in_double
from scorestab.problem import Problem
from scorestab.problem.ranges import Values
from scorestab.problem.setting import NOTHING, Given, merged

_CHUNK_POINTS = 2**16  # fits the processor's cache, and is little to lose when interrupted
_UPDATES_IN_A_CALL = 30  # of finite volumes
_WORTH_COMPILING, _SAMPLES_FOR_THREADS = 1e8, 4


def updates(problem: Problem, scheme: Scheme, steps: list[int]) -> float:
    """Roughly, the work for one sample, in steps of one point."""
    own, count = scheme.own_grid(problem), steps[-1] * problem.dt / scheme.own_dt(problem, steps)
    if scheme.integrator.takes_own_steps:
        count *= _UPDATES_IN_A_CALL * own.points[0] / problem.grid.points[0]
    return count * math.prod(own.points)


@torch.no_grad()
def solutions(
    problem: Problem,
    scheme: Scheme,
    device: torch.device,
    u0: Tensor,
    steps: list[int],
    label: str,
    given: Given = NOTHING,
) -> Tensor:
    """[sample, frame, channel, *space], solved in float64 and in cached chunks. NaN once lost."""
    chunk_size = max(_CHUNK_POINTS // math.prod(scheme.own_grid(problem).points), 1)
    compiler = None
    together = len(u0) / len(given.groups())
    if scheme.integrator._pure and updates(problem, scheme, steps) * together > _WORTH_COMPILING:
        compiler, chunk_size = Compiler(quiet=True), max(chunk_size, _SAMPLES_FOR_THREADS)
    chunks = []
    for index, values in given.groups():
        samples = torch.arange(len(u0))[index]
        chunks += [
            (x.tolist(), values) for x in samples.tensor_split(math.ceil(len(samples) / chunk_size))
        ]
    recipe = cache.fingerprint(problem, scheme, steps)

    def solve_chunk(chunk: Tensor, theirs: Given) -> Tensor:
        frames = []
        for frame in rollout(problem, scheme, in_double(chunk.to(device)), steps, compiler, theirs):
            frames.append(frame.u.to("cpu", problem.dtype))
            progress.advance()
        return torch.stack(frames, dim=1)

    def cached_chunk(job: tuple[list[int], Values]) -> Tensor:
        samples, _ = job
        chunk, theirs = u0[samples], given[samples]

        def behaviour(u: Tensor) -> Tensor:
            u = torch.cat([chunk[:, None], u], 1) if steps[0] else u
            frames = Truth(in_double(u.to(device)), sorted({0, *steps}), theirs)
            return probe(problem, scheme, frames)

        key = recipe and fingerprint(recipe, chunk, theirs)
        return cache.cached(key, partial(solve_chunk, chunk, theirs), behaviour)

    with Progress(label, math.ceil(len(chunks) / world_size()) * len(steps)) as progress:
        return merged(shared_map(cached_chunk, chunks), chunks)
