"""Telling which kind of container a file is, and opening it."""

import zipfile
from pathlib import Path

import h5py

from scorestab._util import files
from scorestab.data.reading import datasets
from scorestab.data.reading.contents import Contents, reporting_damage
from scorestab.data.reading.hdf5 import open_hdf5
from scorestab.data.reading.mesh_files import is_mesh_file, open_mesh_file
from scorestab.data.reading.netcdf3 import open_netcdf3
from scorestab.data.reading.numpy_files import open_mat, open_npy, open_npz
from scorestab.data.reading.tables import open_table
from scorestab.data.reading.torch_files import open_torch
from scorestab.data.writer import data_file_of
from scorestab.errors import InputError
from scorestab.grid.mesh_files.opening import XDMF_SUFFIXES

BINARY_SUFFIXES = (".h5", ".hdf5", ".hdf", ".mat", ".npy", ".npz", ".nc", ".nc4", ".cdf", ".pt")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

_HEADER_BYTES = 128  # the longest header that tells a format is MATLAB's
_ZIP = (b"PK\x03", b"PK\x05")  # with members, and empty
_PICKLE = b"\x80"  # which is what torch.save wrote before it wrote zip files
_MAT_VERSION_MARKS = (b"\0\x01IM", b"\x01\0MI")  # end the header, in either byte order


def open_file(path: Path, decimal: str | None = None) -> Contents:
    """Open a data file by the reader that is registered for its suffix, or else by its content.

    Mesh files are known by their suffixes.

    Args:
        path: A file, or a folder that is one store, as Zarr's are.
        decimal: The decimal mark, if the file is a text table and the user has given it.

    Raises:
        InputError: The file is empty, damaged or of no known kind.
    """
    if not path.is_dir():
        files.require_content(path)
    path = data_file_of(path)
    reader = datasets.reader_for(path)
    if reader in (None, "vtk") and path.is_file() and is_mesh_file(path) and not _is_ours(path):
        return open_mesh_file(path)
    if reader:
        return datasets.open_dataset(path, reader)
    files.require_content(path)  # this time a folder is refused too
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    with reporting_damage(path):
        contents = _open_binary(path, header) or open_table(path, decimal)
    if contents is None:
        raise InputError(
            f"{path} is not an HDF5, netCDF, MAT, NumPy or PyTorch file, nor a text table with "
            "numbers in every column. Its suffix is that of no mesh file with fields, and no "
            "installed package registers a reader for it."
        )
    return contents


def _is_ours(path: Path) -> bool:
    """Whether a file with XDMF's suffix is HDF5, as `simulate` writes under any name on a grid."""
    return path.suffix.lower() in XDMF_SUFFIXES and h5py.is_hdf5(path)


def _open_binary(path: Path, header: bytes) -> Contents | None:
    """Open a file whose first bytes are those of a known binary format."""
    if header.startswith(b"\x93NUMPY"):
        return open_npy(path)
    if header.startswith(_ZIP):
        with zipfile.ZipFile(path) as archive:
            is_of_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
        return open_torch(path) if is_of_torch else open_npz(path)
    if header.startswith(_PICKLE):
        return open_torch(path)
    if header.startswith(b"CDF") and header[3:4] in b"\x01\x02\x05":
        return open_netcdf3(path, version=header[3])
    if header.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
        return open_hdf5(path, matlab=header.startswith(b"MATLAB"))
    if header.startswith(b"MATLAB 5") or header[124:128] in _MAT_VERSION_MARKS:
        return open_mat(path)
    return None
