"""Opening netCDF's classic formats, which are not HDF5."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scorestab.data.reading.contents import Array, Contents, Index, as_words
from scorestab.errors import InputError

_NEWEST_VERSION = 2  # that SciPy reads


@dataclass
class _NetCDFVariable(Array):
    def _read(self, index: Index) -> np.ndarray:
        from scipy.io import netcdf_file

        with netcdf_file(self.path) as file:
            return np.array(file.variables[self.name].data[index])


def open_netcdf3(path: Path, version: int) -> Contents:
    """List a classic netCDF file, whose fourth byte is `version`."""
    from scipy.io import netcdf_file

    if version > _NEWEST_VERSION:
        raise InputError(f"{path} is netCDF's CDF-5. Convert it: nccopy -k nc4 IN OUT.")
    # A file that fails half way warns of its memory map, too.
    with warnings.catch_warnings(action="ignore"), netcdf_file(path) as file:
        contents = Contents("netCDF", {}, {"": _attributes(file)})
        for name, variable in file.variables.items():
            if variable.typecode() != "c":
                attributes, dims = _attributes(variable) | {"netcdf": True}, variable.dimensions
                contents.arrays[name] = _NetCDFVariable(
                    path, name, variable.shape, attributes, dims, scales=dims
                )
            elif name in file.dimensions:
                contents.words[name] = as_words(variable.data)
        return contents


def _attributes(item: Any) -> dict[str, Any]:
    return dict(item._attributes)  # noqa: SLF001, RUF100 (SciPy has no public listing)
