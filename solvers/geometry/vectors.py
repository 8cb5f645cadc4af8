"""Small operations on arrays of points, whose last axis holds the coordinates."""

from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers

# Added to a divisor that may be zero. It is lost in any real length, and its reciprocal is still finite.
TINY = 1e-300


def as_complex(vectors: Floats) -> Floats:
    """Return x + iy for each of the (..., 2) `vectors`.

    This serves rotations and angles: v exp(i a) is v turned through a, and `np.angle(v)` is its direction. The product
    conj(u) v has the dot product of u and v as its real part, and their cross product as its imaginary part.
    """
    return vectors @ [1, 1j]


def angle_between(first: Floats, second: Floats) -> Floats:
    """Return the anticlockwise angle, from -pi to pi, that turns each (..., 2) vector of `first` toward `second`."""
    return np.angle(as_complex(second) * as_complex(first).conj())


def cross(first: Floats, second: Floats) -> Floats:
    """Return the cross product of (..., 2) vectors, which is positive if `second` points to the left of `first`."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def length_of(vectors: Floats) -> Floats:
    """Return the length of each of the (..., 2) `vectors`."""
    return np.hypot(vectors[..., 0], vectors[..., 1])


def turned_left(vectors: Floats) -> Floats:
    """Return the (..., 2) `vectors` turned anticlockwise through a right angle."""
    return vectors[..., ::-1] * [-1, 1]


def signed_area(corners: Floats) -> Floats:
    """Return the area of each polygon with these (..., n, 2) `corners`. It is negative if they run clockwise."""
    offsets = as_complex(corners - corners[..., :1, :])  # far from the origin, products of coordinates would cancel
    cross_products = (offsets.conj() * np.roll(offsets, -1, axis=-1)).imag
    return cross_products.sum(axis=-1) / 2


class DistinctRows(NamedTuple):
    """Integer keys for the rows of an array, such as points. Two rows have the same key if they are equal.

    `keys` has the key of each row; keys count from 0. `firsts` has, for each key, the index of its first row.
    """

    firsts: Integers
    keys: Integers


def distinct_rows(rows: Floats | Integers) -> DistinctRows:
    """Give an integer key to each row of an (n, d) array. This is far quicker than `np.unique` along an axis."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    keys = np.empty(len(rows), dtype=np.int64)
    keys[order] = np.cumsum(is_new) - 1
    return DistinctRows(firsts=order[is_new], keys=keys)


def pair_keys(pairs: Integers, count: int) -> Integers:
    """Return one integer for each of the (..., 2) `pairs` of numbers below `count`, the same in either order.

    The key of (i, j) with i <= j is i * count + j, so `np.divmod(key, count)` gives the pair back.
    """
    return np.minimum(pairs[..., 0], pairs[..., 1]) * count + np.maximum(pairs[..., 0], pairs[..., 1])


def expand_counts(counts: Integers) -> tuple[Integers, Integers]:
    """List the members of groups of these sizes: return the group of each member, and its rank in that group.

    For example, the counts [2, 3] give the groups [0, 0, 1, 1, 1] and the ranks [0, 1, 0, 1, 2].
    """
    groups = np.repeat(np.arange(len(counts)), counts)
    firsts = np.cumsum(counts) - counts
    return groups, np.arange(len(groups)) - firsts[groups]
