"""NetCDF files, and xarray's objects. Their libraries unpack the values and mask the missing ones."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pdd.forecast.inputs.names import Meaning
from pdd.forecast.inputs.variables import DataSource, Variable, role_by_convention
from solvers.errors import InputError

_DEFAULT_FILL = 9.969209968386869e36  # which xarray does not mask


def open_netcdf(path: Path, stack: ExitStack) -> DataSource:
    import netCDF4

    file = stack.enter_context(netCDF4.Dataset(path.absolute()))
    file.set_auto_chartostring(False)
    if file.data_model.startswith("NETCDF3") and path.stat().st_size < _least_size(file):
        raise InputError(str(path), "is cut short, and the rest would be read as zeros; copy it again")
    return DataSource(str(path), [_of_file(path, each) for each in _in_groups(file)])


def _in_groups(group: Any) -> Iterator[Any]:
    yield from group.variables.values()
    for each in group.groups.values():
        yield from _in_groups(each)


def _least_size(file: Any) -> int:
    """Of a classic file: its values, and its header with the names, counts and attributes in words of four bytes."""

    def padded(count: int) -> int:
        return count + -count % 4

    def attributes(owner: Any) -> int:
        sizes = {
            key: len(each) if isinstance(each, str) else np.asarray(each).nbytes for key, each in vars(owner).items()
        }
        return 8 + sum(12 + padded(len(name)) + padded(size) for name, size in sizes.items())

    variables = file.variables.values()
    header = 24 + attributes(file) + sum(8 + padded(len(name)) for name in file.dimensions)
    header += sum(20 + padded(len(each.name)) + 4 * each.ndim + attributes(each) for each in variables)
    return int(header + sum(math.prod(each.shape) * each.dtype.itemsize for each in variables))


def _of_file(path: Path, variable: Any) -> Variable:
    def named(each: Any) -> str:
        return str(f"{each.group().path}/{each.name}".lstrip("/"))

    kind = np.dtype(variable.dtype).kind
    rank = max(variable.ndim - (kind == "S"), 0)  # text has a last dimension for its characters
    name, attributes, chunks = named(variable), vars(variable), variable.chunking()
    return Variable(
        name,
        tuple(map(named, variable.get_dims()))[:rank],
        variable.shape[:rank],
        kind in "fiu",
        partial(_read, path, variable),
        role_by_convention(name, attributes),
        attributes,
        tuple(chunks) if isinstance(chunks, list) else (),
    )


def _read(path: Path, variable: Any, index: tuple[slice, ...]) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        warnings.filterwarnings("error", ".*(invalid scale_factor|missing_value not used)")
        warnings.filterwarnings("ignore", ".*valid_(range|min|max) not used")
        try:
            values = variable[index or ...]
        except (OSError, RuntimeError, TypeError, UserWarning) as error:
            reason = " ".join(str(error).removeprefix("WARNING: ").split())
            raise InputError(str(path), f"its variable '{variable.name}' cannot be read ({reason})") from None
    kind = np.dtype(variable.dtype).kind
    if kind == "S":
        letters = np.ascontiguousarray(np.ma.filled(values, b""))
        return letters.view(f"S{letters.shape[-1]}")[..., 0]
    if kind in "fiu" and np.ma.is_masked(values):
        return np.ma.filled(values if values.dtype.kind == "f" else values.astype(float), np.nan)
    return np.asarray(values)


def of_xarray(data: Any, name: str) -> DataSource:
    """From a Dataset, or from a DataArray, whose values then have the role of a VALUE."""
    import xarray

    own = (
        None
        if isinstance(data, xarray.Dataset)
        else name
        if data.name is None or data.name in data.coords
        else data.name
    )
    dataset = data if own is None else data.to_dataset(name=own)
    if any(
        {"scale_factor", "add_offset", "_FillValue", "missing_value"} & each.attrs.keys() for each in dataset.values()
    ):
        dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    return DataSource(name, [_of_xarray(str(key), each, key == own) for key, each in dataset.variables.items()])


def _of_xarray(name: str, variable: Any, own: bool) -> Variable:
    def read(index: tuple[slice, ...]) -> np.ndarray:
        values = np.asarray(variable[index].values)
        return np.where(values == _DEFAULT_FILL, np.nan, values) if values.dtype.kind == "f" else values

    attributes: Mapping[str, Any] = variable.attrs
    kind = variable.dtype.kind
    role = (
        Meaning.VALUE
        if own
        else role_by_convention(name, attributes) or {"M": Meaning.TIME, "m": Meaning.LEAD}.get(kind)
    )
    chunks = tuple(variable.encoding.get("preferred_chunks", {}).get(each, 1) for each in variable.dims)
    return Variable(
        name, tuple(map(str, variable.dims)), variable.shape, kind in "fiub", read, role, attributes, chunks
    )
