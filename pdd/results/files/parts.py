"""Folders of *parts*: the files of a large run, one for each rank, which the ranks write themselves.

Each set of parts goes into a new folder, named for its `kind`, "solution" or "checkpoint". The folder counts only once
a file beside it names it, so a kill always leaves the last whole set.
"""

import os
import shutil
import uuid
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from pdd.sampling.pool import WorkerPool

_ID_DIGITS = 12  # the random hexadecimal digits that end a folder's name


def new_folder(folder: Path, kind: str) -> Path:
    """Make an empty folder for parts within the output `folder`, and return its absolute path."""
    parts_folder = folder.absolute() / f"{kind}-parts-{uuid.uuid4().hex[:_ID_DIGITS]}"
    parts_folder.mkdir(parents=True)
    return parts_folder


def folders(folder: Path, kind: str) -> list[Path]:
    """Return the folders of parts of this kind within the output `folder`."""
    return list(folder.glob(f"{kind}-parts-" + "[0-9a-f]" * _ID_DIGITS))


def remove_others(folder: Path, kind: str, kept: Collection[str] = ()) -> None:
    """Remove every folder of parts of this kind whose name is not in `kept`."""
    for parts_folder in folders(folder, kind):
        if parts_folder.name not in kept:
            shutil.rmtree(parts_folder, ignore_errors=True)


def seen_by_all(pool: WorkerPool[Any], folder: Path) -> bool:
    """Return whether every rank can write to the folder. One on a host that does not share the disk cannot."""
    return pool.reduce(all, _can_write, folder)


def write_by_owners(
    pool: WorkerPool[Any], parts: Path, make: Callable[[Any], Any], write: Callable[[Path, int, Any], Any]
) -> list[Any]:
    """Call `write(parts, rank, make(worker))` for each rank, and return the values in order of rank.

    Each rank writes for itself if all can see the folder `parts`. Otherwise rank 0 fetches what `make` gives from one
    rank at a time, and writes it.

    `make` takes a rank's worker, the object that `pool` keeps there, and returns the contents of that rank's part.
    """
    if seen_by_all(pool, parts):
        return pool.each(_write_own_part, parts, make, write)
    values = []
    for rank in range(pool.size):
        (contents,) = pool.at([rank], _apply, [make])
        values.append(write(parts, rank, contents))
    return values


def _can_write(_worker: object, folder: Path) -> bool:
    return os.access(folder, os.W_OK)


def _apply(worker: Any, function: Callable[[Any], Any]) -> Any:
    return function(worker)


def _write_own_part(
    worker: Any, parts: Path, make: Callable[[Any], Any], write: Callable[[Path, int, Any], Any]
) -> Any:
    return write(parts, worker.mailbox.rank, make(worker))
