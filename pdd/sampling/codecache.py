"""The cache of compiled kernels on disk, which ranks and runs can share safely.

While one process compiles a kernel it holds that kernel's lock file, and the others wait to load the result. The holder
touches the file at intervals, its *heartbeat*, so that a suspended process cannot hold up the others.

A *kernel* is a function that numba compiles.
"""

import fcntl
import hashlib
import math
import os
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import solvers
from solvers.kernels.jit import Kernel

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_FOLDER_DIGITS = 16  # hexadecimal digits of the source's digest that name its folder


@dataclass(frozen=True)
class _LockTiming:
    """Times in seconds, chosen by trial."""

    silence: float = 2.0  # after this long without a heartbeat, a waiting process compiles for itself
    heartbeat: float = silence / 10  # so that a busy holder may miss several
    retry: float = silence / 50  # between two attempts to take the lock


_TIMING = _LockTiming()


def cache_folder() -> Path:
    """Return PDD_CACHE_DIR, or else the folder "pdd" in the user's cache."""
    if chosen := os.environ.get("PDD_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "pdd"


def compile_kernels(kernels: Iterable[Kernel], turn: int = 0) -> None:
    """Load these kernels from the cache, or compile them into it.

    The list is gone through from its place `turn` on, so ranks that give different turns share the compiling.
    """
    store = DiskStore(cache_folder())
    kernels = list(kernels)
    for position in range(len(kernels)):
        kernels[(position + turn) % len(kernels)].compile(store)


@cache
def _source_digest() -> str:
    """Return a digest of all of `solvers`. A kernel inlines code from other modules, so any change makes it stale."""
    digest = hashlib.sha256()
    for path in sorted(Path(solvers.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:_FOLDER_DIGITS]


class DiskStore:
    """The compiled code of this version of the source, by name, in a folder of its own within the given one.

    An entry appears whole, by renaming, and begins with a checksum. Any trouble with the disk just means compiling.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder / _source_digest()

    def make_folder(self) -> None:
        """Make the folder for its owner alone, since what it holds will be run."""
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)

    def count(self) -> int:
        """Return the number of entries. Locks and unfinished entries have a dot in their names, and do not count."""
        try:
            return len([name for name in os.listdir(self.folder) if "." not in name])
        except OSError:
            return 0

    def load(self, name: str) -> bytes | None:
        """Return the code with this name, or None if it is missing or damaged."""
        try:
            data = (self.folder / name).read_bytes()
        except OSError:
            return None
        checksum = data[:_CHECKSUM_BYTES]
        code = data[_CHECKSUM_BYTES:]
        return code if hashlib.sha256(code).digest() == checksum else None

    def save(self, name: str, code: bytes) -> None:
        """Store the code under this name, or do nothing if the disk refuses."""
        draft = self.folder / f"{name}.{uuid.uuid4().hex}"
        try:
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(self.folder / name)
        except OSError:
            with suppress(OSError):
                draft.unlink()

    @contextmanager
    def lock(self, name: str) -> Iterator[None]:
        """Hold the lock of an entry that is still missing, if it can be had. The block runs in any case."""
        with ExitStack() as stack:
            with suppress(OSError):  # a read-only folder, or a file system without locks
                if self.load(name) is None:
                    self.make_folder()
                    file = stack.enter_context((self.folder / f"{name}.lock").open("a"))
                    if _acquire(file.fileno()):
                        stack.enter_context(_heartbeat(file.fileno()))
            yield


def _acquire(descriptor: int) -> bool:
    """Wait for the lock on an open file as long as its holder's heartbeat goes on. Return whether it was taken."""
    last_beat = None
    deadline = math.inf
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        beat = os.fstat(descriptor).st_mtime_ns
        if beat != last_beat:
            last_beat = beat
            deadline = time.monotonic() + _TIMING.silence
        time.sleep(_TIMING.retry)
    return False


@contextmanager
def _heartbeat(descriptor: int) -> Iterator[None]:
    """Keep touching an open file from another thread, until the block ends."""
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(_TIMING.heartbeat):
            with suppress(OSError):
                os.utime(descriptor)

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
