"""A solution's pieces in HDF5: as a group for each in result.h5, or end to end in the parts of a large run."""

import io
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pdd.results.pieces import LocalSolution, LocalSolutions, Share
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.fem.functions import FEFunction
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.fem.hexahedra.lines import Line
from solvers.fem.maps import ElementMaps

_IN_MEMORY = 2**22  # bytes of a file that is cheaper to copy than to keep open
_MOST_OPEN = 64  # parts
_NAMES = ("corners", "curved", "bulges", "stretches", "values")
_BOX_NAMES = ("box", "elements", "breaks", "orders", "values")


class _PatientFile(io.FileIO):
    """Keeps the `failure` of a write until it is closed: HDF5 crashes if it learns of one, as on a full disk."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.failure:
            raise self.failure


@contextmanager
def created(path: Path) -> Iterator[h5py.File]:
    with _PatientFile(path, "w+") as stream, h5py.File(stream, "w") as file:
        yield file


class StoredFile:
    """A file that is read as needed. If it is `held`, that works even once it has been replaced or removed.

    HDF5 gets it as a stream, so it takes no lock, and does not mind who else has the file open.
    """

    def __init__(self, path: Path, held: bool = True) -> None:
        self.path = path.absolute()
        self._stream: Any = None
        if held:
            self._stream = self.path.open("rb")
            weakref.finalize(self, self._stream.close)

    def hold_in_memory(self) -> "StoredFile":
        """If it is small, so that a program can load any number of such."""
        if os.fstat(self._stream.fileno()).st_size < _IN_MEMORY:
            with self._stream:
                self._stream = io.BytesIO(self._stream.read())
        return self

    @contextmanager
    def opened(self) -> Iterator[h5py.File]:
        stream = self._stream
        try:
            with h5py.File(stream := stream or self.path.open("rb"), "r") as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError) as error:
            reason = f"is damaged, or is not a pdd result ({error}); run the case again"
            raise InputError(str(self.path), reason) from error
        finally:
            if stream is not self._stream:
                stream.close()


def _arrays(piece: LocalSolution) -> dict[str, Floats]:
    if isinstance(piece, FEFunction):
        return {name: piece.values if name == "values" else getattr(piece.maps, name) for name in _NAMES}
    lines = piece.lines
    breaks, orders = (np.concatenate([getattr(each, name) for each in lines]) for name in ("breaks", "orders"))
    ends, counts = np.array([[each.low, each.high] for each in lines]), np.array([len(each.orders) for each in lines])
    return dict(zip(_BOX_NAMES, (ends, counts, breaks, orders, piece.values.ravel()), strict=True))


def _piece(arrays: dict[str, Floats]) -> LocalSolution:
    if "box" not in arrays:
        stretches = arrays.get("stretches", np.ones(arrays["corners"].shape[:2]))
        return FEFunction(
            ElementMaps(arrays["corners"], arrays["curved"], arrays["bulges"], stretches), arrays["values"]
        )
    ends, counts, breaks, orders, values = (arrays[name] for name in _BOX_NAMES)
    parts = zip(
        ends.tolist(), np.split(breaks, np.cumsum(counts + 1)), np.split(orders, np.cumsum(counts)), strict=False
    )
    lines = [Line(low, high, tuple(own.tolist()), tuple(degrees.tolist())) for (low, high), own, degrees in parts]
    return BoxFunction(lines, values.reshape(list(map(len, lines))))


def write_group(group: h5py.Group, piece: LocalSolution) -> None:
    group.update(
        {name: each for name, each in _arrays(piece).items() if name != "stretches" or len(piece.maps.stretched)}
    )


def write_part(path: Path, share: Share) -> None:
    pieces = list(map(_arrays, share.pieces.values()))
    with created(path) as file:
        file["subdomains"], file["sizes"] = list(share.pieces), [list(map(len, each.values())) for each in pieces]
        file.create_group("arrays").update(share.arrays)
        for name in pieces[0]:
            values = np.concatenate([each[name] for each in pieces])
            file.create_dataset(name, data=values, **{"compression": "gzip", "compression_opts": 1, "shuffle": True})


class InGroups(LocalSolutions):
    def __init__(self, stored: StoredFile, count: int) -> None:
        self._stored, self.holders = stored, np.zeros(count, dtype=int)

    def ask(self, questions: dict[int, list[int] | str]) -> list[Any]:
        return [{} if each == "arrays" else self._read(each) for each in questions.values()]

    def _read(self, numbers: Any) -> list[LocalSolution]:
        with self._stored.opened() as file:
            groups = (file[f"solution/subdomains/{number}"] for number in numbers)
            return [_piece({name: each[:] for name, each in group.items()}) for group in groups]


class InParts(LocalSolutions):
    def __init__(self, folder: Path, holders: Integers) -> None:
        self.holders = holders
        paths = {number: folder / f"{number}.h5" for number in self.shares}
        for path in (each for each in paths.values() if not each.is_file()):
            raise InputError(str(path), f"is missing; a large result needs the folder {folder.name} beside it")
        files = {number: StoredFile(path, len(paths) <= _MOST_OPEN) for number, path in paths.items()}
        self._files, self._share = files, lru_cache(4)(lambda number: _read_part(files[number]))

    def ask(self, questions: dict[int, list[int] | str]) -> list[Any]:
        return [self._arrays(k) if each == "arrays" else self._share(k).answer(each) for k, each in questions.items()]

    def _arrays(self, number: int) -> dict[str, Floats]:
        with self._files[number].opened() as file:
            return {name: each[()] for name, each in file["arrays"].items()}


def _read_part(stored: StoredFile) -> Share:
    with stored.opened() as file:
        ends, names = np.cumsum(file["sizes"][:], axis=0)[:-1].T, _BOX_NAMES if "box" in file else _NAMES
        rows = zip(*(np.split(file[name][:], cuts) for name, cuts in zip(names, ends, strict=True)), strict=True)
        pieces = (_piece(dict(zip(names, each, strict=True))) for each in rows)
        return Share(dict(zip(file["subdomains"][:].tolist(), pieces, strict=True)))
