"""Taking an output folder, and writing to it without ever leaving half a file."""

import fcntl
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from solvers.errors import InputError

_LOCK, _DRAFT = ".lock", ".draft-"
_PATIENCE = 3  # seconds, for the processes of a run that was just killed to go


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder and lock it, so that no work is done for a result that cannot be kept."""
    made = not os.path.exists(folder)
    with _lock(folder):
        try:
            for stale in folder.glob(f"{_DRAFT}*"):
                stale.unlink()
            yield
        finally:
            with suppress(OSError):
                (folder / _LOCK).unlink()
                if made:
                    folder.rmdir()  # if it is still empty


def _lock(folder: Path) -> IO[bytes]:
    """The system lifts the lock when its process dies, however that happens."""
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            file = (folder / _LOCK).open("ab", buffering=0)
            file.write(b"\n")  # finds a full disk
        except OSError as error:
            raise InputError("output", f"cannot write to {folder} ({error.strerror}); choose another folder") from error
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(file.fileno()).st_nlink:  # or its last holder has just removed it
                return file
        except BlockingIOError:
            time.sleep(0.1)
        except OSError:  # a file system without locks
            return file
        file.close()
    raise InputError("output", f"another run is using {folder}; wait for it, or choose another folder")


@contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[Path]:
    """Gives a draft to write, which takes the place of `path` once it is whole and on the disk."""
    draft = path.with_name(f"{_DRAFT}{uuid.uuid4().hex}")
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
