"""Rounds that drive the flux jump rho = g - S v to zero, by the generalised conjugate residual method (GCR).

Each round finds a correction of the nodal values v, then takes the best combination of all corrections so far. The
vectors stay with the ranks that own them, and rank 0 decides from a few sums. Nothing here knows the dimension.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any, Protocol

import numpy as np

from pdd.sampling.ownership import Halo, PartialSums, merged_sums, partial_sums, total
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats, Integers, Mask
from solvers.kernels.products import rows_times_matrices, segment_dots

_FIRST_ROWS = 80
_RECENT_ROUNDS, _FIRST_RATE = 4, 0.8  # over which the contraction is measured; and what is assumed before it can be
_SAFETY = 5  # a correction measures the error only as well as the walks see it
_DEPENDENT = 1e-9  # a correction with less than this share of its square that is new is dropped


class StalledRounds(Exception):
    """The rounds have stopped contracting."""


def unit_for(tolerance: float) -> float:
    """In which the rounds count u, so that no square leaves the range of doubles. A power of two adds no rounding."""
    return 2.0 ** math.frexp(tolerance)[1]


class Corrector(Protocol):
    """A rank's part in a correction, which need be right only at the nodes of its own subdomains."""

    smooths: bool

    def correct(self, jump: Floats) -> tuple[Floats, Floats]:
        """With, for each own subdomain, a sum of the variances that the walks see in it, and their number."""
        ...

    def smooth(self, jump: Floats) -> Floats:
        """A second, local correction, for the jump that the first leaves."""
        ...


class LocalSystem:
    """One rank's share of S v = g, and of the corrections so far. All ranks call its methods together.

    Vectors run over the nodes of the subdomains that the rank knows; `nodes[s]` are those of subdomain s. Jumps are
    complete at every node whose subdomains are all known. `own_nodes` are those of the own subdomains, end to end.
    In a sum the first subdomain that has a node `counts` it, if it is free; the rank's are the nodes `counted`.

    `schur` has each own subdomain's part of S, as anything that multiplies a vector, and `sizes` those of its rows. Own
    nodes that are not `shared` belong to one subdomain alone, and other ranks do not list them.
    """

    def __init__(
        self,
        halo: Halo,
        nodes: Mapping[int, Integers],
        free: Mask,
        schur: Mapping[int, Any],
        sizes: Sequence[Floats],
        shared: Mask | bool = True,
    ) -> None:
        self.halo, self.nodes, self.free, self.schur = halo, nodes, free, schur
        self._all = np.concatenate([np.empty(0, int), *(nodes[number] for number in halo.known)])
        self._first_copies = np.unique(self._all, return_index=True)[1]
        ends = np.cumsum([0, *(len(nodes[number]) for number in halo.known)])
        start = halo.known.index(halo.own[0]) if halo.own else 0
        bounds, copies = ends[start : start + len(halo.own) + 1], np.sort(self._first_copies[free])
        self.own_nodes, self.counts = (
            self._all[bounds[0] : bounds[-1]],
            np.isin(np.arange(bounds[0], bounds[-1]), copies),
        )
        self.counted = self.own_nodes[self.counts]
        self._segments = np.searchsorted(copies, bounds) - np.searchsorted(copies, bounds[0])
        self._exchange = halo.channel(np.diff(bounds), shared)
        # z, and S z, which are orthonormal. A row takes no memory until it is written.
        self._corrections, self._images = np.empty((2, _FIRST_ROWS, len(free)))
        self._kept = self._new = 0
        # A row's jump is measured against its size, which makes it an error in v.
        self._weights = 1 / self.assemble(sizes, masked=False) ** 2

    def use(self, corrector: Corrector, in_energy: bool = False) -> None:
        """Take corrections from `corrector`, and forget those so far.

        If S is symmetric and positive definite, steps may leave the least error `in_energy`, and not the least jump.
        That cannot stagnate where a good step raises the jump, as it does beside a far better conductor.
        """
        self._corrector, self._in_energy, self._kept = corrector, in_energy, 0

    def assemble(self, parts: Sequence[Floats], masked: bool = True) -> Floats:
        """From a vector for each own subdomain, the sum of those of the known ones, in their order."""
        total = np.bincount(self._all, self._exchange(np.concatenate([np.empty(0), *parts])), len(self.free))
        return np.multiply(total, self.free if masked else 1, dtype=float)

    def begin(self, guesses: Sequence[Floats], fluxes: Sequence[Floats]) -> "Products":
        """Begin a solve, from each own subdomain's nodal values and its flux for those."""
        self.values = self._exchange(np.concatenate([np.empty(0), *guesses]))[self._first_copies]
        self._jump, self._new = self.assemble(fluxes), 0
        return self._products(np.zeros((len(guesses), 2)))

    def update(self, step: "_Step") -> None:
        rows, first = self._kept + self._new, np.zeros(len(step.combinations), dtype=int)
        for vectors, target, sign in ((self._corrections, self.values, 1), (self._images, self._jump, -1)):
            found = rows_times_matrices(step.combinations, vectors[None, :rows], first)
            target += sign * found[0]
            vectors[self._kept : self._kept + len(found) - 1] = found[1:]
        self._kept, self._new = step.kept, 0
        if len(self._images) < self._kept + 3:
            more = np.empty((2, 2 * len(self._images), len(self.free)))
            more[0, : self._kept], more[1, : self._kept] = self._corrections[: self._kept], self._images[: self._kept]
            self._corrections, self._images = more

    def advance(self, step: "_Step") -> "Products":
        """Take the step, and find the corrections for the next."""
        self.update(step)
        correction, variances = self._corrector.correct(self._jump)
        image = self._multiply(correction)
        if self._corrector.smooths:
            self._multiply(self._corrector.smooth(self._jump - image))
        return self._products(variances)

    def _multiply(self, correction: Floats) -> Floats:
        row, self._new = self._kept + self._new, self._new + 1
        self._corrections[row] = correction = correction * self.free
        self._images[row] = self.assemble([matrix @ correction[self.nodes[k]] for k, matrix in self.schur.items()])
        return self._images[row]

    def _products(self, variances: Floats) -> "Products":
        images, tests = (each[: self._kept + self._new + 1] for each in (self._images, self._corrections))
        images[-1] = self._jump
        if self._in_energy:
            tests[-1], vectors = self._jump * self._weights, images[self._kept :]
        else:
            tests, vectors = images, images[self._kept :] * self._weights
        dots = [segment_dots(tests, each, self.counted, self._segments) for each in vectors]
        change = self._corrections[self._kept : self._kept + self._new, self.counted].sum(axis=0)
        sizes = (float(np.abs(each).max(initial=0)) for each in (change, self.values[self.counted] + change))
        return Products(partial_sums(np.hstack([variances, *dots]), self.halo.first), len(dots), *sizes)


