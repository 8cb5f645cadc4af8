"""The solution on each subdomain, wherever it is kept: in memory, on other ranks, or in files."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from pdd.sampling.ranks.lending import Loan
from solvers.arrays import Floats, Integers

LocalSolution: TypeAlias = Any  # an FEFunction, or in three dimensions a BoxFunction
_AT_ONCE = 256  # pieces that are fetched
_POINTS_AT_ONCE = 50_000  # each takes some hundred bytes while it is evaluated


@dataclass(frozen=True)
class Share:
    """One rank's `pieces`, by number, and its rows of the `arrays` that are as large as the problem."""

    pieces: dict[int, LocalSolution]
    arrays: dict[str, Floats] = field(default_factory=dict)

    def answer(self, question: list[int] | str) -> Any:
        """Some of the pieces, or else the attribute of this name."""
        return getattr(self, question) if isinstance(question, str) else [self.pieces[k] for k in question]


class LocalSolutions(ABC):
    """Each is in one of the shares: that of its entry in `holders`."""

    holders: Integers

    @abstractmethod
    def ask(self, questions: dict[int, list[int] | str]) -> list[Any]:
        """What each of these shares answers."""

    @property
    def shares(self) -> list[int]:
        return list(np.unique(self.holders).tolist())

    def fetch(self, numbers: Sequence[int]) -> list[LocalSolution]:
        wanted = defaultdict[int, list[int]](list)
        for number in numbers:
            wanted[int(self.holders[number])].append(number)
        answers = dict(zip(wanted, map(iter, self.ask(dict(wanted))), strict=True))
        return [next(answers[int(self.holders[number])]) for number in numbers]

    def __iter__(self) -> Iterator[LocalSolution]:
        for start in range(0, len(self.holders), _AT_ONCE):
            yield from self.fetch(range(len(self.holders))[start : start + _AT_ONCE])

    def arrays(self) -> dict[str, Floats]:
        parts = self.ask(dict.fromkeys(self.shares, "arrays"))
        return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}

    def share(self, number: int) -> Share:
        return Share(self.ask({number: "pieces"})[0], self.ask({number: "arrays"})[0])

    def gathered(self) -> "Gathered":
        return Gathered(Share(dict(enumerate(self)), self.arrays()))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds all of them."""
        return Gathered, (Share(dict(enumerate(self)), self.arrays()),)


class FetchedPieces:
    """Keeps those of the `pieces` that have been needed."""

    def __init__(self, pieces: LocalSolutions) -> None:
        self._pieces, self._fetched = pieces, dict[int, LocalSolution]()

    def evaluate(
        self, found: Integers, points: Floats, find: Callable[[LocalSolution, Floats], Floats], shape: tuple[int, ...]
    ) -> Floats:
        """What `find` gives at the points, which lie in the pieces with the numbers `found`."""
        known, order = np.empty((len(points), *shape)), np.argsort(found, kind="stable")
        numbers, counts = np.unique(found, return_counts=True)
        missing = sorted(set(numbers.tolist()) - self._fetched.keys(), key=self._pieces.holders.__getitem__)
        for some in (missing[start : start + _AT_ONCE] for start in range(0, len(missing), _AT_ONCE)):
            self._fetched.update(zip(some, self._pieces.fetch(some), strict=True))
        for number, chosen in zip(numbers.tolist(), np.split(order, np.cumsum(counts)), strict=False):
            for part in (chosen[start : start + _POINTS_AT_ONCE] for start in range(0, len(chosen), _POINTS_AT_ONCE)):
                known[part] = find(self._fetched[number], points[part])
        return known


class Gathered(LocalSolutions):
    def __init__(self, share: Share) -> None:
        self._share, self.holders = share, np.zeros(len(share.pieces), dtype=int)

    def ask(self, questions: dict[int, list[int] | str]) -> list[Any]:
        return list(map(self._share.answer, questions.values()))


class Lent(LocalSolutions):
    """On the ranks that solved for them. Make it on all of those together, each with its own `share`."""

    def __init__(self, comm: Any, holders: Integers, share: Share) -> None:
        self.holders, self._loan = holders, Loan(comm, share.answer)

    def ask(self, questions: dict[int, list[int] | str]) -> list[Any]:
        return self._loan.ask(questions)
