"""Gaussian fields as series of waves, of which each level keeps more.

A covariance is the integral of its spectral density S(k) times cos(k_x x) cos(k_y y). A product rule for that, with the
nodes k_i and the weights w_i along each axis, gives a field with just that covariance:

    g = sum over i and j of sqrt(4 w_i w_j S(k_i, k_j)) times four independent normals,
        one for each product of the cosine or the sine of k_i x with that of k_j y.

Evenly spaced nodes make this circulant embedding. A long correlation would need so fine a spacing that the nodes are
graded instead, toward k = 0. Two matrix products sum the series on a grid, and cubics carry it to the mesh.
"""

import math

import numpy as np
from scipy import sparse
from scipy.special import gammaln, kve

from solvers.arrays import Floats
from solvers.problems.random.inputs import Matern

_NEGLIGIBLE = 1e-7  # of the variance: the correlation with a periodic image, and what the waves left out may hold
_RESOLVED = 2 / 3  # of the shortest wave that a grid has: shorter ones add more error of the elements than they save
_GRADING = 0.35  # the rate at which the spacing grows from node to node; the rule then errs by about 1e-6


def correlation(smoothness: float, r: Floats) -> Floats:
    """At r > 0 lengths apart."""
    if math.isinf(nu := smoothness):
        return np.exp(-(r**2) / 2)
    z = math.sqrt(2 * nu) * r
    return np.exp((1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(z) - z) * kve(nu, z)


def _density(smoothness: float, squares: Floats) -> Floats:
    """S at wavenumbers with these `squares`, for a unit length and a unit variance."""
    falloff = squares / 2 if math.isinf(nu := smoothness) else (nu + 1) * np.log1p(squares / (2 * nu))
    return np.exp(-falloff) / math.tau


def _rule(smoothness: float, extent: float, cutoff: float) -> tuple[Floats, Floats]:
    """The nodes up to a `cutoff`, and their weights, for points up to `extent` lengths apart. It is the midpoint rule
    in j, for k = (coarse / a) asinh((fine / coarse) sinh(a j)), whose spacing grows from fine to coarse."""
    distances, nu = np.geomspace(1, 100, 100), smoothness
    reach = distances[(correlation(nu, distances) < _NEGLIGIBLE).argmax()]
    fine, coarse = math.tau / (extent + reach), math.tau / (extent + min(reach, extent))
    faded = -2 * math.log(_NEGLIGIBLE) if math.isinf(nu) else 2 * nu * (_NEGLIGIBLE ** (-1 / nu) - 1)
    cutoff, ratio = min(cutoff, math.sqrt(faded)), fine / coarse
    t = _GRADING * (np.arange(cutoff / coarse + math.log(2 / ratio) / _GRADING + 1) + 0.5)
    bent = np.minimum(t, 300)  # beyond that the map is straight, and sinh would overflow
    nodes = coarse / _GRADING * (np.arcsinh(ratio * np.sinh(bent)) + t - bent)
    kept = max(int((nodes <= cutoff).sum()), 1)
    return nodes[:kept], (fine * np.cosh(bent) / np.hypot(1, ratio * np.sinh(bent)))[:kept]


class SpectralSeries:
    """A `field` on a box of this `extent`, with the waves that a grid of so many `cells` along each axis resolves.

    `amplitudes` (waves along x, waves along y) are those of its normals. A finer series only adds rows and columns.
    """

    def __init__(self, field: Matern, extent: Floats, cells: Floats) -> None:
        self._cells, self._extent, spans = cells.astype(int), extent, extent / field.lengths
        rules = [
            _rule(field.smoothness, span, _RESOLVED * math.pi * count / span)
            for span, count in zip(spans, cells, strict=True)
        ]
        (kx, wx), (ky, wy) = (np.repeat(each, 2, axis=1) for each in rules)
        self.amplitudes = field.deviation * np.sqrt(
            4 * np.outer(wx, wy) * _density(field.smoothness, np.add.outer(kx**2, ky**2))
        )
        self._waves = []
        for (nodes, _), span, count in zip(rules, spans, self._cells, strict=True):
            phases = np.outer(np.arange(-1, count + 2) * span / count, nodes)
            self._waves.append(np.stack([np.cos(phases), np.sin(phases)], axis=2).reshape(len(phases), -1))

    def on_grid(self, normals: Floats) -> Floats:
        """(grid points, samples), from normals (x waves, y waves, samples). There may be more waves than it takes."""
        (rows, columns), samples = self.amplitudes.shape, normals.shape[2]
        weighted = (normals[:rows, :columns] * self.amplitudes[..., None]).reshape(rows, -1)
        return (self._waves[1] @ (self._waves[0] @ weighted).reshape(-1, columns, samples)).reshape(-1, samples)

    def interpolation(self, points: Floats) -> sparse.csr_array:
        """From the grid to `points` (n, 2), which are measured from the box's lower corner."""
        places = points / self._extent * self._cells
        places = np.where(np.abs(places - np.rint(places)) < 1e-9, np.rint(places), places)
        first = np.clip(np.floor(places), 0, self._cells - 1).astype(int)
        t = places - first
        weights = np.stack(
            [-t * (t - 1) * (t - 2) / 6, (t * t - 1) * (t - 2) / 2, -t * (t + 1) * (t - 2) / 2, t * (t * t - 1) / 6],
            axis=2,
        )
        i, j = (first[..., None] + np.arange(4)).transpose(1, 0, 2)
        columns = (i[:, :, None] * (self._cells[1] + 3) + j[:, None]).ravel()
        entries = (weights[:, 0, :, None] * weights[:, 1, None]).ravel(), columns, np.arange(0, len(columns) + 1, 16)
        matrix = sparse.csr_array(entries, (len(points), (self._cells + 3).prod()))
        matrix.eliminate_zeros()
        return matrix
