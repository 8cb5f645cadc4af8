"""Cutting the edges of a plane domain where the boundary condition changes, and where its data change their formula.

Points and lengths are local. A *place* on the boundary is the number of an edge and a share of its length.

*Local* coordinates put the domain into the unit square; a `frame` maps them to the user's.
An *entry* is a boundary condition, and its `where` is the field that says where it matches.
A *switch* is an operation that chooses between formulas, such as a comparison. It *turns* where its choice changes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.expressions.switches import MOST_STEPS, TooManySteps, changes_formula, switches
from solvers.features.paths import roots
from solvers.features.sampling import sampled_jumps
from solvers.geometry.edges import Edges
from solvers.geometry.frame import Frame
from solvers.problems.domain import LIMITS
from solvers.problems.fields import Field


@dataclass(frozen=True)
class Cutting:
    """How finely the boundary is examined and cut. Those without a derivation were chosen by trial."""

    # The sample points to a unit length. Changes in what a Python function gives are found only between these.
    looks: int = 2048
    # The halvings that locate a change: they take the samples' spacing of 2^-11 below the rounding of a share.
    bisections: int = 44
    # A change is rounded to so many decimals of its edge, so that one at a round number lands on it.
    decimals: int = 13
    # The data are compared at this distance to each side of a switch: twice the 1e-9 that users write as a margin.
    beside: float = 2e-9
    # To that are added so many spacings of the user's floating-point numbers.
    spacings_beside: int = 100
    # No cut leaves a part shorter than this.
    narrowest_part: float = 1e-8


CUTTING = Cutting()


class Cuts(NamedTuple):
    """Places on the boundary: the numbers of their `edges`, (n,), and the `shares` of their lengths, (n,)."""

    edges: Integers
    shares: Floats


class _Switches(NamedTuple):
    """The places where a switch turns, and the shares (2, n) just before and after each."""

    edges: Integers
    shares: Floats
    beside: Floats


def split(edges: Edges, cuts: Cuts) -> Edges:
    """Cut the edges, but not so near to an end that no condition can change there."""
    from_end = np.minimum(cuts.shares, 1 - cuts.shares) * edges.lengths[cuts.edges]
    inner = from_end > LIMITS.shortest_end
    return edges.split(cuts.edges[inner], cuts.shares[inner], CUTTING.narrowest_part)


def changes_of_entry(
    edges: Edges, wheres: Sequence[Field], frame: Frame, entry_at: Callable[[Integers, Floats], Integers]
) -> Cuts:
    """Find the places at which `entry_at(edges, shares)`, the number of the condition that applies, changes.

    `entry_at` takes n places as two (n,) arrays, and returns (n,). It is called at evenly spaced places, and to each
    side of every switch in the conditions' `wheres`.
    """
    if not wheres:
        return Cuts(np.empty(0, int), np.empty(0))
    numbers, shares = edges.sample(CUTTING.looks)
    for where in wheres:
        for switch in _switches_on(edges, where, frame):
            numbers = np.concatenate([numbers, switch.edges, switch.edges])
            shares = np.append(shares, switch.beside)
    order = np.lexsort((shares, numbers))
    numbers = numbers[order]
    shares = shares[order]
    entries = entry_at(numbers, shares)

    before = np.flatnonzero((np.diff(entries) != 0) & (np.diff(numbers) == 0))
    low, high = shares[before], shares[before + 1]
    if len(before):
        for _ in range(CUTTING.bisections):
            middle = (low + high) / 2
            unchanged = entry_at(numbers[before], middle) == entries[before]
            low = np.where(unchanged, middle, low)
            high = np.where(unchanged, high, middle)
    return Cuts(numbers[before], high.round(CUTTING.decimals))


def changes_of_formula(edges: Edges, chosen: Integers, field: Field, frame: Frame) -> Iterator[Cuts]:
    """Yield the places on the `chosen` edges at which a field changes its formula, or a Python function jumps."""
    walls = edges[chosen]
    for switch in _switches_on(walls, field, frame):
        changes = changes_formula(field.expression, frame.variables(walls.at(switch.edges, switch.beside)))
        yield Cuts(chosen[switch.edges[changes]], switch.shares[changes])
    if field.functions:
        numbers, shares = sampled_jumps(lambda points: field(frame.physical(points)), walls, CUTTING.looks)
        yield Cuts(chosen[numbers], shares)


def _switches_on(edges: Edges, field: Field, frame: Frame) -> Iterator[_Switches]:
    """Yield the places on the edges at which each comparison, abs, min, floor and the like in a field turns."""
    try:
        levels = switches(field.expression, frame.intervals(frame.local(frame.bounds)))
    except TooManySteps:
        raise InputError(field.key, f"has a floor or a mod that steps more than {MOST_STEPS:,} times") from None
    for level in levels:
        numbers, shares = roots(level, edges, frame)
        reach = (CUTTING.beside + CUTTING.spacings_beside * frame.resolution) / edges.lengths[numbers]
        yield _Switches(numbers, shares, beside=np.clip(shares + np.array([-reach, reach]), 0, 1))