@dataclass(frozen=True)
class Products:
    """The `sums` are the two of the variance; and then for each of so many `columns`, the new images and the jump, its
    dot products with the kept images, the new ones and the jump; in energy, with the corrections in place of their
    images. `change` is the largest new correction, and `size` the largest value once that is added."""

    sums: PartialSums
    columns: int
    change: float
    size: float

    @classmethod
    def of_all(cls, parts: list["Products"]) -> "Products":
        change, size = max(each.change for each in parts), max(each.size for each in parts)
        return cls(merged_sums(each.sums for each in parts), parts[0].columns, change, size)


@dataclass(frozen=True)
class _Step:
    """Row 0 of `combinations` of the corrections is the step, and the others replace the new corrections."""

    combinations: Floats
    kept: int


def _best_step(products: Floats, most_directions: int) -> tuple[_Step, float]:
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
    return _Step(np.vstack([step, directions]), count * (count < most_directions)), float(np.sqrt(products[-1, -1]))


@dataclass(frozen=True)
class Round:
    """`error` is the estimate for the nodal values after the round, and `size` the largest of those.

    `jump` is the norm of rho before it. `variance` is that of its correction where the walks from a node end, as a
    mean over the nodes.
    """

    error: float
    jump: float
    size: float
    variance: float = 0.0


def _error(change: float, jumps: list[float]) -> float:
    """The sum of the corrections to come after one of this size, if the jump falls as it has in the last rounds."""
    recent = jumps[-1 - _RECENT_ROUNDS :]
    rate = (recent[-1] / recent[0]) ** (1 / (len(recent) - 1)) if len(recent) > 1 and recent[0] else _FIRST_RATE
    return _SAFETY * change * rate / max(1 - rate, 0.01)


def _advance(worker: Any, step: _Step) -> Products:
    system: LocalSystem = worker.system
    return system.advance(step)


def _update(worker: Any, step: _Step) -> None:
    worker.system.update(step)


class _Rounds:
    """They go on for as long as the caller asks, from the `products` that each worker's `system` began with. The last
    one's step is taken by `finish`."""

    def __init__(self, pool: WorkerPool[Any], products: Products, most_directions: int) -> None:
        self._pool, self._products, self._most_directions = pool, products, most_directions
        self._step: _Step | None = None

    def __iter__(self) -> Iterator[Round]:
        products, jumps, first = self._products, list[float](), True
        while np.isfinite(sums := total(products.sums)).all():
            self._step, jump = _best_step(sums[2:].reshape(products.columns, -1).T, self._most_directions)
            if not first:  # whose step only uses the corrections of earlier solves
                jumps.append(jump)
                yield Round(_error(products.change, jumps), jump, products.size, float(sums[0] / max(sums[1], 1)))
            products, first = self._pool.reduce(Products.of_all, _advance, self._step), False
        self._step = None
        yield from repeat(Round(np.inf, np.inf, np.inf))

    def finish(self) -> None:
        if self._step:
            self._pool.run(_update, self._step)


@dataclass(frozen=True)
class RoundLoop:
    """Rank 0's side of a solve, in which u counts in this `unit`.

    The jump must fall tenfold within so many rounds of `patience`; None stands for corrections that are exact. Once
    the `most_directions` are kept, the rounds start afresh from where they are.
    """

    pool: WorkerPool[Any]
    unit: float
    patience: int | None
    most_directions: int

    def __call__(self, products: Products, tolerance: float, share: float, reduction: float) -> Iterator[Round]:
        """The rounds, until the error is under `tolerance` or under this `share` of the largest value, and the jump
        has fallen by `reduction`. The workers then hold the nodal values. Raises StalledRounds."""
        rounds, jumps, unit, patience = (
            _Rounds(self.pool, products, self.most_directions),
            list[float](),
            self.unit,
            self.patience,
        )
        # The first exact correction solves the system, and the second measures its rounding.
        for scaled in islice(rounds, patience is None, None):
            yield (each := Round(unit * scaled.error, scaled.jump, unit * scaled.size, unit * scaled.variance * unit))
            jumps.append(each.jump)
            allowed = max(tolerance, share * each.size)
            trusted = each.jump <= reduction * jumps[0] or each.error <= reduction * allowed
            if patience is None or (each.error <= allowed and trusted):
                rounds.finish()
                return
            if math.isinf(each.jump) or (len(jumps) > patience and each.jump >= 0.1 * jumps[-1 - patience]):
                raise StalledRounds
