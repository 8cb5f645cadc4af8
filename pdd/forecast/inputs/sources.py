"""Telling a source's format by its contents, and the variables of plain arrays."""

import os
import zipfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from pdd.forecast.inputs import netcdf
from pdd.forecast.inputs.names import role_of
from pdd.forecast.inputs.variables import DataSource, Variable
from pdd.text import decode
from solvers.errors import InputError

_CF_MARKS = {"_NCProperties", "_Netcdf4Dimid", "DIMENSION_LIST", "scale_factor", "add_offset", "_FillValue"}
_FOREIGN = {
    b"GRIB": "is GRIB; convert it to NetCDF, with grib_to_netcdf say, or open it with xarray and pass that",
    b"PAR1": "is Parquet; save it as CSV, or pass pandas.read_parquet of it",
    b"\xd0\xcf\x11\xe0": "is a workbook; save it as CSV",
    b"\x1f\x8b": "is compressed; unpack it first",
}


def open_source(
    given: Any, name: str, of_text: Callable[[str, str], DataSource], stack: ExitStack
) -> DataSource | None:
    """Of a file, an xarray object, a data frame or a dictionary; None for anything else. `name` is for what has none.

    `of_text` takes a name and delimited text. A file that is read as needed stays open until the `stack` closes.
    """
    if isinstance(given, str | os.PathLike):
        try:
            return _open(Path(given), of_text, stack)
        except (OSError, ValueError, RuntimeError, EOFError, zipfile.BadZipFile) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(str(given), f"cannot be read ({getattr(error, 'strerror', None) or error})") from None
    library = type(given).__module__.partition(".")[0]
    if library == "xarray":
        return netcdf.of_xarray(given, name)
    if library == "pandas" and given.ndim:
        frame = given if given.ndim == 2 else given.to_frame("value")
        if frame.index.dtype.kind == "M" and frame.index.name is None:
            frame = frame.rename_axis("time")
        if any(role_of(str(each)) not in (None, "value") for each in (*frame.columns, *frame.index.names)):
            return of_text(name, frame.to_csv())
    return of_arrays(given, name) if isinstance(given, Mapping) else None


def _open(path: Path, of_text: Callable[[str, str], DataSource], stack: ExitStack) -> DataSource:
    with path.open("rb") as file:
        magic = file.read(6)
    for reason in (reason for mark, reason in _FOREIGN.items() if magic.startswith(mark)):
        raise InputError(str(path), reason)
    if magic.startswith(b"\x89HDF"):
        import h5py

        with h5py.File(path, "r", locking=False) as hdf:
            conventional = any(_CF_MARKS & each.attrs.keys() for each in (hdf, *filter(None, hdf.values())))
        if conventional:
            return netcdf.open_netcdf(path, stack)
        hdf = stack.enter_context(h5py.File(path, "r", locking=False))
        return of_arrays({name: each for name, each in hdf.items() if isinstance(each, h5py.Dataset)}, str(path))
    if magic[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return netcdf.open_netcdf(path, stack)
    if magic.startswith(b"PK\x03\x04"):
        with np.load(path) as archive:
            if not all(each.endswith(".npy") for each in archive.zip.namelist()):
                raise InputError(str(path), "is a workbook or an archive; save it as CSV")
            return of_arrays(dict(archive), str(path))
    if magic == b"\x93NUMPY":
        return of_arrays({"ensemble": np.load(path, mmap_mode="r")}, str(path))
    # Only digits and a few plain names matter, and those are the same in every legacy code page.
    return of_text(str(path), decode(path.read_bytes(), str(path), fallback="cp1252"))


def of_arrays(arrays: Mapping[Any, Any], name: str) -> DataSource:
    """Each has an entry or a row for each time."""
    variables = []
    for key, given in arrays.items():
        try:
            values = given if hasattr(given, "dtype") and not hasattr(given, "to_numpy") else np.asarray(given)
            if np.ma.isMaskedArray(values) or (values.dtype.kind in "OUS" and len(values.shape) == 2):
                values = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
        except (TypeError, ValueError):
            raise InputError(name, f"'{key}' must be an array of numbers, with rows of one length") from None
        attributes = {key: each for key, each in getattr(given, "attrs", {}).items() if isinstance(each, str)}
        role = role_of(str(key)) if len(values.shape) < 2 else None
        variables.append(Variable.of(str(key), values, role, **attributes))
    return DataSource(name, variables)
