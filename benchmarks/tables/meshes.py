"""The tables of docs/guides/meshes.md."""

from recorder import figure

from tables.markdown import table

_COLUMNS = {
    "nodes": "nodes",
    "seconds for `Mesh`, `on` and the first `start`": "start_seconds",
    "peak GB after set-up": "start_gigabytes",
    "peak GB with `correct`": "correct_gigabytes",
    "cost of `correct` a node, over the smallest mesh's": "relative_cost",
}


def mesh_costs() -> str:
    sizes = figure("meshes/costs_2d").values()
    return table(list(_COLUMNS), [[size[key] for key in _COLUMNS.values()] for size in sizes])


BLOCKS = [mesh_costs]
