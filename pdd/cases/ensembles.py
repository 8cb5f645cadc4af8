"""An ensemble or a hierarchy from arrays, or from a CSV, NPZ or HDF5 file."""

import os
import re
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pdd.cases.observations import TIME_NAMES
from pdd.cases.tables import Format, read_table
from solvers.arrays import Floats
from solvers.errors import InputError

_LAYOUT = "'ensemble', or 'fine_0', 'fine_1', 'coarse_1' and so on, each (times, samples); and 'time' if it has one"


@dataclass(frozen=True)
class Stored:
    """`fine` on every level and `coarse` from level 1 on, each (times, samples), perhaps still on the disk."""

    times: Floats | None
    fine: list[Any]
    coarse: list[Any]


def open_forecast(source: Any, layout: Format, stack: ExitStack) -> Stored:
    """A file that is read as needed stays open until the `stack` closes."""
    if isinstance(source, str | os.PathLike):
        source = _open(Path(source), layout, stack)
    arrays = (
        {str(key).casefold(): source[key] for key in source} if isinstance(source, Mapping) else {"ensemble": source}
    )
    levels = sum(bool(re.fullmatch(r"fine_\d+", name)) for name in arrays)
    names = [f"fine_{k}" for k in range(levels)] + [f"coarse_{k}" for k in range(1, levels)] or ["ensemble"]
    if absent := [name for name in names if name not in arrays]:
        raise InputError(
            "forecast", f"has no array '{absent[0]}', only {', '.join(arrays) or 'none'}. It needs {_LAYOUT}"
        )
    try:
        found = [
            each if hasattr(each, "dtype") else np.asarray(each, dtype=float)
            for each in (arrays[name] for name in names)
        ]
        times = next((np.asarray(arrays[name], dtype=float) for name in (*TIME_NAMES, "times") if name in arrays), None)
    except (TypeError, ValueError):
        raise InputError("forecast", f"must hold arrays of numbers: {_LAYOUT}") from None
    rows = found[0].shape[:1] if times is None else times.shape
    for name, each in zip(names, found, strict=True):
        partner = found[names.index(name.replace("coarse", "fine"))]
        if (
            each.dtype.kind not in "fiu"
            or len(each.shape) != 2
            or each.shape[1] < 2
            or each.shape != (*rows, partner.shape[1])
        ):
            raise InputError(
                "forecast",
                f"'{name}' has the shape {each.shape}; "
                "it needs a row of two or more numbers for each time, as many fine as coarse",
            )
    if times is not None and not np.isfinite(times).all():
        raise InputError("forecast", "one of its times is not finite")
    return Stored(times, found[: max(levels, 1)], found[max(levels, 1) :])


def _open(path: Path, layout: Format, stack: ExitStack) -> Any:
    try:
        with path.open("rb") as file:
            magic = file.read(6)
        if magic.startswith(b"\x89HDF"):
            import h5py

            file = stack.enter_context(h5py.File(path, "r", locking=False))
            return {name: each for name, each in file.items() if isinstance(each, h5py.Dataset)}
        if magic.startswith(b"PK"):
            return dict(stack.enter_context(np.load(path)))
        if magic == b"\x93NUMPY":
            return np.load(path, mmap_mode="r")
    except (OSError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(str(path), f"cannot be read ({error})") from None
    return _from_text(path, layout)


def _from_text(path: Path, layout: Format) -> dict[str, Floats]:
    wanted = "a column 'time' and one for each member; in a hierarchy their names start with fine_0, coarse_1 and so on"
    table = read_table(path, lambda header: len(header) > 2 and len(set(TIME_NAMES) & set(header)) == 1, wanted)
    decimal = table.decimal_mark(range(len(table.header)), layout.decimal)
    columns: dict[str, list[Floats]] = {}
    for column, name in enumerate(table.header):
        if name in TIME_NAMES:
            times = table.times(column, decimal, layout)
        elif name:  # an index column has none
            part = re.match(r"(fine|coarse)_\d+", name)
            try:
                columns.setdefault(part[0] if part else "ensemble", []).append(table.numbers(column, decimal))
            except InputError as error:
                raise InputError(error.key, f"{error.reason}. If that column is no member, remove it") from None
    return {"time": times, **{name: np.column_stack(each) for name, each in columns.items()}}
