"""The solution on each subdomain, wherever it is kept: in memory, on other ranks, or in files."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdd.sampling.lending import Loan
from solvers.arrays import Floats, Integers
from solvers.fem.functions import FEFunction

AT_ONCE = 256  # pieces that are fetched


@dataclass(frozen=True)
class Share:
    """One rank's `pieces`, by number, and its rows of the `arrays` that are as large as the problem."""

    pieces: dict[int, FEFunction]
    arrays: dict[str, Floats] = field(default_factory=dict)

    def answer(self, question: list[int] | str) -> Any:
        """Some of the pieces, or else the attribute of this name."""
        return getattr(self, question) if isinstance(question, str) else [self.pieces[k] for k in question]


class Pieces(ABC):
    """Each is in one of the shares: that of its entry in `holders`."""

    holders: Integers

    @abstractmethod
    def ask(self, questions: dict[int, list[int] | str]) -> list[Any]:
        """What each of these shares answers."""

    @property
    def shares(self) -> list[int]:
        return list(np.unique(self.holders).tolist())

    def fetch(self, numbers: Sequence[int]) -> list[FEFunction]:
        wanted = defaultdict[int, list[int]](list)
        for number in numbers:
            wanted[int(self.holders[number])].append(number)
        answers = dict(zip(wanted, map(iter, self.ask(dict(wanted))), strict=True))
        return [next(answers[int(self.holders[number])]) for number in numbers]

    def __iter__(self) -> Iterator[FEFunction]:
        for start in range(0, len(self.holders), AT_ONCE):
            yield from self.fetch(range(len(self.holders))[start : start + AT_ONCE])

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


class Gathered(Pieces):
    def __init__(self, share: Share) -> None:
        self._share, self.holders = share, np.zeros(len(share.pieces), dtype=int)

    def ask(self, questions: dict[int, list[int] | str]) -> list[Any]:
        return list(map(self._share.answer, questions.values()))


class Lent(Pieces):
    """On the ranks that solved for them. Make it on all of those together, each with its own `share`."""

    def __init__(self, comm: Any, holders: Integers, share: Share) -> None:
        self.holders, self._loan = holders, Loan(comm, share.answer)

    def ask(self, questions: dict[int, list[int] | str]) -> list[Any]:
        return self._loan.ask(questions)
