"""The words for an array that does not fit its grid or mesh."""

from collections.abc import Sequence

from scorestab.grid import Domain, Grid, Mesh
from scorestab.grid.orientation import staggering_hint


def in_words(domain: Domain) -> str:
    """Name a domain by its size, as "a grid of [8, 4] points" or "a mesh of 120 nodes"."""
    return f"a grid of {list(domain.points)} points" if isinstance(domain, Grid) else str(domain)


def misfit_hint(shape: Sequence[int], domain: Domain) -> str:
    """A sentence, after a space, on why an array of that shape may not fit. Or nothing."""
    if not isinstance(domain, Mesh):
        return staggering_hint(tuple(shape[-domain.ndim :]), domain.shape)
    if not shape or shape[-1] == domain.size:
        return ""
    if domain.size in shape:
        return f" The axis of {domain.centring}s must come last."
    other, count = "node", len(domain.points)
    if domain.centring == "node":
        other, count = "cell", len(domain.cells)
    if count in shape:
        return (
            f" The mesh has {count:,} {other}s: if that is where the values lie, give the Mesh "
            f"centring='{other}'."
        )
    return ""
