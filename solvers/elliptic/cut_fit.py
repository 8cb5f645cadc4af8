"""A least-squares polynomial on a box that the boundary cuts.

The samples there do not determine the highest terms, so some are dropped and the others damped.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from solvers.arrays import Floats
from solvers.geometry.domains import Domain, points_on_chords
from solvers.geometry.shapes import Shape

_LINES, _ALONG = ((1 + chebyshev.chebpts1(count)) / 2 for count in (11, 14))  # where lines run both ways
_DECAY = 5.0  # from one degree to the next, that the damping expects of a smooth function's coefficients
_ROUNDING = 1e-14
_MOST_DAMPING = 3.0  # leaves alone a term that the samples do determine: its column has a norm near 9
_SHARES = (1, 1e-2, 1e-4)  # of the damping that suits the noise, tried in turn
_MOST_LOSS = 3.5  # the factor by which smoothing may raise the misfit


class CutFit:
    """Of `terms` Chebyshev polynomials each way, to values at its `points`, as many as `fractions` squared."""

    def __init__(self, domain: Domain, box: Floats, terms: int, fractions: Floats) -> None:
        self.points = _points(domain, box, fractions)
        self._along = chebyshev.chebvander((2 * (self.points - box[0]) / np.ptp(box, axis=0) - 1).T, terms - 1)
        degrees = np.add.outer(np.arange(terms), np.arange(terms))
        self._kept = degrees <= terms + 2
        self._growth = _DECAY ** degrees[self._kept]
        basis = (self._along[0][:, :, None] * self._along[1][:, None, :])[:, self._kept]
        damped = np.vstack([basis, np.diag(_ROUNDING * self._growth)])
        orthogonal, self._triangular = linalg.qr(damped, mode="economic", check_finite=False)
        self._orthogonal = orthogonal[: len(basis)].copy()

    def at_points(self, coefficients: Floats) -> Floats:
        return (self._along[0] @ coefficients * self._along[1]).sum(axis=1)

    def __call__(self, values: Floats) -> Floats:
        """The coefficients, (terms, terms), damped as far as the noise in the values allows.

        The closest fit to noisy values swings hard at a wall, and at a corner above all, where the tables miss it.
        """
        projected = values @ self._orthogonal
        closest = self._solve(self._triangular, projected)
        misfits, projected = self.at_points(closest) - values, np.pad(projected, (0, len(projected)))
        noise = np.abs(misfits).max() / max(np.abs(values).max(), np.finfo(float).tiny)
        for share in _SHARES:
            damping = np.diag(np.minimum(share * noise * self._growth, _MOST_DAMPING))
            right, triangular = linalg.qr_multiply(np.vstack([self._triangular, damping]), projected, "right")
            smooth = self._solve(triangular, right)
            if np.linalg.norm(self.at_points(smooth) - values) < _MOST_LOSS * np.linalg.norm(misfits):
                return smooth
        return closest

    def _solve(self, triangular: Floats, right: Floats) -> Floats:
        coefficients = np.zeros(self._kept.shape)
        coefficients[self._kept] = linalg.solve_triangular(triangular, right, check_finite=False)
        return coefficients


def _points(domain: Domain, box: Floats, fractions: Floats) -> Floats:
    """Chebyshev points on chords that cross the boundary, so that they crowd toward it as a stable fit needs."""
    if isinstance(domain, Shape):  # its boundary can run both ways in one box
        points = [points_on_chords(domain, box[None], axis, _LINES, _ALONG).reshape(-1, 2) for axis in (0, 1)]
        return np.resize(np.concatenate(points), (len(fractions) ** 2, 2))
    middle, steps = box.mean(axis=0), 0.25 * np.diag(np.ptp(box, axis=0))
    axis = int(np.abs(domain.distance(middle + steps) - domain.distance(middle - steps)).argmax())
    return points_on_chords(domain, box[None], axis, fractions, fractions).reshape(-1, 2)
