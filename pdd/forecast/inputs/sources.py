"""Opening a file or an object as a `DataSource`. A file's format is told by its first bytes, and not by its name.

A `DataSource` is a list of variables: arrays with named dimensions. A variable's role says what it is for, such as a
time or an observation, and is guessed from its name.
"""

import os
import zipfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from pdd.forecast.inputs import netcdf
from pdd.forecast.inputs.names import Meaning, role_of
from pdd.forecast.inputs.variables import DataSource, Variable
from pdd.text import decode
from solvers.errors import InputError

# A function that takes the name of a source and its delimited text.
TableReader = Callable[[str, str], DataSource]

# The bytes with which the files of each format start.
_HDF5 = b"\x89HDF"  # NetCDF 4 is HDF5 too
_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_ZIP = b"PK\x03\x04"  # NPZ files and newer workbooks
_NPY = b"\x93NUMPY"  # the longest of these marks
_REFUSED_FORMATS = {
    b"GRIB": "is GRIB; convert it to NetCDF, with grib_to_netcdf say, or open it with xarray and pass that",
    b"PAR1": "is Parquet; save it as CSV, or pass pandas.read_parquet of it",
    b"\xd0\xcf\x11\xe0": "is a workbook; save it as CSV",
    b"\x1f\x8b": "is compressed; unpack it first",
}
# The attributes which show that an HDF5 file is to be read as NetCDF.
_NETCDF_ATTRIBUTES = {"_NCProperties", "_Netcdf4Dimid", "DIMENSION_LIST", "scale_factor", "add_offset", "_FillValue"}


def open_source(given: Any, name: str, read_table: TableReader, open_files: ExitStack) -> DataSource | None:
    """Open a file, an xarray object, a pandas object with known names, or a dictionary. Return None for anything else.

    Args:
        name: What messages call the source, if it is no file.
        read_table: The reader of delimited text, and of pandas objects.
        open_files: A file whose values are read later stays open until this closes.
    """
    if isinstance(given, str | os.PathLike):
        try:
            return _open_file(Path(given), read_table, open_files)
        except InputError:
            raise
        except (OSError, ValueError, RuntimeError, EOFError, zipfile.BadZipFile) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(str(given), f"cannot be read ({reason})") from None
    library = type(given).__module__.partition(".")[0]  # this tells the type without importing the library
    if library == "xarray":
        return netcdf.of_xarray(given, name)
    if library == "pandas" and given.ndim > 0:
        text = _as_csv(given)
        if text is not None:
            return read_table(name, text)
    if isinstance(given, Mapping):
        return of_arrays(given, name)
    return None


def _as_csv(given: Any) -> str | None:
    """Return a pandas Series or DataFrame as CSV. Return None if no name in it has a role, so that it is an array."""
    frame = given if given.ndim == 2 else given.to_frame("value")
    if frame.index.dtype.kind == "M" and frame.index.name is None:
        frame = frame.rename_axis("time")
    roles = (role_of(str(name)) for name in (*frame.columns, *frame.index.names))
    if all(role in (None, Meaning.VALUE) for role in roles):
        return None
    return str(frame.to_csv())


def _open_file(path: Path, read_table: TableReader, open_files: ExitStack) -> DataSource:
    """Open a NetCDF, HDF5, NPZ or NPY file. Refuse the `_REFUSED_FORMATS`, and read anything else as a table."""
    name = str(path)
    with path.open("rb") as file:
        first_bytes = file.read(len(_NPY))
    for mark, reason in _REFUSED_FORMATS.items():
        if first_bytes.startswith(mark):
            raise InputError(name, reason)
    if first_bytes.startswith(_HDF5):
        return _open_hdf5(path, open_files)
    if first_bytes.startswith(_CLASSIC_NETCDF):
        return netcdf.open_netcdf(path, open_files)
    if first_bytes.startswith(_ZIP):
        with np.load(path) as archive:
            if not all(entry.endswith(".npy") for entry in archive.zip.namelist()):
                raise InputError(name, "is a workbook or an archive; save it as CSV")
            return of_arrays(dict(archive), name)
    if first_bytes == _NPY:
        return of_arrays({"ensemble": np.load(path, mmap_mode="r")}, name)
    # Only digits and a few plain names matter, and those are the same in every legacy code page.
    return read_table(name, decode(path.read_bytes(), name, fallback="cp1252"))


def _open_hdf5(path: Path, open_files: ExitStack) -> DataSource:
    """Open the file as NetCDF if it has that format's attributes, and otherwise as the plain arrays at its top."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        entries = [file, *filter(None, file.values())]  # a broken link is None
        is_netcdf = any(_NETCDF_ATTRIBUTES & entry.attrs.keys() for entry in entries)
    if is_netcdf:
        return netcdf.open_netcdf(path, open_files)
    file = open_files.enter_context(h5py.File(path, "r", locking=False))
    arrays = {name: entry for name, entry in file.items() if isinstance(entry, h5py.Dataset)}
    return of_arrays(arrays, str(path))


def of_arrays(arrays: Mapping[Any, Any], name: str) -> DataSource:
    """Return the source that holds these `arrays`, each (rows,) or (rows, members). Messages call it `name`."""
    variables = []
    for key, given in arrays.items():
        try:
            values = _as_array(given)
        except (TypeError, ValueError):
            raise InputError(name, f"'{key}' must be an array of numbers, with rows of one length") from None
        attributes = {label: text for label, text in getattr(given, "attrs", {}).items() if isinstance(text, str)}
        role = role_of(str(key)) if len(values.shape) < 2 else None
        variables.append(Variable.of(str(key), values, role, **attributes))
    return DataSource(name, variables)


def _as_array(given: Any) -> Any:
    """Return something that can be sliced like a NumPy array. An array on the disk stays there, unless it holds text.

    Masked entries become NaN. Text or objects in two dimensions are members, so they are converted to numbers.
    """
    is_array = hasattr(given, "dtype") and not hasattr(given, "to_numpy")  # which pandas and xarray objects have
    values = given if is_array else np.asarray(given)
    if np.ma.isMaskedArray(values) or (values.dtype.kind in "OUS" and len(values.shape) == 2):
        return masked_as_nan(values)
    return values


def masked_as_nan(values: Any) -> np.ndarray:
    """Return the values as an array of floats, with NaN for any that are masked."""
    return np.asarray(np.ma.filled(np.ma.asarray(values).astype(float), np.nan))
