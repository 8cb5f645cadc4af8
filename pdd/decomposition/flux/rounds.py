"""Rounds that drive the flux jump rho = g - S v to zero, by the generalised conjugate residual method (GCR).

Each round finds a correction of the nodal values v, then takes the best combination of all corrections so far. The
vectors stay with the ranks that own them, and rank 0 decides from a few sums. Nothing here knows the dimension.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import repeat
from typing import Any, Protocol

import numpy as np

from pdd.sampling.ownership import Halo, PartialSums, partial_sums, total
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats, Integers, Mask
from solvers.kernels.products import rows_times_matrices, segment_dots

_MOST_DIRECTIONS = 240  # that are kept; then the rounds start afresh from where they are
_RECENT_ROUNDS, _FIRST_RATE = 4, 0.8  # over which the contraction is measured; and what is assumed before it can be
_SAFETY = 5  # a correction measures the error only as well as the walks see it
_DEPENDENT = 1e-9  # a correction with less than this share of its square that is new is dropped


class Corrector(Protocol):
    """A rank's part in a correction: what it sends to the interface solve, and what it makes of the answer."""

    def restrict(self, jump: Floats) -> Floats: ...

    def prolong(self, answer: Floats) -> Floats: ...

    def smooth(self, jump: Floats) -> Floats:
        """A second, local correction, for the jump that the first leaves."""
        ...


class LocalSystem:
    """One rank's share of S v = g, and of the corrections so far.

    Vectors run over the nodes of the subdomains that the rank knows; `nodes[s]` are those of subdomain s. They are
    complete at every node whose subdomains are all known. In a sum, the first subdomain that has a node counts it.
    """

    corrector: Corrector

    def __init__(self, halo: Halo, nodes: Mapping[int, Integers], free: Mask, schur: Mapping[int, Floats]) -> None:
        self.halo, self.nodes, self.free, self._schur = halo, nodes, free, schur
        self._all = np.concatenate([np.empty(0, int), *(nodes[number] for number in halo.known)])
        self._first_copies = np.unique(self._all, return_index=True)[1]
        ends = np.cumsum([0, *(len(nodes[number]) for number in halo.known)])
        start = halo.known.index(halo.own[0]) if halo.own else 0
        bounds, copies = ends[start : start + len(halo.own) + 1], np.sort(self._first_copies[free])
        self.counted = self._all[copies[(copies >= bounds[0]) & (copies < bounds[-1])]]
        self._segments = np.searchsorted(copies, bounds) - np.searchsorted(copies, bounds[0])
        self._corrections, self._images = np.empty((2, 0, len(free)))  # z, and S z, which are orthonormal
        self._kept = self._new = 0
        halo.send("row sums", {number: np.abs(matrix).sum(axis=1) for number, matrix in schur.items()})

    def use(self, corrector: Corrector) -> None:
        """Take corrections from `corrector`, and forget those so far. This must come in a later call of the pool."""
        if not hasattr(self, "corrector"):  # a row's jump is measured against its size, which makes it an error in v
            self._weights = 1 / self.assemble(self.halo.receive("row sums"), masked=False) ** 2
        self.corrector, self._kept = corrector, 0

    def assemble(self, parts: Mapping[int, Floats], masked: bool = True) -> Floats:
        """The sum of a vector from each known subdomain, in their order."""
        total = np.bincount(self._all, np.concatenate([np.empty(0), *parts.values()]), len(self.free)).astype(float)
        return total * self.free if masked else total

    def pose(self, guesses: Mapping[int, Floats], fluxes: Mapping[int, Floats]) -> None:
        """Begin a solve, from each own subdomain's nodal values and its flux for those."""
        self.halo.send("guesses", guesses)
        self.halo.send("fluxes", fluxes)

    def begin(self) -> "_Products":
        guesses = self.halo.receive("guesses").values()
        self.values = np.concatenate([np.empty(0), *guesses])[self._first_copies]
        self._jump, self._new = self.assemble(self.halo.receive("fluxes")), 0
        return self._products(0.0)

    def update(self, step: "_Step") -> tuple[Floats, float]:
        """Returns what the interface solve needs for the next correction, and the largest value."""
        rows, first = self._kept + self._new, np.zeros(len(step.combinations), dtype=int)
        for vectors, target, sign in ((self._corrections, self.values, 1), (self._images, self._jump, -1)):
            found = rows_times_matrices(step.combinations, vectors[None, :rows], first)
            target += sign * found[0]
            vectors[self._kept : self._kept + len(found) - 1] = found[1:]
        self._kept, self._new = step.kept, 0
        return self.corrector.restrict(self._jump), float(np.abs(self.values[self.counted]).max(initial=0))

    def correct(self, answer: Floats) -> None:
        if len(self._images) < self._kept + 2:
            more = np.empty((self._kept + 32, len(self.free)))
            self._corrections, self._images = (np.vstack([each, more]) for each in (self._corrections, self._images))
        self._multiply(self.corrector.prolong(answer))

    def smooth(self) -> None:
        self._multiply(self.corrector.smooth(self._jump - self._take_image()))

    def measure(self) -> "_Products":
        self._take_image()
        change = self._corrections[self._kept : self._kept + self._new, self.counted].sum(axis=0)
        return self._products(float(np.abs(change).max(initial=0)))

    def _multiply(self, correction: Floats) -> None:
        self._corrections[self._kept + self._new] = correction = correction * self.free
        self.halo.send("images", {k: matrix @ correction[self.nodes[k]] for k, matrix in self._schur.items()})

    def _take_image(self) -> Floats:
        self._images[self._kept + self._new] = image = self.assemble(self.halo.receive("images"))
        self._new += 1
        return image

    def _products(self, change: float) -> "_Products":
        rows = np.vstack([self._images[: self._kept + self._new], self._jump])
        dots = [segment_dots(rows, each * self._weights, self.counted, self._segments) for each in rows[self._kept :]]
        return _Products(partial_sums(np.stack(dots, axis=2), min(self.halo.own, default=0)), change)


