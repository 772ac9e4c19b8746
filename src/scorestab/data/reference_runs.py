"""The reference solver's runs, in cached chunks that the ranks share.

The chunks are the same on every device, so that each can use what another has stored. A CPU solves
one chunk at a time, or one for each worker of a user's step, and a GPU a batch of many.
"""

import math
from contextlib import nullcontext
from functools import partial
from itertools import chain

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
from scorestab.data.scheme_response import affordable_frames, scheme_response
from scorestab.data.splits import ReferenceSolutions
from scorestab.grid import in_double
from scorestab.integrators.function import worker_count
from scorestab.problem import Problem
from scorestab.problem.setting import DEFAULT_SETTING, Group, Setting, ungroup

_CHUNK_POINTS = 2**16  # fits the processor's cache, and is little to lose when interrupted
_SAMPLES_FOR_THREADS = 4  # compiled code shares the samples of a chunk among its threads
# With this many, a kernel should outlast its own launch, and a step take well under a gigabyte. It
# is an estimate from the bandwidth of a GPU's memory.
_VALUES_ON_A_GPU = 2**21


@torch.no_grad()
def solve_in_chunks(
    problem: Problem,
    scheme: Scheme,
    device: torch.device,
    u0: Tensor,
    steps: list[int],
    label: str | None,
    setting: Setting = DEFAULT_SETTING,
) -> Tensor:
    """Solve from `u0` in float64, taking each chunk of samples from the cache if it is there.

    `label` names the work on a progress bar. With None there is no bar.

    Returns:
        [sample, frame, channel, *space] at `steps`, on the CPU and in the problem's precision.
        A sample is NaN once it has blown up.
    """
    groups, points = setting.groups(), scheme.own_grid(problem).size
    chunk_size, compiler = max(_CHUNK_POINTS // points, 1), None
    # Each group's values are constants of its compiled code, so each group must repay it alone.
    if worth_compiling_run(problem, scheme, steps, len(u0) / len(groups)):
        compiler, chunk_size = Compiler(quiet=True), max(chunk_size, _SAMPLES_FOR_THREADS)
    chunk_values = chunk_size * points * u0.shape[1]
    chunks_at_once = 1 if device.type == "cpu" else max(_VALUES_ON_A_GPU // chunk_values, 1)
    chunks_at_once = max(chunks_at_once, worker_count(scheme.integrator, problem))
    batches = [
        batch
        for group in groups
        for batch in _batches(_chunks(group, len(u0), chunk_size), chunks_at_once)
    ]
    scheme_key = cache.key_for(problem, scheme, steps)
    probed_frames = affordable_frames(problem, scheme, steps)

    def solve(samples: list[int]) -> Tensor:
        initial, frames = in_double(u0[samples].to(device)), []
        for frame in rollout(problem, scheme, initial, steps, compiler, setting[samples]):
            frames.append(frame.u.to("cpu", problem.dtype))
            if progress:
                progress.advance()
        return torch.stack(frames, dim=1)

    def response(samples: list[int], u: Tensor) -> Tensor:
        if steps[0]:
            u = torch.cat([u0[samples, None].cpu(), u], 1)
        solutions = ReferenceSolutions(in_double(u), sorted({0, *steps}), setting[samples])
        return scheme_response(problem, scheme, solutions, probed_frames)

    def cache_entry(samples: list[int]) -> cache.Entry:
        key = fingerprint(scheme_key, u0[samples], setting[samples]) if scheme_key else None
        return cache.Entry(key, partial(response, samples))

    def solve_or_recall(batch: list[Group]) -> list[Tensor]:
        entries = [cache_entry(chunk.samples) for chunk in batch]
        known = {n: u for n, entry in enumerate(entries) if (u := entry.recall()) is not None}
        missing = {n: chunk.samples for n, chunk in enumerate(batch) if n not in known}
        if missing:
            solved = solve(list(chain(*missing.values())))
            for n, u in zip(missing, solved.split(list(map(len, missing.values()))), strict=True):
                entries[n].store(u)
                known[n] = u
        return [known[n] for n in range(len(batch))]

    frame_count = math.ceil(len(batches) / world_size()) * len(steps)
    with Progress(label, frame_count) if label else nullcontext() as progress:
        return ungroup(list(chain(*shared_map(solve_or_recall, batches))), list(chain(*batches)))


def _chunks(group: Group, sample_count: int, size: int) -> list[Group]:
    """Split a group into nearly equal parts of at most `size` samples."""
    samples = torch.arange(sample_count)[group.samples]
    parts = samples.tensor_split(math.ceil(len(samples) / size))
    return [Group(part.tolist(), group.values) for part in parts]


def _batches(chunks: list[Group], most: int) -> list[list[Group]]:
    """Gather chunks into batches of at most that many, and fewer if a rank would have none."""
    size = min(most, math.ceil(len(chunks) / world_size()))
    return [chunks[first : first + size] for first in range(0, len(chunks), size)]
