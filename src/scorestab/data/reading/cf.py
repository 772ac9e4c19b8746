"""Decoding values and times by the CF conventions, which netCDF and Zarr files follow."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from scorestab.grid.axis_names import as_text

VALID_RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
PACKING_KEYS = ("scale_factor", "add_offset")
_ENCODING_KEYS = (*PACKING_KEYS, "_FillValue", "missing_value", "_Unsigned")
# What netCDF leaves where nothing was written. Bytes have no such value.
_UNWRITTEN_FLOAT = 9.969209968386869e36
_UNWRITTEN_INTEGERS = {"i2": -32767, "i4": -2147483647, "u2": 65535}
# Months and years are absent, since their length depends on whom one asks (CF, section 4.4).
_SECONDS_BY_SPELLINGS = {
    ("femtosecond", "fs"): 1e-15,
    ("picosecond", "ps"): 1e-12,
    ("nanosecond", "ns"): 1e-9,
    ("microsecond", "us", "µs", "μs", "usec"): 1e-6,
    ("millisecond", "ms", "msec", "millisec"): 1e-3,
    ("second", "s", "sec", "", "1", "-", "none", "dimensionless", "nondimensional"): 1.0,
    ("minute", "min"): 60.0,
    ("hour", "h", "hr"): 3600.0,
    ("day", "d"): 86400.0,
    ("week",): 604800.0,
}
_SECONDS = {unit: seconds for units, seconds in _SECONDS_BY_SPELLINGS.items() for unit in units}


class TimeUnit(NamedTuple):
    """How a file counts time.

    Attributes:
        name: The unit, as the file spells it.
        seconds: The unit's length, if that is known.
        epoch: How long after 1970 the count begins, if the file gives a date.
    """

    name: str
    seconds: float | None
    epoch: timedelta | None = None


def decoded(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Return stored numbers unpacked, in double precision, and with NaN for the missing ones.

    xarray does all but the default fill value and the valid range.
    """
    encoding = {key: attributes[key] for key in _ENCODING_KEYS if key in attributes}
    if "_Unsigned" in encoding:  # SciPy gives it as bytes, which xarray would pass over
        encoding["_Unsigned"] = as_text(encoding["_Unsigned"]).lower()
    values = _unpacked(stored, encoding).astype(float, order="C")

    if stored.dtype.kind == "f" and stored.itemsize > 2:
        values[stored == _UNWRITTEN_FLOAT] = np.nan
    elif attributes.get("netcdf") and not {"_FillValue", "_Unsigned"} & encoding.keys():
        values[stored == _UNWRITTEN_INTEGERS.get(stored.dtype.str[1:], np.nan)] = np.nan

    separate_bounds = [attributes.get("valid_min"), attributes.get("valid_max")]
    bounds = attributes.get("valid_range", separate_bounds)
    is_unsigned = encoding.get("_Unsigned") == "true"
    for bound, is_beyond in zip(bounds, (np.less, np.greater), strict=True):
        if bound is not None:
            values[is_beyond(*_comparable(stored, values, np.asarray(bound), is_unsigned))] = np.nan
    return values


def _unpacked(stored: np.ndarray, encoding: Mapping[str, Any]) -> np.ndarray:
    if not encoding:
        return stored
    import xarray

    packed = xarray.Dataset({"values": ("point", stored.ravel(), encoding)})
    return xarray.decode_cf(packed)["values"].to_numpy().reshape(stored.shape)


def _comparable(
    stored: np.ndarray, unpacked: np.ndarray, bound: np.ndarray, is_unsigned: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers to which a bound of the valid range applies, and the bound in their type.

    A bound is of the stored numbers, unless only the unpacked ones have its type.
    """
    if stored.dtype.kind == "f":
        return stored, bound
    if bound.dtype.kind == "f":
        return unpacked, bound
    if is_unsigned:
        unsigned = f"u{stored.itemsize}"
        return stored.astype(unsigned), bound.astype(unsigned)
    return stored, bound


def time_unit(attributes: Mapping[str, Any]) -> TimeUnit:
    """Read a time coordinate's `units`, such as "ms" or "days since 2000-01-01"."""
    unit, _, date = as_text(attributes.get("units", "")).strip().partition(" since ")
    seconds = _SECONDS.get(unit.lower()) or _SECONDS.get(unit.lower().removesuffix("s"))
    if not date:
        return TimeUnit(unit, seconds)
    import cftime

    calendar = as_text(attributes.get("calendar", "standard"))
    with suppress(ValueError):  # this calendar has no such date or unit
        if seconds is None:  # a month has a length in a calendar whose months are all alike
            start, end = cftime.num2date([0, 1], f"{unit} since {date}", calendar)
            seconds = (end - start).total_seconds()
        start = cftime.num2date(0, f"seconds since {date}", calendar)
        epoch = start - cftime.num2date(0, "seconds since 1970-01-01", calendar)
        return TimeUnit(unit, seconds, epoch)
    return TimeUnit(unit, seconds)
