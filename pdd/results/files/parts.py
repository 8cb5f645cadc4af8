"""The files of a large run, in parts that their owners write.

Parts go into a new folder, which counts only once a file beside it names it. So a kill leaves the last whole set.
"""

import os
import shutil
import uuid
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

from pdd.sampling.pool import WorkerPool


def new_folder(folder: Path, kind: str) -> Path:
    (found := folder.absolute() / f"{kind}-parts-{uuid.uuid4().hex[:12]}").mkdir(parents=True)
    return found


def remove_others(folder: Path, kind: str, kept: Collection[str] = ()) -> None:
    for each in folder.glob(f"{kind}-parts-{'[0-9a-f]' * 12}"):
        if each.name not in kept:
            shutil.rmtree(each, ignore_errors=True)


def seen_by_all(pool: WorkerPool[Any], folder: Path) -> bool:
    return pool.reduce(all, _sees, folder)


def write_by_owners(
    pool: WorkerPool[Any], parts: Path, make: Callable[[Any], Any], write: Callable[[Path, int, Any], Any]
) -> list[Any]:
    """What `write(parts, rank, make(worker))` returns for each rank. On hosts that do not share that folder, rank 0
    fetches the parts one by one, and writes them."""
    if seen_by_all(pool, parts):
        return pool.each(_write_own, parts, make, write)
    fetch = partial(pool.at, method=_apply, tasks=[make])
    return [write(parts, rank, fetch([rank])[0]) for rank in range(pool.size)]


def _sees(_: object, folder: Path) -> bool:
    return os.access(folder, os.W_OK)


def _apply(worker: Any, method: Callable[[Any], Any]) -> Any:
    return method(worker)


def _write_own(worker: Any, parts: Path, make: Callable[[Any], Any], write: Callable[[Path, int, Any], Any]) -> Any:
    return write(parts, worker.mailbox.rank, make(worker))
