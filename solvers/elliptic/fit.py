"""Least-squares polynomials of the finite element solution, one on a box around each leaf of the quadtree."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats
from solvers.elliptic.cut_fit import CutFit
from solvers.geometry.boxes import lines_across, tensor_points
from solvers.geometry.domains import Domain
from solvers.geometry.quadtree import Leaf, Quadtree

TERMS = 12  # Chebyshev polynomials in each direction
OVERLAP = 0.25  # a polynomial reaches this share of its leaf's size beyond the leaf
_FURTHEST, _GROWTHS = 0.95, 3  # under one leaf, so that a box stays among the neighbouring subdomains
_SAMPLES = 18  # in each direction
_FRACTIONS = (1 + chebyshev.chebpts1(_SAMPLES)) / 2
_BASIS = chebyshev.chebvander(2 * _FRACTIONS - 1, TERMS - 1)
_PROJECTION = np.linalg.pinv(_BASIS)
_LAST_TERMS = np.maximum.outer(np.arange(TERMS), np.arange(TERMS)) >= TERMS - 2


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
        self.boxes = domain.clip(_widened(boxes, OVERLAP * np.ptp(boxes, axis=1)))
        slivers = domain.cuts(boxes)
        self.boxes[slivers] = _grown(domain, self.boxes[slivers], boxes[slivers])
        self.points = tensor_points(lines_across(self.boxes, _FRACTIONS)).reshape(len(boxes), -1, 2)
        self._cut = np.flatnonzero(domain.cuts(self.boxes))
        self._cut_fits: dict[Leaf, CutFit] = {}
        for k in self._cut:
            known = earlier._cut_fits.get(self.leaves[k]) if earlier else None
            fit = self._cut_fits[self.leaves[k]] = known or CutFit(domain, self.boxes[k], TERMS, _FRACTIONS)
            self.points[k] = fit.points

    def zero(self) -> Polynomials:
        return Polynomials(self.boxes, np.zeros((len(self.leaves), TERMS, TERMS)))

    def __call__(self, values: Floats) -> tuple[Polynomials, Floats, Floats]:
        """The polynomials, the largest misfit of each, and the size of the last terms that each has."""
        means = values.mean(axis=1)
        values = values - means[:, None]
        grids = values.reshape(-1, _SAMPLES, _SAMPLES)
        coefficients = _PROJECTION @ grids @ _PROJECTION.T
        fitted = (_BASIS @ coefficients @ _BASIS.T).reshape(values.shape)
        for k in self._cut:
            fit = self._cut_fits[self.leaves[k]]
            coefficients[k] = fit(values[k])
            fitted[k] = fit.at_points(coefficients[k])
        coefficients[:, 0, 0] += means
        misfits = np.abs(fitted - values).max(axis=1)
        last = np.sqrt((coefficients[:, _LAST_TERMS] ** 2).sum(axis=1))
        last[self._cut] = 2.5 * misfits[self._cut]  # those of a cut box are damped, and tell nothing
        return Polynomials(self.boxes, coefficients), misfits, last


def _widened(boxes: Floats, margins: Floats) -> Floats:
    return boxes + margins[:, None] * np.array([[-1], [1]])


def _grown(domain: Domain, boxes: Floats, leaves: Floats) -> Floats:
    """The box of a sliver, grown into the domain to about a leaf's size. On the sliver alone, the polynomial would
    have features too fine for the leaf's tables, and the rounds would not correct them."""
    sizes = np.ptp(leaves, axis=1)
    limits = _widened(leaves, _FURTHEST * sizes)
    for _ in range(_GROWTHS if len(boxes) else 0):
        missing = np.maximum((1 + OVERLAP) * sizes - np.ptp(boxes, axis=1), 0)
        boxes = domain.clip(np.clip(_widened(boxes, missing / 2), limits[:, :1], limits[:, 1:]))
    return boxes
