"""Which container a file is."""

import zipfile
from pathlib import Path

import h5py

from scorestab._util import files
from scorestab.data.reading import datasets, numpy_files, torch_files
from scorestab.data.reading.contents import Contents, reading
from scorestab.data.reading.hdf5 import open_hdf5
from scorestab.data.reading.tables import open_table
from scorestab.errors import InputError

BINARY_SUFFIXES = (".h5", ".hdf5", ".hdf", ".mat", ".npy", ".npz", ".nc", ".nc4", ".cdf", ".pt")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def open_file(path: Path, decimal: str | None = None) -> Contents:
    """By a reader that is registered for its suffix, or else by its content."""
    if not path.is_dir():
        files.require_content(path)
    if reader := datasets.reader_for(path):
        return datasets.open_dataset(path, reader)
    files.require_content(path)
    with path.open("rb") as file:
        start = file.read(128)
    with reading(path):
        if start.startswith(b"\x93NUMPY"):
            return numpy_files.open_npy(path)
        if start.startswith(b"PK\x03") or start.startswith(b"PK\x05"):
            with zipfile.ZipFile(path) as archive:
                of_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
            return torch_files.open_torch(path) if of_torch else numpy_files.open_npz(path)
        if start.startswith(b"\x80"):
            return torch_files.open_torch(path)
        if start.startswith(b"CDF") and start[3:4] in b"\x01\x02\x05":
            return torch_files.open_netcdf3(path, start[3])
        if start.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
            return open_hdf5(path, matlab=start.startswith(b"MATLAB"))
        if start.startswith(b"MATLAB 5") or start[124:128] in (b"\0\x01IM", b"\x01\0MI"):
            return numpy_files.open_mat(path)
        if contents := open_table(path, decimal):
            return contents
    raise InputError(
        f"{path} is not an HDF5, netCDF, MAT, NumPy or PyTorch file, nor a text table with numbers "
        "in every column, and no installed package registers a reader for its suffix."
    )
