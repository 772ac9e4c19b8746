"""Matching the user's trajectories, each on its own mesh, to the meshes that the solver runs on."""

from collections.abc import Sequence

import torch

from scorestab.data.reading.archive import Archive
from scorestab.errors import InputError
from scorestab.grid import Domain


def require_same_region(archive: Archive, sample: int, domain: Domain) -> None:
    """Check that a sample can be resampled to `domain`.

    Data on a uniform grid always can: it is taken to lie where the problem does.
    """
    layout = archive.layout_of(sample)
    try:
        if layout.mesh:
            layout.mesh.resample(torch.zeros(1, 1, *layout.mesh.shape), domain)
    except InputError as error:
        raise InputError(f"{layout.label} does not fit the solver's mesh. {error}") from error


def covering_domains(
    archive: Archive, samples: Sequence[int], domains: Sequence[Domain]
) -> dict[int, list[int]]:
    """Return, for each sample, the places in `domains` of those that it can be resampled to.

    The last of `domains` is the problem's own.

    Raises:
        InputError: There is none for some sample.
    """
    places: dict[int, list[int]] = {}
    for sample in samples:
        places[sample], misfit = [], None
        for place, domain in enumerate(domains):
            try:
                require_same_region(archive, sample, domain)
                places[sample].append(place)
            except InputError as error:
                misfit = error
        if not places[sample]:
            raise InputError(
                f"{misfit} To train on another region, give the solver's mesh of it in train_on "
                "(data.train_meshes)."
            )
    return places


def deal(
    samples: Sequence[int], places: dict[int, list[int]], domains: Sequence[Domain]
) -> list[list[int]]:
    """Give each sample to the domain that has the fewest so far, of those at its `places`.

    Raises:
        InputError: A domain gets no sample.
    """
    hands: list[list[int]] = [[] for _ in domains]
    for sample in samples:
        min((hands[place] for place in places[sample]), key=len).append(sample)
    for place, (hand, domain) in enumerate(zip(hands, domains, strict=True)):
        if not hand:
            raise InputError(
                f"train_on[{place}] (data.train_meshes), {domain}, gets no trajectory to train on. "
                "Add solutions in its region, or leave it out."
            )
    return hands
