"""Compiled kernels on disk, shared safely by ranks and runs."""

import fcntl
import hashlib
import math
import os
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import solvers
from solvers.kernels.jit import Kernel

_DIGEST = hashlib.sha256().digest_size
_SILENCE = 2.0  # seconds, after which a process compiles for itself what another has locked


def cache_folder() -> Path:
    if chosen := os.environ.get("PDD_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "pdd"


@cache
def _source_digest() -> str:
    """A kernel inlines code and constants from other modules, so any change to the package makes it stale."""
    digest = hashlib.sha256()
    for path in sorted(Path(solvers.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class DiskStore:
    """Entries appear whole, by renaming, and carry a checksum. Any trouble with the disk just means compiling."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / _source_digest()

    def load(self, name: str) -> bytes | None:
        try:
            data = (self.folder / name).read_bytes()
        except OSError:
            return None
        return data[_DIGEST:] if hashlib.sha256(data[_DIGEST:]).digest() == data[:_DIGEST] else None

    def save(self, name: str, code: bytes) -> None:
        draft = self.folder / f"{name}.{uuid.uuid4().hex}"
        try:
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(self.folder / name)
        except OSError:
            with suppress(OSError):
                draft.unlink()

    @contextmanager
    def lock(self, name: str) -> Iterator[None]:
        with ExitStack() as stack:
            with suppress(OSError):  # a read-only folder, or a file system without locks
                if self.load(name) is None:
                    self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
                    file = stack.enter_context((self.folder / f"{name}.lock").open("a"))
                    if _acquire(file.fileno()):
                        stack.enter_context(_heartbeat(file.fileno()))
            yield


def _acquire(file: int) -> bool:
    """Wait for the lock while its holder shows signs of life: it may have been suspended, for days."""
    beat, deadline = None, math.inf
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        if beat != (beat := os.fstat(file).st_mtime_ns):
            deadline = time.monotonic() + _SILENCE
        time.sleep(_SILENCE / 50)
    return False


@contextmanager
def _heartbeat(file: int) -> Iterator[None]:
    def beat() -> None:
        while not done.wait(_SILENCE / 10):
            with suppress(OSError):
                os.utime(file)

    done, thread = threading.Event(), threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def compile_kernels(kernels: Iterable[Kernel], turn: int = 0) -> None:
    """Load or compile these. Ranks that start at different `turn`s share the compiling."""
    store, kernels = DiskStore(cache_folder()), list(kernels)
    for position in range(len(kernels)):
        kernels[(position + turn) % len(kernels)].compile(store)
