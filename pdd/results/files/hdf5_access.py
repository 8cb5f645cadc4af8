"""Opening HDF5 files safely.

HDF5 is always given a Python stream and never a path. So it takes no lock, and does not mind who else has a file open.
"""

import io
import os
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import h5py

from solvers.errors import InputError

_SMALL_FILE_BYTES = 2**22  # below this, a copy in memory is cheaper than one of a process's limited open files


class _DeferringFile(io.FileIO):
    """A file that raises the error of a failed write only at the end of its `with` block, not in `close`.

    HDF5 crashes if it learns that a write failed, as on a full disk.
    """

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        """Write all the bytes of `data`, or none once a write has failed. Return their number in either case."""
        unwritten = memoryview(data).cast("B")
        size = len(unwritten)
        try:
            while unwritten and self._failure is None:
                written = super().write(unwritten)
                unwritten = unwritten[written:]
        except OSError as error:
            self._failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        """Set the size of the file, and put off any error as `write` does."""
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure is not None:
            raise self._failure


@contextmanager
def created(path: Path) -> Iterator[h5py.File]:
    """Create an HDF5 file to write. If a write fails, OSError is raised at the end of the block."""
    with _DeferringFile(path, "w+") as stream, h5py.File(stream, "w") as file:
        yield file


class StoredFile:
    """An HDF5 file that is read bit by bit, as its contents are needed.

    If it is `held`, it stays open as long as this object lives, so it can be read even after it has been replaced or
    removed. Otherwise each reading opens the path anew.
    """

    def __init__(self, path: Path, held: bool = True) -> None:
        self.path = path.absolute()
        self._held_stream: IO[bytes] | None = None
        if held:
            self._held_stream = self.path.open("rb")
            weakref.finalize(self, self._held_stream.close)

    def copy_to_memory_if_small(self) -> None:
        """Close a small held file and keep its bytes, so that a program can load any number of small results."""
        stream = self._held_stream
        if stream is None or isinstance(stream, io.BytesIO):
            return
        if os.fstat(stream.fileno()).st_size < _SMALL_FILE_BYTES:
            with stream:
                stream.seek(0)  # an earlier reading may have left the position anywhere
                self._held_stream = io.BytesIO(stream.read())

    @contextmanager
    def opened(self) -> Iterator[h5py.File]:
        """Give the file to read, for the length of a block.

        Raise InputError if the file cannot be opened. A failed read or a missing key within the block is raised as
        InputError too, which calls the file damaged.
        """
        try:
            with ExitStack() as stack:
                stream = self._held_stream or stack.enter_context(self._open_path())
                yield stack.enter_context(h5py.File(stream, "r"))
        except InputError:
            raise
        except (OSError, KeyError, ValueError) as error:
            reason = f"is damaged, or is not a pdd result ({error}); run the case again"
            raise InputError(str(self.path), reason) from error

    def _open_path(self) -> IO[bytes]:
        try:
            return self.path.open("rb")
        except OSError as error:
            raise InputError(str(self.path), f"cannot be read ({error.strerror})") from error
