"""Telling the C library's allocator to keep the memory that each step frees."""

import numpy as np

# glibc learns only from blocks of up to 32 MiB.
_BLOCK_BYTES = 30 * 2**20


def keep_freed_memory() -> None:
    """Have glibc reuse the arrays that a step frees, rather than return them to the system.

    Until glibc has seen a larger block freed, it returns each step's arrays and faults their pages
    back in at the next step. This frees such a block, whose pages are never touched. Other
    allocators, and a glibc whose thresholds the host has set, are not affected.

    The effect lasts for the life of the process, as it does when any program frees a large array.
    So only a command, a fit or a long `solve` asks for it. An import never does, and neither does
    a correction in someone else's loop.
    """
    np.empty(_BLOCK_BYTES, np.uint8)
