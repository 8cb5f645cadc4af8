"""The two ways to store a solution's pieces, which are its finite element functions on the subdomains, in HDF5.

In result.h5 each piece has a group of its own. A large run has *parts* instead: one file for each rank, in which the
arrays of that rank's pieces lie end to end. The solution's tiling says which arrays store a piece.

A *share* is the pieces that one *holder* keeps: a rank, or the file that it wrote. A *question* asks a holder for a
list of pieces by their numbers, for all its "pieces" by number, or for the "arrays" that it keeps beside them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pdd.results.files.hdf5_access import StoredFile, created
from pdd.results.pieces import LocalSolution, LocalSolutions, Question, Share
from pdd.results.tilings.base import Tiling
from solvers.arrays import Floats, Integers
from solvers.errors import InputError


@dataclass(frozen=True)
class _PartLimits:
    """What the parts of one loaded result may take of a process."""

    open_files: int = 64  # well below the usual limit of 1024; a result with more parts opens each as needed
    in_memory: int = 4  # the most recently used parts are kept whole


_LIMITS = _PartLimits()


def write_groups(solution_group: h5py.Group, tiling: Tiling, pieces: Iterable[LocalSolution]) -> None:
    """Write each piece to the group "subdomains/N" within the solution's group."""
    for number, piece in enumerate(pieces):
        group = solution_group.create_group(f"subdomains/{number}")
        group.update(tiling.piece_to_arrays(piece, omit_defaults=True))


class InGroups(LocalSolutions):
    """The `count` pieces that `write_groups` stored in result.h5."""

    def __init__(self, stored: StoredFile, tiling: Tiling, count: int) -> None:
        self._stored = stored
        self._tiling = tiling
        self.holders = np.zeros(count, dtype=int)

    def ask(self, questions: dict[int, Question]) -> list[Any]:
        """Answer each question from result.h5, which is the only holder. Return the answers in the same order."""
        return [self._answer(question) for question in questions.values()]

    def _answer(self, question: Question) -> Any:
        if question == "arrays":
            return {}  # the file keeps them with the result's other arrays
        if isinstance(question, str):
            return dict(enumerate(self))
        pieces = []
        with self._stored.opened() as file:
            for number in question:
                arrays = _read_arrays(file[f"solution/subdomains/{number}"])
                pieces.append(self._tiling.piece_from_arrays(arrays))
        return pieces


def write_part(path: Path, tiling: Tiling, share: Share) -> None:
    """Write one rank's share of a solution. The dataset "sizes", (pieces, arrays), gives each array's length."""
    piece_arrays = [tiling.piece_to_arrays(piece) for piece in share.pieces.values()]
    sizes = []
    for arrays in piece_arrays:
        sizes.append([len(arrays[name]) for name in tiling.array_names])
    with created(path) as file:
        file["subdomains"] = list(share.pieces)
        file["sizes"] = sizes
        file.create_group("arrays").update(share.arrays)
        for name in tiling.array_names:
            joined = np.concatenate([arrays[name] for arrays in piece_arrays])
            file.create_dataset(name, data=joined, compression="gzip", compression_opts=1, shuffle=True)


class InParts(LocalSolutions):
    """The pieces that `write_part` stored in the files N.h5 of a `folder`. `holders` gives each piece's N."""

    def __init__(self, folder: Path, tiling: Tiling, holders: Integers) -> None:
        self.holders = holders
        paths = {holder: folder / f"{holder}.h5" for holder in self.shares}
        for path in paths.values():
            if not path.is_file():
                raise InputError(str(path), f"is missing; a large result needs the folder {folder.name} beside it")
        held = len(paths) <= _LIMITS.open_files
        files = {holder: StoredFile(path, held) for holder, path in paths.items()}

        # The cache does not refer to `self`, so the files close as soon as the result is dropped.
        @lru_cache(_LIMITS.in_memory)
        def read_pieces(holder: int) -> Share:
            return _read_pieces(files[holder], tiling)

        self._files = files
        self._read_pieces = read_pieces

    def ask(self, questions: dict[int, Question]) -> list[Any]:
        """Answer each holder's question from its file. Return the answers in the same order."""
        return [self._answer(holder, question) for holder, question in questions.items()]

    def _answer(self, holder: int, question: Question) -> Any:
        if question == "arrays":
            with self._files[holder].opened() as file:
                return _read_arrays(file["arrays"])
        return self._read_pieces(holder).answer(question)


def _read_arrays(group: h5py.Group) -> dict[str, Floats]:
    return {name: dataset[()] for name, dataset in group.items()}


def _read_pieces(part: StoredFile, tiling: Tiling) -> Share:
    """Return all the pieces of a part, as a share without its arrays."""
    with part.opened() as file:
        numbers = file["subdomains"][:].tolist()
        cuts = np.cumsum(file["sizes"][:], axis=0)[:-1].T  # where to split each array into its pieces
        columns = [np.split(file[name][:], at) for name, at in zip(tiling.array_names, cuts, strict=True)]
        pieces = {}
        for number, *arrays in zip(numbers, *columns, strict=True):
            pieces[number] = tiling.piece_from_arrays(dict(zip(tiling.array_names, arrays, strict=True)))
        return Share(pieces)
