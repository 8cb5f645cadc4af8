"""Poisson's equation on (0, pi)^2 with a random source, and Darcy flow with a random permeability too.

Both are series in n, m = 1, 2, ... A level keeps the terms with n, m <= `modes`, and holds their coefficients in an
array (modes, modes, samples), with the term (n, m) at [n - 1, m - 1].

The equation is div(a grad u) = f. A *probe* is a point at which u is wanted. A *coupled* sample is solved on the level
below too, with the same normals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.kernels.jit import Kernel
from solvers.models.sampler import FINEST_AT_LEAST, Extremes, LevelSampler, Noise, Report

if TYPE_CHECKING:
    from solvers.models.random_poisson.elements import SeriesOnMesh


@dataclass(frozen=True)
class _Tuning:
    """The sizes of levels and batches. They bound memory and time, and were chosen by trial."""

    most_spectral_modes: int = 2048  # each way; one sample then has four million coefficients
    most_fem_modes: int = 128  # each way; the mesh then has a quarter of a million unknowns
    most_grid_cells: int = 512  # each way; every inner point of the grid makes two quantities
    centre_level: int = 2  # squares are taken about this level's mean, which need only be near the true one
    pilot: int = 128  # u has no rare values, so a small pilot shows its variance
    batch_cost: tuple[float, float] = (1e3, 3e5)  # in modes or unknowns; see `LevelSampler.batch_cost`
    batch_values: int = 2**19  # the most values of u in one batch
    least_batch: int = 16  # but a batch may always have so many samples
    probe_slack: float = 1e-4  # a probe may lie this far outside, so that 3.1416 serves for pi


_TUNING = _Tuning()


@dataclass(frozen=True, kw_only=True)
class RandomPoisson:
    """A test problem: div(a grad u) = sum X_nm sin(n x) sin(m y) on (0, pi)^2, with u = 0 on the boundary.

    The X_nm are independent normals. For a problem of your own, see `RandomElliptic`.

    Args:
        k: X_nm has the variance k^2 (n^2 + m^2)^(-alpha/2).
        alpha: The rate at which that variance decays.
        mean_k: X_nm has the mean mean_k (n^2 + m^2)^(-mean_alpha/2).
        mean_alpha: The rate at which that mean decays.
        solver: "spectral", for a = 1; or "fem".
        log_a_k: The k of log a, which is a series of the same form in cos(n x) cos(m y), with no mean. It needs "fem".
        log_a_alpha: The alpha of log a.
        grid: The mean and the variance of u are found on so many cells each way.

    Example:
        pdd.solve(pdd.RandomPoisson(mean_k=1), 0.01, probes=[(1, 2)])
    """

    k: float = 1.0
    alpha: float = 4.5
    mean_k: float = 0.0
    mean_alpha: float = 4.5
    solver: str = "spectral"
    log_a_k: float = 0.0
    log_a_alpha: float = 4.5
    grid: int = 16


@cache
def _shell_order(modes: int) -> Integers:
    """Return the place of each term (n, m) in a list that is sorted by max(n, m), as an array (modes, modes).

    A finer level then only adds to the end of the list, and the largest terms get the first Sobol' coordinates.
    """
    indices = np.arange(modes)
    shells = np.maximum.outer(indices, indices).ravel()
    terms_in_order = np.argsort(shells, kind="stable")
    return np.argsort(terms_in_order).reshape(modes, modes)


def _eigenvalues(modes: int) -> Floats:
    """Return n^2 + m^2, the eigenvalue of -Laplace for sin(n x) sin(m y), as an array (modes, modes, 1)."""
    squares = np.arange(1.0, modes + 1) ** 2
    return np.add.outer(squares, squares)[..., None]


def _check(problem: RandomPoisson) -> None:
    for name in ("k", "alpha", "mean_alpha", "log_a_k"):
        checks.finite(f"model.{name}", getattr(problem, name), 0)
    checks.finite("model.mean_k", problem.mean_k)
    checks.choice("model.solver", problem.solver, ("spectral", "fem"))
    if problem.log_a_k and problem.solver != "fem":
        raise InputError("model.log_a_k", 'a random diffusion needs solver = "fem"')
    if checks.finite("model.log_a_alpha", problem.log_a_alpha) <= 2:
        raise InputError("model.log_a_alpha", "must be above 2, or log a has infinite variance")


def _checked_probes(given: Any) -> Floats:
    probes = checks.points("probes", given, 2)
    inside = (np.abs(probes - math.pi / 2) <= math.pi / 2 + _TUNING.probe_slack).all(axis=1)
    if not inside.all():
        number = inside.argmin()
        raise InputError(f"probes[{number}]", f"{probes[number].tolist()} is outside the square (0, pi)^2")
    return probes


class RandomPoissonSampler(LevelSampler):
    """Level l keeps the terms with n, m <= refinement^l.

    The quantities are u at the probes, u at the inner points of the grid, and (u - centre)^2 at those points. The
    centre is a fixed field near the mean of u, so that the variance follows without cancellation. True samples are of
    u at the probes alone.
    """

    quasi = True
    pilot = _TUNING.pilot
    batch_cost = _TUNING.batch_cost

    def __init__(self, problem: RandomPoisson, probes: Any, refinement: int) -> None:
        _check(problem)
        self._problem = problem
        self._uses_fem = problem.solver == "fem"
        self._probes = _checked_probes(probes)
        self._probes_only = False

        cells = checks.whole("model.grid", problem.grid, 2, _TUNING.most_grid_cells)
        self._grid_lines = np.linspace(0, math.pi, cells + 1)
        inner_lines = self._grid_lines[1:-1]
        grid_points = np.stack(np.meshgrid(inner_lines, inner_lines, indexing="ij"), axis=-1).reshape(-1, 2)
        self._points = np.concatenate([np.clip(self._probes, 0, math.pi), grid_points])
        self._meshes: dict[int, SeriesOnMesh] = {}  # by the number of modes

        centre_modes = refinement**_TUNING.centre_level
        mean_source = self._source(np.zeros((centre_modes, centre_modes, 1)))
        self._centre = self._solve_spectrally(mean_source)[len(self._probes) :]

        most_modes = _TUNING.most_fem_modes if self._uses_fem else _TUNING.most_spectral_modes
        self.refinement = refinement
        self.finest = max(int(math.log(most_modes, refinement)), FINEST_AT_LEAST)
        self.reported = len(self._probes)
        self.batch_samples = max(_TUNING.batch_values // len(self._points), _TUNING.least_batch)

    def take_true_samples(self) -> None:
        """Make the quantities u at the probes alone, for a statistic other than the mean."""
        if not len(self._probes):
            raise InputError("quantity.statistic", "is of u at the probes, and there are none; add one")
        self._probes_only = True
        self.reported = None

    def kernels(self) -> Sequence[Kernel]:
        if not self._uses_fem:
            return ()
        from solvers.models.random_poisson.elements import KERNELS

        return KERNELS

    def cost(self, level: int, coupled: bool) -> float:
        """Count the terms of a spectral solve, or the unknowns of the fine and coarse meshes.

        If a is random, each sample needs its own factors, whose cost goes as the unknowns to the power 3/2.
        """
        modes = self.refinement**level
        if not self._uses_fem:
            return modes**2
        inner_nodes = 4 * modes - 1  # each way, for quadratic elements on 2 * modes cells
        fine_cost = inner_nodes**3 if self._problem.log_a_k else inner_nodes**2
        return fine_cost + self.cost(level - 1, False) if coupled else fine_cost

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Return the fine quantities, and the coarse ones if `coupled` or else None, each (quantities, noise.size)."""
        modes = self.refinement**level
        series_count = 2 if self._problem.log_a_k else 1
        # The two series take their normals in turn, so that both have their largest terms first.
        drawn = noise.normals(series_count * modes**2)
        normals = [drawn[series_count * _shell_order(modes) + series] for series in range(series_count)]
        fine = self._quantities(*normals)
        if not coupled:
            return fine, None
        coarse_modes = modes // self.refinement
        return fine, self._quantities(*(series[:coarse_modes, :coarse_modes] for series in normals))

    def _quantities(self, source_normals: Floats, log_a_normals: Floats | None = None) -> Floats:
        """Return the quantities, (quantities, samples), from the standard normals of each series' terms."""
        source = self._source(source_normals)
        if self._uses_fem:
            log_a = None if log_a_normals is None else self._log_a(log_a_normals)
            values = self._mesh(len(source)).solve(source, log_a)
        else:
            values = self._solve_spectrally(source)
        if self._probes_only:
            return values[: len(self._probes)]
        on_grid = values[len(self._probes) :]
        return np.concatenate([values, (on_grid - self._centre) ** 2])

    def _source(self, normals: Floats) -> Floats:
        """Return the coefficients X_nm of the source."""
        problem = self._problem
        eigenvalues = _eigenvalues(len(normals))
        means = problem.mean_k * eigenvalues ** (-problem.mean_alpha / 2)
        deviations = problem.k * eigenvalues ** (-problem.alpha / 4)
        return means + deviations * normals

    def _log_a(self, normals: Floats) -> Floats:
        """Return the coefficients of log a."""
        deviations = self._problem.log_a_k * _eigenvalues(len(normals)) ** (-self._problem.log_a_alpha / 4)
        return deviations * normals

    def _solve_spectrally(self, source: Floats) -> Floats:
        """Return u = -sum X_nm sin(n x) sin(m y) / (n^2 + m^2) at the probes and the grid, (points, samples)."""
        coefficients = -source / _eigenvalues(len(source))
        wave_numbers = np.arange(1, len(source) + 1)
        sines_x, sines_y = np.sin(self._probes.T[..., None] * wave_numbers)
        at_probes = np.einsum("pms,pm->ps", np.tensordot(sines_x, coefficients, 1), sines_y)
        sines = np.sin(np.outer(self._grid_lines[1:-1], wave_numbers))
        on_grid = sines @ np.tensordot(sines, coefficients, 1)
        return np.concatenate([at_probes, on_grid.reshape(len(sines) ** 2, -1)])

    def _mesh(self, modes: int) -> "SeriesOnMesh":
        from solvers.models.random_poisson.elements import SeriesOnMesh  # the finite elements are slow to import

        if modes not in self._meshes:
            self._meshes[modes] = SeriesOnMesh(modes, self._points, random_diffusion=bool(self._problem.log_a_k))
        return self._meshes[modes]

    def extremes(self, quantities: int) -> Extremes:
        """Declare no rare values and no jumps, because u is a smooth function of the normals."""
        return Extremes.within(ranges=np.zeros(quantities), jumps=np.zeros(quantities))

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        """Return the names of the probes' values, and the mean and the variance of u on the grid if it was sampled."""
        names = [f"E[u({x:g}, {y:g})]" for x, y in self._probes]
        details = {"probes": self._probes.tolist()}
        if self._probes_only:
            return Report(names, details)
        side = len(self._grid_lines) - 2
        mean, square_about_centre = estimate[len(self._probes) :].reshape(2, side, side)
        variance = np.maximum(square_about_centre - (mean - self._centre.reshape(side, side)) ** 2, 0)
        # Both are zero on the boundary.
        arrays = {
            "x": self._grid_lines,
            "y": self._grid_lines,
            "mean": np.pad(mean, 1),
            "variance": np.pad(variance, 1),
        }
        return Report(names, details, arrays)
