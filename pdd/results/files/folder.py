"""Taking an output folder for one run, and writing to it without ever leaving half a file.

A *draft* is a file that is being written under a temporary name.
"""

import fcntl
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from solvers.errors import InputError

_LOCK_NAME = ".lock"
_DRAFT_PREFIX = ".draft-"
_LOCK_WAIT_SECONDS = 3  # gives the processes of a run that was just killed time to end, and to release the lock
_LOCK_RETRY_SECONDS = _LOCK_WAIT_SECONDS / 30


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder and lock it, so that no work is done for a result that cannot be kept.

    Drafts that a killed run left are removed. A folder that was made here is removed at the end if it is empty.
    """
    is_new = not os.path.exists(folder)
    with _lock(folder):
        try:
            for draft in folder.glob(f"{_DRAFT_PREFIX}*"):
                draft.unlink()
            yield
        finally:
            with suppress(OSError):
                (folder / _LOCK_NAME).unlink()
                if is_new:
                    folder.rmdir()


def _lock(folder: Path) -> IO[bytes]:
    """Return the open lock file. The system lifts the lock when that is closed, or when this process dies."""
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS
    while time.monotonic() < deadline:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            file = (folder / _LOCK_NAME).open("ab", buffering=0)
            file.write(b"\n")  # fails on a full disk
        except OSError as error:
            raise InputError("output", f"cannot write to {folder} ({error.strerror}); choose another folder") from error
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            removed_by_last_holder = os.fstat(file.fileno()).st_nlink == 0
            if not removed_by_last_holder:
                return file
        except BlockingIOError:
            time.sleep(_LOCK_RETRY_SECONDS)
        except OSError:  # a file system without locks
            return file
        file.close()
    raise InputError("output", f"another run is using {folder}; wait for it, or choose another folder")


@contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[Path]:
    """Give the path of a draft to write. It takes the place of `path` once it is whole and on the disk.

    The file that it replaces is renamed to `keep_as`, if that is given.
    """
    draft = path.with_name(f"{_DRAFT_PREFIX}{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        if keep_as and path.exists():
            path.replace(keep_as)
        draft.replace(path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(
            f"cannot write {path}: {reason}. What was there is unharmed; make room, and run the command again"
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
