"""A mesh in a few numbers, for the places that describe one without holding it."""

from dataclasses import dataclass

from scorestab.grid import Domain, Grid, Mesh


@dataclass(frozen=True, kw_only=True)
class MeshOutline:
    """What results.json, the report and `scorestab inspect` say of a mesh.

    Attributes:
        cell_kind: Such as "triangle".
        nodes: How many nodes it has.
        cells: How many cells.
        ndim: The number of dimensions of space.
        centring: "node" or "cell", where the values lie.
        spacing: The typical width of a cell.
        origin: The lowest corner of the box that holds it.
        length: The extent of that box.
    """

    cell_kind: str
    nodes: int
    cells: int
    ndim: int
    centring: str
    spacing: float
    origin: list[float]
    length: list[float]

    def __str__(self) -> str:
        place = "at the nodes" if self.centring == "node" else "in the cells"
        cells = f"{self.cell_kind}s".replace("hedrons", "hedra")
        return (
            f"a mesh of {self.nodes:,} nodes and {self.cells:,} {cells}, with values "
            f"{place} and a spacing of about {self.spacing:.3g}"
        )


def outline_of(domain: Domain) -> Grid | MeshOutline:
    """The domain as a dataclass of a few plain values, which a grid is already."""
    if isinstance(domain, Grid):
        return domain
    assert isinstance(domain, Mesh)
    return MeshOutline(
        cell_kind=domain.kind.name,
        nodes=len(domain.points),
        cells=len(domain.cells),
        ndim=domain.ndim,
        centring=domain.centring,
        spacing=domain.spacing[0],
        origin=list(domain.origin),
        length=list(domain.length),
    )
