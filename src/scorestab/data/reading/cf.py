"""Values and times by the CF conventions, which netCDF and Zarr files follow."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np

from scorestab.grid.axis_names import text

VALID = ("valid_range", "valid_min", "valid_max")
PACKING = ("scale_factor", "add_offset")
_ENCODING = (*PACKING, "_FillValue", "missing_value", "_Unsigned")
# What netCDF leaves where nothing was written. Bytes have no such value.
_NEVER_WRITTEN = {"f": 9.969209968386869e36, "i2": -32767, "i4": -2147483647, "u2": 65535}
# Months and years are absent, since their length depends on whom one asks (CF, section 4.4).
_SECONDS = {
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


def decoded(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """The stored numbers unpacked, in double precision, and with NaN for those that are missing.

    xarray does all but the default fill value and the valid range.
    """
    values = stored
    encoding = {key: attributes[key] for key in _ENCODING if key in attributes}
    if "_Unsigned" in encoding:  # SciPy gives it as bytes, which xarray would pass over
        encoding["_Unsigned"] = text(encoding["_Unsigned"]).lower()
    if encoding:
        import xarray

        packed = xarray.Dataset({"values": ("point", stored.ravel(), encoding)})
        values = xarray.decode_cf(packed)["values"].to_numpy().reshape(stored.shape)
    values = values.astype(float, order="C")
    is_float = stored.dtype.kind == "f"
    if is_float and stored.itemsize > 2:
        values[stored == _NEVER_WRITTEN["f"]] = np.nan
    elif attributes.get("netcdf") and not {"_FillValue", "_Unsigned"} & encoding.keys():
        values[stored == _NEVER_WRITTEN.get(stored.dtype.str[1:], np.nan)] = np.nan
    given = [attributes.get("valid_min"), attributes.get("valid_max")]
    bounds = attributes.get("valid_range", given)
    for bound, is_beyond in zip(bounds, (np.less, np.greater), strict=True):
        if bound is None:
            continue
        # A bound is of the stored numbers, unless only the unpacked ones have its type.
        compared, bound = stored, np.asarray(bound)
        if not is_float and bound.dtype.kind == "f":
            compared = values
        elif not is_float and encoding.get("_Unsigned") == "true":
            compared, bound = (x.astype(f"u{stored.itemsize}") for x in (stored, bound))
        values[is_beyond(compared, bound)] = np.nan
    return values


def time_unit(attributes: Mapping[str, Any]) -> tuple[str, float | None, timedelta | None]:
    """A time's unit, that unit in seconds, and how long after 1970 its count begins, if known."""
    unit, _, date = text(attributes.get("units", "")).strip().partition(" since ")
    words = unit.lower(), unit.lower().removesuffix("s")
    seconds = next((s for word in words for names, s in _SECONDS.items() if word in names), None)
    if not date:
        return unit, seconds, None
    import cftime

    calendar = text(attributes.get("calendar", "standard"))
    with suppress(ValueError):  # a date or a unit that is none in this calendar
        if seconds is None:  # as a month, where each has 30 days
            start, end = cftime.num2date([0, 1], f"{unit} since {date}", calendar)
            seconds = (end - start).total_seconds()
        start = cftime.num2date(0, f"seconds since {date}", calendar)
        return unit, seconds, start - cftime.num2date(0, "seconds since 1970-01-01", calendar)
    return unit, seconds, None
