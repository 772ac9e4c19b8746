"""Describing a data file on a mesh in XDMF, so that ParaView opens it."""

from collections.abc import Iterator, Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py
import numpy as np

from scorestab.grid import Mesh
from scorestab.grid.axis_names import SPACE

VIEWS = "xdmf/"
"""The group of the datasets that only the XDMF file reads."""
DATA_FILE_NOTE = "scorestab_data"
"""The name of the <Information> that gives the data file's name."""


def describe(file: h5py.File, name: str, mesh: Mesh, fixed: Sequence[str]) -> bytes:
    """Add to a finished data file what XDMF needs of it, and return the XDMF file's content.

    Args:
        file: Has the frames.
        name: The name that it will have, in the folder of the XDMF file.
        mesh: The mesh that they lie on.
        fixed: The names of its fixed fields.
    """
    in_3d = np.pad(mesh.points, [(0, 0), (0, len(SPACE) - mesh.ndim)])
    points = file.create_dataset(VIEWS + "points", data=in_3d)
    cells = file.create_dataset(VIEWS + "cells", data=mesh.vtk_cells)
    topology = Element(
        "Topology",
        TopologyType="Polyline" if mesh.ndim == 1 else mesh.kind.name.title(),
        NumberOfElements=str(len(cells)),
        NodesPerElement=str(cells.shape[1]),
    )
    topology.append(_data_item(cells, name))
    geometry = Element("Geometry", GeometryType="XYZ")
    geometry.append(_data_item(points, name))

    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    SubElement(domain, "Information", Name=DATA_FILE_NOTE, Value=name)
    series = SubElement(
        domain, "Grid", Name="run", GridType="Collection", CollectionType="Temporal"
    )
    fixed_fields = [
        attribute
        for field in fixed
        for attribute in _attributes(file[field], (), label=field, file_name=name)
    ]
    channels = list(file["channel"].asstr())
    for frame, time in enumerate(file["t"][:].tolist()):
        grid = SubElement(series, "Grid", Name="run", GridType="Uniform")
        SubElement(grid, "Time", Value=f"{time:.15g}")
        grid.extend([topology, geometry, *fixed_fields])
        for channel, label in enumerate(channels):
            grid.extend(list(_attributes(file["u"], (frame, channel), label, name)))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _attributes(
    dataset: h5py.Dataset, index: tuple[int, ...], label: str, file_name: str
) -> Iterator[Element]:
    """Yield a scalar field for each sample of `dataset[:, *index]`, or two if it is complex."""
    centre = dataset.file.attrs["centring"].title()
    for sample in range(len(dataset)):
        of_sample = f"_sample_{sample}" if len(dataset) > 1 else ""
        for ending, view in _views(dataset, (sample, *index)).items():
            name = label + ending + of_sample
            attribute = Element("Attribute", Name=name, AttributeType="Scalar", Center=centre)
            attribute.append(_data_item(view, file_name))
            yield attribute


def _views(dataset: h5py.Dataset, index: tuple[int, ...]) -> dict[str, h5py.Dataset]:
    """Give `dataset[index]` a real dataset of its own, or two, by the ending of each one's label.

    Not every reader takes XDMF's own slices. A virtual dataset is a slice that HDF5 itself takes,
    and it stores nothing twice. It cannot split a complex number, whose parts are therefore copied.
    """
    file, name = dataset.file, VIEWS + "_".join(map(str, [dataset.name[1:], *index]))
    if dataset.dtype.kind == "c":
        parts = {"_real": dataset[index].real, "_imag": dataset[index].imag}
        return {end: file.create_dataset(name + end, data=part) for end, part in parts.items()}
    layout = h5py.VirtualLayout(dataset.shape[-1:], dataset.dtype)
    layout[:] = h5py.VirtualSource(".", dataset.name, dataset.shape, dataset.dtype)[index]
    return {"": file.create_virtual_dataset(name, layout)}


def _data_item(dataset: h5py.Dataset, file_name: str) -> Element:
    item = Element(
        "DataItem",
        Format="HDF",
        DataType="Float" if dataset.dtype.kind == "f" else "Int",
        Precision=str(dataset.dtype.itemsize),
        Dimensions=" ".join(map(str, dataset.shape)),
    )
    item.text = f"{file_name}:{dataset.name}"
    return item
