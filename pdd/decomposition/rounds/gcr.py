"""Rank 0's side of the rounds: the generalised conjugate residual method (GCR) for the interface system S v = g.

The residual rho = g - S v is the jump of the flux across the interfaces. Each round finds one or two new corrections z
of v, and then steps by the combination of all corrections so far that leaves the least jump. The vectors stay with the
ranks that own them (see `system.py`). Rank 0 sees only their dot products, and decides when to stop.

- S is the matrix of the system for the unknowns on the interfaces: the sum of the subdomains' Schur complements.
- v holds the unknowns on the interfaces, and a *round* is one iteration.
- The *image* of a correction z is S z. *Directions* are combinations of corrections whose images are orthonormal.
- The corrections come from a preconditioner, which may rest on random *walks*.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdd.sampling.ownership import PartialSums, merged_sums, total
from solvers.arrays import Floats

_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class RoundPolicy:
    """How the rounds judge their own error. All of these were chosen by trial."""

    # The contraction of the jump is a mean over so many of the last rounds, as it swings from one to the next.
    recent_rounds: int = 4
    # The contraction that is assumed until two rounds can be compared, and the slowest that is believed.
    first_rate: float = 0.8
    slowest_rate: float = 0.99
    # A correction shows the error only as well as the walks see it, so the estimate is raised by this factor.
    safety: float = 5.0
    # A small correction is trusted once the jump has fallen by this factor, or if it is this far under its tolerance.
    trusted_reduction: float = 0.01
    # The rounds have stalled if the jump does not fall by this factor within their patience.
    least_reduction: float = 0.1
    # A correction is dropped if less than this share of its square is new, as rounding would swamp that part.
    least_new_share: float = 1e-9


ROUNDS = RoundPolicy()


class StalledRounds(Exception):
    """The rounds have stopped contracting."""


@dataclass(frozen=True)
class RoundLimits:
    """What the rounds may spend on one kind of system.

    Attributes:
        patience: The rounds within which the jump must fall tenfold. None says that the corrections are exact.
        most_directions: The directions that are kept. Beyond those, the rounds start afresh from where they are.
        precision: The share of a solution's size that one solve can reach before its own rounding stops it.
    """

    patience: int | None
    most_directions: int
    precision: float


@dataclass(frozen=True)
class Accuracy:
    """A solve ends when the error of v is under the `tolerance`, or under this `share` of v's largest entry."""

    tolerance: float
    share: float


@dataclass(frozen=True)
class Products:
    """The sums of one round, over some ranks.

    Attributes:
        sums: Two sums for the variance of the walks, and then a matrix of dot products, column by column. Its columns
            are for the images S z of the new corrections, and the jump. Its rows are for the kept images, the new ones
            and the jump; where steps are taken in energy, for the corrections z in place of their images.
        columns: The number of those columns.
        change: The largest entry of the sum of the new corrections.
        size: The largest entry of v, once they are added.
    """

    sums: PartialSums
    columns: int
    change: float
    size: float

    @classmethod
    def of_all(cls, parts: list["Products"]) -> "Products":
        """Combine the products of several ranks."""
        return cls(
            sums=merged_sums(part.sums for part in parts),
            columns=parts[0].columns,
            change=max(part.change for part in parts),
            size=max(part.size for part in parts),
        )


@dataclass(frozen=True)
class Step:
    """What every rank does with its corrections at the end of a round.

    Attributes:
        combinations: Rows of weights on the kept corrections and then the new ones. The first row is the change of v.
            The others are directions with orthonormal images, which replace the new corrections.
        kept_before: The number of directions that were kept before this round.
        kept: The number that are kept after it.
    """

    combinations: Floats
    kept_before: int
    kept: int


@dataclass(frozen=True)
class Round:
    """What one round found.

    Attributes:
        error: The estimated error of v after it.
        jump: The norm of the jump before it.
        size: The largest entry of v after it.
        variance: The variance of its correction where the walks from a node end, as a mean over the nodes.
    """

    error: float
    jump: float
    size: float
    variance: float = 0.0


def unit_for(tolerance: float) -> float:
    """Return the unit in which the rounds count u, so that no square overflows. It is a power of two."""
    return 2.0 ** math.frexp(tolerance)[1]


def best_step(products: Products, most_directions: int) -> Step | None:
    """Return the step that leaves the least jump, or None if the `products` are not finite."""
    sums = total(products.sums)
    if not np.isfinite(sums).all():
        return None
    dots = sums[2:].reshape(products.columns, -1).T
    new = products.columns - 1
    kept = len(dots) - 1 - new
    overlaps = dots[:kept, :new]
    gram = dots[kept:-1, :new]
    along_jump = dots[:-1, new]

    # Make the new images orthogonal to the kept ones, and orthonormal among themselves.
    scale = 1 / np.sqrt(np.abs(np.diag(gram)) + _TINY)  # rounding can make an energy negative; that is dropped below
    squares, axes = np.linalg.eigh((gram - overlaps.T @ overlaps) * scale * scale[:, None])
    independent = squares > ROUNDS.least_new_share
    mixtures = (scale[:, None] * axes[:, independent] / np.sqrt(squares[independent])).T
    directions = np.hstack([-mixtures @ overlaps.T, mixtures])

    change = np.concatenate([along_jump[:kept], np.zeros(new)]) + (directions @ along_jump) @ directions
    count = kept + len(directions)
    return Step(np.vstack([change, directions]), kept_before=kept, kept=count if count < most_directions else 0)


def measure_round(products: Products, earlier: Sequence[Round], unit: float) -> Round:
    """Return what the round with these `products` found, after the `earlier` rounds of its solve.

    The error is the sum of the corrections still to come, if they go on falling as the jump has done. The products
    count u in this `unit`, and the error, the size and the variance are in the units of u.
    """
    sums = total(products.sums)
    if not np.isfinite(sums).all():
        return Round(error=math.inf, jump=math.inf, size=math.inf)
    jump = float(np.sqrt(sums[-1]))
    recent = earlier[-ROUNDS.recent_rounds :]
    rate = ROUNDS.first_rate
    if recent and recent[0].jump:
        rate = (jump / recent[0].jump) ** (1 / len(recent))
    error = ROUNDS.safety * products.change * rate / (1 - min(rate, ROUNDS.slowest_rate))
    variance_sum, walk_starts = sums[:2]
    variance = float(variance_sum / max(walk_starts, 1))
    return Round(error=unit * error, jump=jump, size=unit * products.size, variance=unit * variance * unit)


def is_solved(rounds: Sequence[Round], accuracy: Accuracy, limits: RoundLimits) -> bool:
    """Return whether a solve ends after these `rounds`. Raise StalledRounds if they will not reach the `accuracy`."""
    if not rounds:
        return False
    last = rounds[-1]
    if math.isinf(last.jump):  # more rounds cannot help, and the error estimate will report it
        return True
    if limits.patience is None:  # the first exact correction solves the system, and the second measures its rounding
        return len(rounds) == 2
    allowed = max(accuracy.tolerance, accuracy.share * last.size)
    jump_has_fallen = last.jump <= ROUNDS.trusted_reduction * rounds[0].jump
    if last.error <= (allowed if jump_has_fallen else ROUNDS.trusted_reduction * allowed):
        return True
    if len(rounds) > limits.patience and last.jump >= ROUNDS.least_reduction * rounds[-1 - limits.patience].jump:
        raise StalledRounds
    return False
