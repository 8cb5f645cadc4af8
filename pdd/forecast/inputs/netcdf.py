"""Opening NetCDF files and xarray's objects as a `DataSource`.

Their libraries unpack the values and mask the missing ones. Both are slow to import, so each is imported when needed.

A `DataSource` is a list of `Variable`s: arrays with named dimensions, each with a role that says what it is for. A
classic file is one of NetCDF 3. Here `file`, `group` and `variable` are the libraries' own objects.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pdd.forecast.inputs.names import Meaning
from pdd.forecast.inputs.variables import DataSource, Variable, role_by_convention
from solvers.errors import InputError

# NetCDF's default fill value for floats, which xarray does not mask.
_DEFAULT_FILL = 9.969209968386869e36
# The bytes in one word of a classic NetCDF file's header.
_WORD = 4
# xarray takes these attributes away as it unpacks and masks a variable.
_ENCODING_ATTRIBUTES = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
# The roles of NumPy's kinds datetime64 and timedelta64.
_ROLES_BY_KIND = {"M": Meaning.TIME, "m": Meaning.LEAD}


def open_netcdf(path: Path, open_files: ExitStack) -> DataSource:
    """Return the variables of all the file's groups. They can be read until `open_files` closes."""
    import netCDF4

    file = open_files.enter_context(netCDF4.Dataset(path.absolute()))
    file.set_auto_chartostring(False)
    if file.data_model.startswith("NETCDF3") and path.stat().st_size < _least_size(file):
        raise InputError(str(path), "is cut short, and the rest would be read as zeros; copy it again")
    return DataSource(str(path), [_wrap_netcdf(path, variable) for variable in _all_variables(file)])


def _all_variables(group: Any) -> Iterator[Any]:
    yield from group.variables.values()
    for subgroup in group.groups.values():
        yield from _all_variables(subgroup)


def _least_size(file: Any) -> int:
    """Return a lower bound on the bytes of a whole classic file: those of its header and of its values."""
    size = 2 * _WORD  # the format's mark, and the number of records
    size += 2 * _WORD  # the tag and the length of the list of dimensions
    for name in file.dimensions:
        size += _name_size(name) + _WORD  # its size
    size += _attributes_size(file)
    size += 2 * _WORD  # the tag and the length of the list of variables
    for variable in file.variables.values():
        size += _name_size(variable.name)
        size += (1 + variable.ndim) * _WORD  # its rank, and its dimensions
        size += _attributes_size(variable)
        size += 3 * _WORD  # its type, its size, and its place in the file
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return int(size)


def _attributes_size(owner: Any) -> int:
    """Return the bytes that the attributes of a file or a variable take in a classic header."""
    size = 2 * _WORD  # the tag and the length of the list
    for name, value in vars(owner).items():
        value_size = len(value) if isinstance(value, str) else np.asarray(value).nbytes
        size += _name_size(name) + 2 * _WORD + _padded(value_size)  # the two words are its type and its length
    return size


def _name_size(name: str) -> int:
    return _WORD + _padded(len(name))  # its length, and its characters


def _padded(size: int) -> int:
    """Round a number of bytes up to whole words."""
    return size + -size % _WORD


def _path_in_file(item: Any) -> str:
    """Return the name of a variable or a dimension with those of its groups, such as "surface/t2m"."""
    return f"{item.group().path}/{item.name}".lstrip("/")


def _wrap_netcdf(path: Path, variable: Any) -> Variable:
    """Return a netCDF4 `variable` of the file `path` as a `Variable`, whose values are read only when asked for."""
    kind = np.dtype(variable.dtype).kind
    rank = variable.ndim
    if kind == "S" and rank > 0:
        rank -= 1  # text has a last dimension for its characters, which `_read` joins
    name = _path_in_file(variable)
    attributes = vars(variable)
    chunks = variable.chunking()  # a list of sizes, unless the variable is stored whole
    return Variable(
        name=name,
        dimensions=tuple(_path_in_file(dimension) for dimension in variable.get_dims()[:rank]),
        shape=variable.shape[:rank],
        numeric=kind in "fiu",
        read=partial(_read, path, variable),
        role=role_by_convention(name, attributes),
        attributes=attributes,
        chunks=tuple(chunks) if isinstance(chunks, list) else (),
    )


def _read(path: Path, variable: Any, index: tuple[slice, ...]) -> np.ndarray:
    """Return a slice of a NetCDF variable, with NaN for a missing number, and characters joined into byte strings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        # The library only warns of these two faults, and then returns packed values or unmasked codes.
        warnings.filterwarnings("error", ".*(invalid scale_factor|missing_value not used)")
        warnings.filterwarnings("ignore", ".*valid_(range|min|max) not used")
        try:
            values = variable[index or ...]
        except (OSError, RuntimeError, TypeError, UserWarning) as error:
            reason = " ".join(str(error).removeprefix("WARNING: ").split())
            raise InputError(str(path), f"its variable '{variable.name}' cannot be read ({reason})") from None
    kind = np.dtype(variable.dtype).kind
    if kind == "S":
        characters = np.ascontiguousarray(np.ma.filled(values, b""))
        return characters.view(f"S{characters.shape[-1]}")[..., 0]
    if kind in "fiu" and np.ma.is_masked(values):
        floats = values if values.dtype.kind == "f" else values.astype(float)
        return np.ma.filled(floats, np.nan)
    return np.asarray(values)


def of_xarray(data: Any, name: str) -> DataSource:
    """Return the variables of a Dataset, or of a DataArray, whose own values then have the role VALUE.

    `name` is the source's name in messages. It also names a DataArray's values, unless they have a name of their own.
    """
    import xarray

    if isinstance(data, xarray.Dataset):
        values_name = None
        dataset = data
    else:
        has_own_name = data.name is not None and data.name not in data.coords
        values_name = data.name if has_own_name else name
        dataset = data.to_dataset(name=values_name)
    if any(_ENCODING_ATTRIBUTES & array.attrs.keys() for array in dataset.values()):
        dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)

    variables = []
    for key, variable in dataset.variables.items():
        if key == values_name:
            role: Meaning | None = Meaning.VALUE
        else:
            role = role_by_convention(str(key), variable.attrs) or _ROLES_BY_KIND.get(variable.dtype.kind)
        variables.append(_wrap_xarray(str(key), variable, role))
    return DataSource(name, variables)


def _wrap_xarray(name: str, variable: Any, role: Meaning | None) -> Variable:
    """Return an xarray `variable` as a `Variable`, which reads NetCDF's default fill value as NaN."""

    def read(index: tuple[slice, ...]) -> np.ndarray:
        values = np.asarray(variable[index].values)
        if values.dtype.kind == "f":
            return np.where(values == _DEFAULT_FILL, np.nan, values)
        return values

    chunk_sizes = variable.encoding.get("preferred_chunks", {})
    return Variable(
        name=name,
        dimensions=tuple(map(str, variable.dims)),
        shape=variable.shape,
        numeric=variable.dtype.kind in "fiub",
        read=read,
        role=role,
        attributes=variable.attrs,
        chunks=tuple(chunk_sizes.get(dimension, 1) for dimension in variable.dims),
    )
