"""Gaussian fields as series of waves, of which each level keeps more.

A covariance is the integral of its spectral density S(k) times cos(k_x x) cos(k_y y). A product rule for that, with the
nodes k_i and the weights w_i along each axis, gives a field with just that covariance:

    g = sum over i and j of sqrt(4 w_i w_j S(k_i, k_j)) times four independent normals,
        one for each product of the cosine or the sine of k_i x with that of k_j y.

Evenly spaced nodes make this circulant embedding. A long correlation would need so fine a spacing that the nodes are
graded instead, toward k = 0. Two matrix products sum the series on a grid, and cubics carry it to the mesh.

The covariances are Matérn's, with the smoothness nu; an infinite nu gives the Gaussian one. Except in the arguments of
`SpectralSeries`, distances are in correlation lengths, and wavenumbers in their inverses.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln, kve

from solvers.arrays import Floats
from solvers.problems.random.inputs import Matern

_TRIED_DISTANCES = np.geomspace(1, 100, 100)  # among which the reach of a correlation is sought, to within 5%
_LARGEST_SINH_ARGUMENT = 300  # the square of sinh overflows from 355 on, and the map of the nodes is straight by then
_ON_GRID = 1e-9  # a point within this share of a cell from a grid line is on it, and needs only that line's values
_STENCIL = 4  # the grid points along each axis through which a cubic passes


@dataclass(frozen=True)
class SeriesPolicy:
    """The tuning of the series. The values were chosen by trial."""

    # A share of the variance that is negligible, in the correlation with a periodic image and in the waves left out.
    negligible: float = 1e-7
    # A level keeps the waves up to this share of the highest wavenumber of its grid. Shorter ones add more error of
    # the elements than they save.
    resolved_share: float = 2 / 3
    # The rate at which the spacing of the nodes grows from one to the next. The rule then errs by about 1e-6.
    grading: float = 0.35


SERIES = SeriesPolicy()


def correlation(smoothness: float, r: Floats) -> Floats:
    """Return the correlation 2^(1 - nu) z^nu K_nu(z) / Gamma(nu), for z = sqrt(2 nu) r and distances r > 0."""
    nu = smoothness
    if math.isinf(nu):
        return np.exp(-(r**2) / 2)
    z = math.sqrt(2 * nu) * r
    return np.exp((1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(z) - z) * kve(nu, z)


def _density(nu: float, squares: Floats) -> Floats:
    """Return S(k) = (1 + k^2 / (2 nu))^-(nu + 1) / (2 pi) for a unit variance, given the `squares` k^2."""
    falloff = squares / 2 if math.isinf(nu) else (nu + 1) * np.log1p(squares / (2 * nu))
    return np.exp(-falloff) / math.tau


def _last_wavenumber(nu: float) -> float:
    """Return the k beyond which the waves hold a negligible variance. That variance is (1 + k^2 / (2 nu))^-nu."""
    if math.isinf(nu):
        return math.sqrt(-2 * math.log(SERIES.negligible))
    return math.sqrt(2 * nu * (SERIES.negligible ** (-1 / nu) - 1))


class _Rule(NamedTuple):
    """A rule of quadrature for the wavenumbers k > 0 along one axis."""

    nodes: Floats
    weights: Floats


def _rule(nu: float, extent: float, cutoff: float) -> _Rule:
    """Return the rule up to the wavenumber `cutoff`, for points that lie up to `extent` apart.

    It is the midpoint rule in j, for k = (coarse / a) asinh((fine / coarse) sinh(a j)), where a is the grading. The
    spacing of its nodes grows from fine to coarse. An even spacing of 2 pi / L would repeat the field with the period
    L. For the fine spacing, L puts the nearest image out of the correlation's reach. For the coarse one it is at most
    twice the extent.
    """
    reach = _TRIED_DISTANCES[(correlation(nu, _TRIED_DISTANCES) < SERIES.negligible).argmax()]
    fine = math.tau / (extent + reach)
    coarse = math.tau / (extent + min(reach, extent))
    ratio = fine / coarse
    cutoff = min(cutoff, _last_wavenumber(nu))

    enough_nodes = cutoff / coarse + math.log(2 / ratio) / SERIES.grading + 1
    t = SERIES.grading * (np.arange(enough_nodes) + 0.5)
    curved_t = np.minimum(t, _LARGEST_SINH_ARGUMENT)
    nodes = coarse / SERIES.grading * (np.arcsinh(ratio * np.sinh(curved_t)) + t - curved_t)
    weights = fine * np.cosh(curved_t) / np.hypot(1, ratio * np.sinh(curved_t))  # dk / dj
    count = max(int((nodes <= cutoff).sum()), 1)
    return _Rule(nodes[:count], weights[:count])


class SpectralSeries:
    """The series of a `field` on a box of this `extent`, with the waves that a grid of so many `cells` resolves.

    `extent` is in the user's units, and `cells` has the counts along x and y. The grid has one more cell beyond each
    side, for the cubics. `amplitudes` (x waves, y waves) multiply the normals; along each axis the waves are the cosine
    and the sine of each wavenumber in turn. A series for a finer grid only adds rows and columns.
    """

    def __init__(self, field: Matern, extent: Floats, cells: Floats) -> None:
        self._cells = cells.astype(int)
        self._extent = extent
        self._waves = []  # along each axis, the matrix (grid points, waves)
        wavenumbers = []
        weights = []
        for span, count in zip(extent / field.lengths, self._cells, strict=True):
            rule = _rule(field.smoothness, span, cutoff=SERIES.resolved_share * math.pi * count / span)
            wavenumbers.append(np.repeat(rule.nodes, 2))
            weights.append(np.repeat(rule.weights, 2))
            phases = np.outer(np.arange(-1, count + 2) * span / count, rule.nodes)
            self._waves.append(np.stack([np.cos(phases), np.sin(phases)], axis=2).reshape(len(phases), -1))
        density = _density(field.smoothness, np.add.outer(wavenumbers[0] ** 2, wavenumbers[1] ** 2))
        self.amplitudes = field.deviation * np.sqrt(4 * np.outer(weights[0], weights[1]) * density)

    def on_grid(self, normals: Floats) -> Floats:
        """Return the field (grid points, samples) for normals (x waves, y waves, samples). Extra waves are ignored."""
        x_count, y_count = self.amplitudes.shape
        samples = normals.shape[2]
        x_waves, y_waves = self._waves
        coefficients = normals[:x_count, :y_count] * self.amplitudes[..., None]
        summed_over_x = (x_waves @ coefficients.reshape(x_count, -1)).reshape(-1, y_count, samples)
        return (y_waves @ summed_over_x).reshape(-1, samples)

    def interpolation(self, points: Floats) -> sparse.csr_array:
        """Return the matrix of bicubic interpolation from the grid to (n, 2) points, measured from the box's corner."""
        in_cells = points / self._extent * self._cells
        in_cells = np.where(np.abs(in_cells - np.rint(in_cells)) < _ON_GRID, np.rint(in_cells), in_cells)
        cells = np.clip(np.floor(in_cells), 0, self._cells - 1).astype(int)
        t = in_cells - cells
        # These are the Lagrange polynomials for the nodes t = -1, 0, 1 and 2.
        cubics = np.stack(
            [-t * (t - 1) * (t - 2) / 6, (t * t - 1) * (t - 2) / 2, -t * (t + 1) * (t - 2) / 2, t * (t * t - 1) / 6],
            axis=2,
        )
        weights = cubics[:, 0, :, None] * cubics[:, 1, None]

        x_points, y_points = (len(waves) for waves in self._waves)
        x_indices, y_indices = (cells[..., None] + np.arange(_STENCIL)).transpose(1, 0, 2)
        columns = (x_indices[:, :, None] * y_points + y_indices[:, None]).ravel()
        row_starts = np.arange(0, len(columns) + 1, _STENCIL**2)
        matrix = sparse.csr_array((weights.ravel(), columns, row_starts), (len(points), x_points * y_points))
        matrix.eliminate_zeros()
        return matrix