@dataclass(frozen=True)
class _Products:
    """The dot products of (kept images, new images, jump) with (new images, jump), and the largest new correction."""

    sums: PartialSums
    change: float


@dataclass(frozen=True)
class _Step:
    """Row 0 of `combinations` of the corrections is the step, and the others replace the new corrections."""

    combinations: Floats
    kept: int


def _best_step(products: Floats) -> tuple[_Step, float]:
    """The step that leaves the least jump, and the norm of the jump before it."""
    new = products.shape[1] - 1
    kept = len(products) - 1 - new
    overlaps, along_kept, gram = products[:kept, :new], products[:kept, new], products[kept:-1, :new]
    scale = 1 / np.sqrt(np.diag(gram) + np.finfo(float).tiny)
    sizes, axes = np.linalg.eigh((gram - overlaps.T @ overlaps) * scale * scale[:, None])
    mixtures = (scale[:, None] * axes[:, sizes > _DEPENDENT] / np.sqrt(sizes[sizes > _DEPENDENT])).T
    directions = np.hstack([-mixtures @ overlaps.T, mixtures])
    step = np.concatenate([along_kept, np.zeros(new)]) + (directions @ products[:-1, new]) @ directions
    count = kept + len(directions)
    return _Step(np.vstack([step, directions]), count * (count < _MOST_DIRECTIONS)), float(np.sqrt(products[-1, -1]))


@dataclass(frozen=True)
class Round:
    """`error` is the estimate for the nodal values after the round, and `size` the largest of those.

    `jump` is the norm of rho before it.
    """

    error: float
    jump: float
    size: float


def _error(change: float, jumps: list[float]) -> float:
    """The sum of the corrections to come after one of this size, if the jump falls as it has in the last rounds."""
    recent = jumps[-1 - _RECENT_ROUNDS :]
    rate = (recent[-1] / recent[0]) ** (1 / (len(recent) - 1)) if len(recent) > 1 and recent[0] else _FIRST_RATE
    return _SAFETY * change * rate / max(1 - rate, 0.01)


def _on_system(worker: Any, method: Callable[..., Any], *arguments: Any) -> Any:
    return method(worker.system, *arguments)


def _correct(worker: Any, answer: Floats) -> None:
    worker.system.correct(answer)


def rounds(pool: WorkerPool[Any], solve: Callable[[list[Floats]], list[Floats]], smooth: bool) -> Iterator[Round]:
    """Go on for as long as the caller asks. Each worker's `system` must have been posed.

    `solve` is the interface solve on rank 0, from what each rank's corrector sends to what it gets back.
    """
    reports: list[_Products] = pool.each(_on_system, LocalSystem.begin)
    jumps: list[float] | None = None  # the first step only uses the corrections of earlier solves
    while True:
        products = total(each.sums for each in reports)
        if not np.isfinite(products).all():
            yield from repeat(Round(np.inf, np.inf, np.inf))
        step, jump = _best_step(products)
        restricted, sizes = zip(*pool.each(_on_system, LocalSystem.update, step), strict=True)
        if jumps is None:
            jumps = []
        else:
            jumps.append(jump)
            yield Round(_error(max(each.change for each in reports), jumps), jump, max(sizes))
        pool.at(range(pool.size), _correct, solve(list(restricted)))
        if smooth:
            pool.each(_on_system, LocalSystem.smooth)
        reports = pool.each(_on_system, LocalSystem.measure)
