"""The reference solver's runs, in cached chunks that the ranks share."""

import math
from functools import partial

import torch
from torch import Tensor

from scorestab._util.fingerprint import fingerprint
from scorestab._util.parallel import shared_map, world_size
from scorestab._util.progress import Progress
from scorestab.core.compiled_steps import Compiler
from scorestab.core.cost import worth_compiling_run
from scorestab.core.rollout import rollout
from scorestab.core.scheme import Scheme
from scorestab.data import cache
from scorestab.data.scheme_response import scheme_response
from scorestab.data.splits import ReferenceSolutions
from scorestab.grid import in_double
from scorestab.problem import Problem
from scorestab.problem.setting import DEFAULT_SETTING, Group, Setting, ungroup

_CHUNK_POINTS = 2**16  # fits the processor's cache, and is little to lose when interrupted
_SAMPLES_FOR_THREADS = 4  # compiled code shares the samples of a chunk among its threads


@torch.no_grad()
def solve_in_chunks(
    problem: Problem,
    scheme: Scheme,
    device: torch.device,
    u0: Tensor,
    steps: list[int],
    label: str,
    setting: Setting = DEFAULT_SETTING,
) -> Tensor:
    """Solve from `u0` in float64, taking each chunk of samples from the cache if it is there.

    Returns:
        [sample, frame, channel, *space] at `steps`, on the CPU and in the problem's precision.
        A sample is NaN once it has blown up.
    """
    groups = setting.groups()
    chunk_size = max(_CHUNK_POINTS // math.prod(scheme.own_grid(problem).points), 1)
    compiler = None
    # Each group's values are constants of its compiled code, so each group must repay it alone.
    if worth_compiling_run(problem, scheme, steps, len(u0) / len(groups)):
        compiler, chunk_size = Compiler(quiet=True), max(chunk_size, _SAMPLES_FOR_THREADS)
    chunks = _chunks(groups, len(u0), chunk_size)
    scheme_key = cache.key_for(problem, scheme, steps)

    def solve(chunk: Group) -> Tensor:
        initial, frames = in_double(u0[chunk.samples].to(device)), []
        for frame in rollout(problem, scheme, initial, steps, compiler, setting[chunk.samples]):
            frames.append(frame.u.to("cpu", problem.dtype))
            progress.advance()
        return torch.stack(frames, dim=1)

    def response(chunk: Group, u: Tensor) -> Tensor:
        if steps[0]:
            u = torch.cat([u0[chunk.samples, None], u], 1)
        u, from_zero = in_double(u.to(device)), sorted({0, *steps})
        solutions = ReferenceSolutions(u, from_zero, setting[chunk.samples])
        return scheme_response(problem, scheme, solutions)

    def solve_or_recall(chunk: Group) -> Tensor:
        key = None
        if scheme_key:
            key = fingerprint(scheme_key, u0[chunk.samples], setting[chunk.samples])
        return cache.cached(key, partial(solve, chunk), partial(response, chunk))

    with Progress(label, math.ceil(len(chunks) / world_size()) * len(steps)) as progress:
        return ungroup(shared_map(solve_or_recall, chunks), chunks)


def _chunks(groups: list[Group], sample_count: int, size: int) -> list[Group]:
    """Split each group into nearly equal parts of at most `size` samples."""
    chunks = []
    for group in groups:
        samples = torch.arange(sample_count)[group.samples]
        for part in samples.tensor_split(math.ceil(len(samples) / size)):
            chunks.append(Group(part.tolist(), group.values))
    return chunks
