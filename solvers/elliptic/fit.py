"""Least-squares polynomials of the finite element solution, one on a box around each leaf of the quadtree."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from solvers.arrays import Floats
from solvers.geometry.boxes import lines_across, tensor_points
from solvers.geometry.domains import Domain, points_on_chords
from solvers.geometry.quadtree import Leaf, Quadtree
from solvers.geometry.shapes import Shape

TERMS = 12  # Chebyshev polynomials in each direction
OVERLAP = 0.25  # a polynomial reaches this share of its leaf's size beyond the leaf
_SAMPLES = 18  # in each direction
_FRACTIONS = (1 + chebyshev.chebpts1(_SAMPLES)) / 2
_LINES, _ALONG = ((1 + chebyshev.chebpts1(count)) / 2 for count in (11, 14))  # where lines run both ways
_BASIS = chebyshev.chebvander(2 * _FRACTIONS - 1, TERMS - 1)
_PROJECTION = np.linalg.pinv(_BASIS)
_DEGREES = np.add.outer(np.arange(TERMS), np.arange(TERMS)).ravel()
_LAST_TERMS = np.maximum.outer(np.arange(TERMS), np.arange(TERMS)) >= TERMS - 2
# Where the boundary cuts a box, the samples do not determine the highest terms: drop some, and damp the others.
_CUT_TERMS = np.flatnonzero(_DEGREES <= TERMS + 2)
_DAMPING = np.diag(1e-14 * 5.0 ** _DEGREES[_CUT_TERMS])


@dataclass(frozen=True)
class Polynomials:
    """Chebyshev `coefficients` (leaves, TERMS, TERMS) on `boxes` (leaves, 2, 2)."""

    boxes: Floats
    coefficients: Floats


class LeafFit:
    """Fits one subdomain's leaves to values at `points` (leaves, samples, 2), which reach into its neighbours."""

    def __init__(self, tree: Quadtree, subdomain: int, earlier: "LeafFit | None" = None) -> None:
        domain = tree.partition.domain
        self.leaves = tree.leaves(subdomain)
        boxes = tree.boxes(self.leaves)
        self.boxes = domain.clip(boxes + OVERLAP * np.ptp(boxes, axis=1, keepdims=True) * np.array([[-1], [1]]))
        self.points = tensor_points(lines_across(self.boxes, _FRACTIONS)).reshape(len(boxes), -1, 2)
        self._cut = np.flatnonzero(domain.cuts(self.boxes))
        for k in self._cut:
            self.points[k] = _points_in_cut_box(domain, self.boxes[k])
        local = (
            2 * (self.points[self._cut] - self.boxes[self._cut, :1]) / np.ptp(self.boxes[self._cut, None], axis=2) - 1
        )
        self._cut_bases = chebyshev.chebvander(local.transpose(2, 0, 1), TERMS - 1)  # (2, cut, samples, TERMS)
        self._projections: dict[Leaf, Floats] = {}
        for k, along_x, along_y in zip(self._cut, *self._cut_bases, strict=True):
            known = earlier._projections.get(self.leaves[k]) if earlier else None
            self._projections[self.leaves[k]] = _cut_projection(along_x, along_y) if known is None else known

    def zero(self) -> Polynomials:
        return Polynomials(self.boxes, np.zeros((len(self.leaves), TERMS, TERMS)))

    def __call__(self, values: Floats) -> tuple[Polynomials, Floats, Floats]:
        """The polynomials, the largest misfit of each, and the size of the last terms that each has."""
        means = values.mean(axis=1)
        values = values - means[:, None]
        grids = values.reshape(-1, _SAMPLES, _SAMPLES)
        coefficients = _PROJECTION @ grids @ _PROJECTION.T
        fitted = (_BASIS @ coefficients @ _BASIS.T).reshape(values.shape)
        for k, along_x, along_y in zip(self._cut, *self._cut_bases, strict=True):
            coefficients[k] = 0
            coefficients[k].flat[_CUT_TERMS] = self._projections[self.leaves[k]] @ values[k]
            fitted[k] = (along_x @ coefficients[k] * along_y).sum(axis=1)
        coefficients[:, 0, 0] += means
        misfits = np.abs(fitted - values).max(axis=1)
        last = np.sqrt((coefficients[:, _LAST_TERMS] ** 2).sum(axis=1))
        last[self._cut] = 2.5 * misfits[self._cut]  # those of a cut box are damped, and tell nothing
        return Polynomials(self.boxes, coefficients), misfits, last


def _points_in_cut_box(domain: Domain, box: Floats) -> Floats:
    """Chebyshev points on chords that cross the boundary, so that they crowd toward it as a stable fit needs."""
    if isinstance(domain, Shape):  # its boundary can run both ways in one box
        points = [points_on_chords(domain, box[None], axis, _LINES, _ALONG).reshape(-1, 2) for axis in (0, 1)]
        return np.resize(np.concatenate(points), (_SAMPLES**2, 2))
    middle, steps = box.mean(axis=0), 0.25 * np.diag(np.ptp(box, axis=0))
    axis = int(np.abs(domain.distance(middle + steps) - domain.distance(middle - steps)).argmax())
    return points_on_chords(domain, box[None], axis, _FRACTIONS, _FRACTIONS).reshape(-1, 2)


def _cut_projection(along_x: Floats, along_y: Floats) -> Floats:
    basis = (along_x[:, :, None] * along_y[:, None, :]).reshape(len(along_x), -1)[:, _CUT_TERMS]
    orthogonal, triangular = linalg.qr(np.vstack([basis, _DAMPING]), mode="economic", check_finite=False)
    return linalg.solve_triangular(triangular, orthogonal[: len(basis)].T, check_finite=False)
