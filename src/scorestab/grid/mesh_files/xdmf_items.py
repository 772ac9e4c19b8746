"""Reading the arrays of an XDMF file, which lie in its own text or in other files."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from scorestab._util import files
from scorestab.errors import InputError

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_BYTE_ORDERS = {"big": ">", "little": "<"}


@dataclass(frozen=True)
class DataItem:
    """An array that an XDMF file describes.

    Attributes:
        file: The file that holds its values, or None if `text` does.
        text: The values, or the name of an HDF5 dataset. It is empty for a raw binary file.
        shape: Its shape as it is stored.
        dtype: The type of its numbers in a raw binary file.
        offset: The byte at which they begin there.
        slab: The start, the stride and the count along each axis, if only a part is meant.
    """

    file: Path | None
    text: str
    shape: tuple[int, ...]
    dtype: str = "f4"
    offset: int = 0
    slab: tuple[tuple[int, int, int], ...] = ()

    @classmethod
    def of(cls, element: Element, root: Element, folder: Path) -> Self:
        """Describe a <DataItem> of the document `root`, whose file lies in `folder`."""
        element = _referred_to(element, root)
        item_type = setting(element, "ItemType", "Type", default="uniform")
        if item_type == "hyperslab":
            selection, whole = (cls.of(child, root, folder) for child in element)
            slab = selection.read().astype(int).reshape(3, -1).T.tolist()
            return replace(whole, slab=tuple(map(tuple, slab)))
        if item_type != "uniform":
            raise InputError(f"it has a DataItem of the type '{item_type}', which is not read.")

        text, shape = (element.text or "").strip(), element.get("Dimensions", "").split()
        item = cls(None, text, tuple(map(int, shape)))
        storage = setting(element, "Format", default="xml")
        if storage == "xml":
            return item
        if storage == "hdf":
            name, _, dataset = text.rpartition(":")
            return replace(item, file=folder / name, text=dataset)
        if storage != "binary":
            raise InputError(f"it has a DataItem in the format '{storage}', which is not read.")
        number = setting(element, "NumberType", "DataType", default="float")
        size = element.get("Precision", "1" if number.endswith("char") else "4")
        dtype = _BYTE_ORDERS.get(setting(element, "Endian"), "=") + _KINDS[number] + size
        offset = int(element.get("Seek", 0))
        return replace(item, file=folder / text, text="", dtype=dtype, offset=offset)

    def read(self) -> np.ndarray:
        """Return the values. A slab has no axes of size 1."""
        index = tuple(slice(start, start + step * n, step) for start, step, n in self.slab)
        if self.file is None:
            values = np.array(self.text.split(), float).reshape(self.shape or -1)[index]
        elif self.text:
            files.require_content(self.file)
            with h5py.File(self.file, locking=False) as file:
                dataset = file[self.text]
                files.require_memory(dataset.nbytes if not index else 0, f"'{self.text}'")
                values = dataset[index]
            if not index and values.size == math.prod(self.shape):
                values = values.reshape(self.shape)
        else:
            files.require_content(self.file)
            values = np.array(np.memmap(self.file, self.dtype, "r", self.offset, self.shape)[index])
        return values.squeeze() if index else values


def setting(element: Element, *names: str, default: str = "") -> str:
    """Return, in lower case, an XML attribute for which XDMF's versions have several names."""
    return next((element.attrib[name] for name in names if name in element.attrib), default).lower()


def _referred_to(element: Element, root: Element) -> Element:
    """Return the DataItem that `element` stands for: itself, or one at a path in the document."""
    reference = element.get("Reference")
    if reference is None:
        return element
    path = (element.text or "").strip() if reference == "XML" else reference
    target = root.find("." + path.removeprefix("/Xdmf"))
    if target is None or "Reference" in target.attrib:
        raise InputError(f"it refers to '{path}', which is no DataItem with values.")
    return target
