"""Rank 0's access to the solution that the workers hold, and what becomes of that when the job ends."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np

from pdd.decomposition.subdomains import SubdomainWorker
from pdd.results.data import ResultData
from pdd.results.files import parts
from pdd.results.pieces import Lent, LocalSolutions, Share
from pdd.sampling.ownership import Ownership
from pdd.sampling.pool import WorkerPool, added, joined
from pdd.sampling.ranks.lending import can_lend
from pdd.sampling.ranks.world import world
from solvers.arrays import Floats, Integers

_MANY_SUBDOMAINS, _MANY_UNKNOWNS = 1024, 2 * 10**6  # from which a run is large
_PREVIEW_POINTS = 250_000
_kept: list[Share] = []  # from the end of a job until `lent` takes it


class DistributedSolution(LocalSolutions):
    """The `setup` and the workers are those of two dimensions or of three."""

    def __init__(self, setup: Any, pool: WorkerPool[Any]) -> None:
        self.setup, self.pool, tree = setup, pool, setup.partition.tree
        self.ownership = Ownership(tree.order, tree.positions, Ownership.even_bounds(len(tree), pool.size))
        pool.run(_own, self.ownership.bounds)

    def moved(self, bounds: Integers) -> None:
        self.ownership = dataclasses.replace(self.ownership, bounds=bounds)

    def finish(self) -> None:
        """Call once the solve has ended, and before any piece is fetched."""
        self.holders = self.ownership.at(self.ownership.positions)

    def ask(self, questions: dict[int, list[int] | str]) -> list[Any]:
        return self.pool.at(list(questions), _answer, list(questions.values()))

    def write(self, folder: Path, write: Callable[[Path, int, Share], Any]) -> list[Any]:
        return parts.write_by_owners(self.pool, folder, methodcaller("share"), write)

    def evaluate(self, points: Floats, method: Callable[[Any, Any], Floats] = SubdomainWorker.evaluate) -> Floats:
        """The solution at (n, d) local points, or whatever else `method` finds in their subdomains."""
        found = self.setup.partition.locate(points)
        order, numbers = np.argsort(found, kind="stable"), np.unique(found).tolist()
        tasks = list(zip(numbers, np.split(points[order], np.searchsorted(found[order], numbers[1:])), strict=False))
        values = self.pool.at(self.ownership.owners(numbers), method, tasks)
        return np.concatenate(values)[np.argsort(order)] if values else np.empty(0)

    def sizes(self) -> dict[str, int]:
        counts = self.pool.reduce(added, methodcaller("sizes"))
        return dict(zip(("elements", "unknowns", "factorisations"), counts.tolist(), strict=True))

    def is_large(self, unknowns: int) -> bool:
        return len(self.setup.partition) >= _MANY_SUBDOMAINS or unknowns >= _MANY_UNKNOWNS

    def preview(self) -> Floats:
        """u at the centres of an even grid over the domain's bounds, (x, y), for a picture. NaN outside."""
        width, height = np.ptp(self.setup.partition.domain.bounds, axis=0)
        across = math.ceil(math.sqrt(_PREVIEW_POINTS * np.clip(width / height, 1 / 36, 36)))
        found = np.full((across, _PREVIEW_POINTS // across), np.nan)
        for places, values in self.pool.reduce(joined, SubdomainWorker.preview, found.shape):
            found.flat[places] = values
        return found + self.setup.equation.offset


def _own(worker: SubdomainWorker, bounds: Integers) -> None:
    worker.own(bounds)


def _answer(worker: SubdomainWorker, question: list[int] | str) -> Any:
    return worker.share().answer(question)


def _keep(worker: SubdomainWorker) -> None:
    _kept[:] = [worker.share()]


@dataclass(frozen=True)
class _Left:
    """In place of pieces that are still on the ranks."""

    holders: Integers


def outlasting(data: ResultData) -> ResultData:
    """On rank 0, as a job ends: data that every rank can be given. A large solution stays where it is, if it can."""
    if data.solution is None or not isinstance(pieces := data.solution.pieces, DistributedSolution):
        return data
    if not (data.solution.large and pieces.pool.size > 1 and can_lend()):
        return _with_pieces(data, pieces.gathered())
    pieces.pool.run(_keep)
    return _with_pieces(data, _Left(pieces.holders))


def lent(data: ResultData, comm: Any) -> ResultData:
    """On every rank, with what `outlasting` gave: data whose solution any rank can read."""
    left: Any = data.solution and data.solution.pieces
    return _with_pieces(data, Lent(world(comm), left.holders, _kept.pop())) if isinstance(left, _Left) else data


def _with_pieces(data: ResultData, pieces: Any) -> ResultData:
    assert data.solution is not None
    return dataclasses.replace(data, solution=dataclasses.replace(data.solution, pieces=pieces))
