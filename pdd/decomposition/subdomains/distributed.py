"""Rank 0's access to the field that the workers hold, and what becomes of that field when the job ends.

- A *field* is the solution u of an elliptic problem, on a domain that is cut into subdomains.
- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- A subdomain's *position* is its place in the fixed order of the *tree*, which halves the subdomains repeatedly.
- A *piece* is the solution on one subdomain. A rank's *share* is its pieces and its rows of the result's arrays.
- *Local* points are in the coordinates of the meshes, which in the plane are scaled from the user's.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pdd.decomposition.subdomains.setup import FieldSetup
from pdd.decomposition.subdomains.worker import FieldWorker
from pdd.results.data import ResultData
from pdd.results.files import parts
from pdd.results.pieces import Lent, LocalSolutions, Share
from pdd.results.tilings.base import Located
from pdd.sampling.ownership import Ownership, PartialSums, merged_sums, total
from pdd.sampling.pool import WorkerPool, added
from pdd.sampling.ranks.lending import can_lend
from pdd.sampling.ranks.world import world
from solvers.arrays import Floats, Integers

# A field is large from either of these on. It then stays on its ranks, and each of them writes its own files.
_MANY_SUBDOMAINS = 1024
_MANY_UNKNOWNS = 2 * 10**6

# Gives an array with a row for each of some local points, from a worker and the number of their subdomain.
PointFunction = Callable[[Any, int, Floats], Floats]

_kept: list[Share] = []  # this rank's share of a large field, from the end of its job until `lent` takes it


class Sizes(NamedTuple):
    """The counts over all subdomains that the summary reports."""

    elements: int
    unknowns: int
    factorisations: int


class DistributedField(LocalSolutions):
    """The subdomains of a `setup`, divided among the workers of a `pool`. At first they are divided evenly."""

    def __init__(self, setup: FieldSetup, pool: WorkerPool[Any]) -> None:
        self.setup = setup
        self.pool = pool
        tree = setup.partition.tree
        self.ownership = Ownership(tree.order, tree.positions, Ownership.even_bounds(len(tree), pool.size))
        self.holders = self.ownership.at(tree.positions)
        pool.run(methodcaller("own", self.ownership.bounds))

    def move(self, bounds: Integers) -> None:
        """Move subdomains between the ranks, so that rank r owns those from the position `bounds[r]` on."""
        self.ownership = dataclasses.replace(self.ownership, bounds=bounds)
        self.holders = self.ownership.at(self.ownership.positions)
        self.pool.run(methodcaller("move", bounds))

    def sum(self, method: Callable[..., PartialSums], *arguments: Any) -> Floats:
        """Call `method(worker, *arguments)` on each rank, and return the total of the partial sums that it gives.

        No bit of the total depends on the number of ranks.
        """
        return total(self.pool.reduce(merged_sums, method, *arguments))

    def evaluate(self, function: PointFunction, points: Floats) -> Floats:
        """Return what a `function` finds at some points of the domain, each on the rank that owns its subdomain."""
        if not len(points):
            return np.empty(0)
        return self.evaluate_located(function, self.setup.locate(points))

    def evaluate_located(self, function: PointFunction, located: Located) -> Floats:
        """Do what `evaluate` does, for one or more points whose subdomains are known."""
        order = np.argsort(located.subdomains, kind="stable")
        numbers, firsts = np.unique(located.subdomains[order], return_index=True)
        groups = np.split(located.local_points[order], firsts[1:])
        tasks = [(function, number, group) for number, group in zip(numbers.tolist(), groups, strict=True)]
        rows = self.pool.at(self.ownership.owners(numbers), _evaluate, tasks)
        return np.concatenate(rows)[np.argsort(order)]

    def values(self, points: Floats) -> Floats:
        """Return u at some points of the domain, which are in the user's coordinates."""
        return self.evaluate(_values, points) + self.setup.offset

    def gradients(self, points: Floats) -> Floats:
        """Return the gradient of u at some points of the domain, (points, dimension)."""
        return self.evaluate(_gradients, points)

    def sizes(self) -> Sizes:
        return Sizes(*self.pool.reduce(added, FieldWorker.sizes).tolist())

    def is_large(self) -> bool:
        """Return whether the field is too large to be gathered on one rank unasked."""
        return len(self.setup.partition) >= _MANY_SUBDOMAINS or self.sizes().unknowns >= _MANY_UNKNOWNS

    def ask(self, questions: dict[int, list[int] | str]) -> list[Any]:
        """Put a question to each of some ranks, by number. Return what `Share.answer` gives there, in that order."""
        return self.pool.at(list(questions), _answer, list(questions.values()))

    def write(self, folder: Path, write: Callable[[Path, int, Share], Any]) -> list[Any]:
        """Have each rank call `write(folder, rank, share)` with its share. Return what they return."""
        return parts.write_by_owners(self.pool, folder, FieldWorker.share, write)


def _evaluate(worker: FieldWorker, task: tuple[PointFunction, int, Floats]) -> Floats:
    function, number, local_points = task
    return function(worker, number, local_points)


def _values(worker: FieldWorker, number: int, local_points: Floats) -> Floats:
    return worker.setup.tiling.values(worker.piece(number), local_points)


def _gradients(worker: FieldWorker, number: int, local_points: Floats) -> Floats:
    return worker.setup.tiling.gradients(worker.piece(number), local_points)


def _answer(worker: FieldWorker, question: list[int] | str) -> Any:
    return worker.share().answer(question)


def _keep(worker: FieldWorker) -> None:
    _kept[:] = [worker.share()]


@dataclass(frozen=True)
class _LeftOnRanks:
    """Stands for the pieces of a solution that are still on the ranks. `holders` has the rank of each."""

    holders: Integers


def outlasting(data: ResultData) -> ResultData:
    """On rank 0, as a job ends: return the `data` in a form that can be sent to every rank.

    A small solution is gathered. A large one stays on its ranks, if they can go on answering for it; see `lent`.
    """
    if data.solution is None or not isinstance(data.solution.pieces, DistributedField):
        return data
    field = data.solution.pieces
    if data.solution.large and field.pool.size > 1 and can_lend():
        field.pool.run(_keep)
        return _with_pieces(data, _LeftOnRanks(field.holders))
    return _with_pieces(data, field.gathered())


def lent(data: ResultData, comm: Any) -> ResultData:
    """On every rank, after a job: return what `outlasting` gave, with a solution that any rank can read."""
    pieces: Any = None if data.solution is None else data.solution.pieces
    if not isinstance(pieces, _LeftOnRanks):
        return data
    return _with_pieces(data, Lent(world(comm), pieces.holders, _kept.pop()))


def _with_pieces(data: ResultData, pieces: Any) -> ResultData:
    assert data.solution is not None
    return dataclasses.replace(data, solution=dataclasses.replace(data.solution, pieces=pieces))
