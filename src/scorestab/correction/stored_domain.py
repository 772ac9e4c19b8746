"""A grid or a mesh in a corrector's file.

A grid is a few numbers in the metadata. A mesh's arrays are too long for that, so they are tensors
beside the weights.
"""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from scorestab.errors import InputError
from scorestab.grid import Domain, Grid, Mesh

_POINTS, _CELLS = "mesh.points", "mesh.cells"


def stored_domain(domain: Domain) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The metadata and the tensors that hold a domain."""
    if isinstance(domain, Grid):
        return {"grid": asdict(domain)}, {}
    assert isinstance(domain, Mesh)
    tensors = {
        _POINTS: torch.tensor(domain.points).contiguous(),
        _CELLS: torch.tensor(domain.cells, dtype=torch.int32).contiguous(),
    }
    return {"mesh": {"centring": domain.centring}}, tensors


def restored_domain(
    metadata: dict[str, Any], tensors: dict[str, Tensor]
) -> tuple[Domain, dict[str, Tensor]]:
    """The domain of a file, and its other tensors, which are the weights.

    Raises:
        KeyError: A part of the domain is missing.
        ValueError: The arrays make no mesh. The file is at fault, so this is no `InputError`.
    """
    if "mesh" not in metadata:
        return Grid(**metadata["grid"]), tensors
    weights = dict(tensors)
    points, cells = weights.pop(_POINTS).numpy(), weights.pop(_CELLS).numpy()
    try:
        return Mesh(points, cells, centring=metadata["mesh"]["centring"]), weights
    except InputError as error:
        raise ValueError(f"in its mesh: {str(error).removesuffix('.')}") from error
