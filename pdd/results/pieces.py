"""The pieces of a solution, wherever they are kept: in memory, on other ranks, or in files.

A *piece* is the finite element function on one subdomain, and has that subdomain's number. A *share* is the pieces
that one *holder* keeps. A holder is a rank, or the file that a rank wrote, and has that rank's number.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from pdd.sampling.ranks.lending import Loan
from solvers.arrays import Floats, Integers

LocalSolution: TypeAlias = Any  # a piece; only the solution's `Tiling` knows its type
# What a holder can be asked for: a list of the numbers of pieces, or "pieces" or "arrays" for all of those.
Question: TypeAlias = list[int] | str


@dataclass(frozen=True)
class _Chunks:
    """Limits on memory. They change no result."""

    pieces: int = 256  # fetched at once
    points: int = 50_000  # evaluated at once; each takes some hundred bytes meanwhile


_CHUNKS = _Chunks()


@dataclass(frozen=True)
class Share:
    """One holder's `pieces`, by number, and its rows of the `arrays` that are as large as the problem."""

    pieces: dict[int, LocalSolution]
    arrays: dict[str, Floats] = field(default_factory=dict)

    def answer(self, question: Question) -> Any:
        """Return the list of the pieces with the given numbers, or the attribute with the given name."""
        if isinstance(question, str):
            return getattr(self, question)
        return [self.pieces[number] for number in question]


class LocalSolutions(ABC):
    """All the pieces of a solution. A subclass says how to reach their holders.

    Attributes:
        holders: The holder of each piece.
    """

    holders: Integers

    @abstractmethod
    def ask(self, questions: dict[int, Question]) -> list[Any]:
        """Put a question to each of some holders. Return what `Share.answer` gives there, in the same order."""

    @property
    def shares(self) -> list[int]:
        """The holders that have any pieces, in order."""
        return list(np.unique(self.holders).tolist())

    def fetch(self, numbers: Sequence[int]) -> list[LocalSolution]:
        """Return the pieces with these numbers. Each holder is asked once."""
        wanted = defaultdict[int, list[int]](list)
        for number in numbers:
            wanted[int(self.holders[number])].append(number)
        fetched: dict[int, LocalSolution] = {}
        for asked, pieces in zip(wanted.values(), self.ask(dict(wanted)), strict=True):
            fetched.update(zip(asked, pieces, strict=True))
        return [fetched[number] for number in numbers]

    def __iter__(self) -> Iterator[LocalSolution]:
        numbers = range(len(self.holders))
        for start in numbers[:: _CHUNKS.pieces]:
            yield from self.fetch(numbers[start : start + _CHUNKS.pieces])

    def arrays(self) -> dict[str, Floats]:
        """Return the arrays that are kept with the pieces, each joined from the rows of all holders."""
        rows_by_holder = self.ask(dict.fromkeys(self.shares, "arrays"))
        return {name: np.concatenate([rows[name] for rows in rows_by_holder]) for name in rows_by_holder[0]}

    def share(self, holder: int) -> Share:
        """Fetch all that one holder keeps: its pieces and its arrays."""
        (pieces,) = self.ask({holder: "pieces"})
        (arrays,) = self.ask({holder: "arrays"})
        return Share(pieces, arrays)

    def gathered(self) -> "Gathered":
        """Fetch all the pieces into this process's memory."""
        return Gathered(self._as_one_share())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle all the pieces themselves, since a copy could not reach their holders."""
        return Gathered, (self._as_one_share(),)

    def _as_one_share(self) -> Share:
        return Share(dict(enumerate(self)), self.arrays())


class Gathered(LocalSolutions):
    """Pieces that are all in this process's memory."""

    def __init__(self, share: Share) -> None:
        self._share = share
        self.holders = np.zeros(len(share.pieces), dtype=int)

    def ask(self, questions: dict[int, Question]) -> list[Any]:
        """Answer each question from memory, as the only holder. Return the answers in the same order."""
        return [self._share.answer(question) for question in questions.values()]


class Lent(LocalSolutions):
    """Pieces that stay on the ranks that solved for them. Make it on all ranks together, each with its own `share`."""

    def __init__(self, comm: Any, holders: Integers, share: Share) -> None:
        self.holders = holders
        self._loan = Loan(comm, share.answer)

    def ask(self, questions: dict[int, Question]) -> list[Any]:
        """Send each rank its question, and return the answers in the same order. Any one rank may call this alone."""
        return self._loan.ask(questions)


class PieceCache:
    """Evaluates pieces, and keeps each one that it has had to fetch."""

    def __init__(self, pieces: LocalSolutions) -> None:
        self._pieces = pieces
        self._fetched: dict[int, LocalSolution] = {}

    def evaluate(
        self,
        function: Callable[[LocalSolution, Floats], Floats],
        subdomains: Integers,
        points: Floats,
        value_shape: tuple[int, ...],
    ) -> Floats:
        """Apply `function(piece, points)` at n `points` that lie in the given `subdomains`: (n, *value_shape).

        `points` is (n, dimension), in the pieces' own coordinates, and `subdomains` is (n,). `function` is given m
        of the points of one piece at a time, and returns (m, *value_shape).
        """
        numbers, counts = np.unique(subdomains, return_counts=True)
        self._fetch_missing(numbers.tolist())
        rows_by_piece = np.split(np.argsort(subdomains, kind="stable"), np.cumsum(counts))
        values = np.empty((len(points), *value_shape))
        for number, rows in zip(numbers.tolist(), rows_by_piece, strict=False):
            for start in range(0, len(rows), _CHUNKS.points):
                chunk = rows[start : start + _CHUNKS.points]
                values[chunk] = function(self._fetched[number], points[chunk])
        return values

    def _fetch_missing(self, numbers: list[int]) -> None:
        missing = [number for number in numbers if number not in self._fetched]
        missing.sort(key=lambda number: self._pieces.holders[number])  # so that each file is read once
        for start in range(0, len(missing), _CHUNKS.pieces):
            chunk = missing[start : start + _CHUNKS.pieces]
            self._fetched.update(zip(chunk, self._pieces.fetch(chunk), strict=True))
