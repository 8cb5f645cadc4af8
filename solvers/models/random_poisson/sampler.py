"""Poisson's equation on (0, pi)^2 with a random source, and Darcy flow with a random permeability too."""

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
from solvers.models.sampler import Extremes, LevelSampler, Noise, Report

if TYPE_CHECKING:
    from solvers.models.random_poisson.elements import SeriesOnMesh

_CENTRE_LEVEL = 2
_BATCH_VALUES = 2**19


@dataclass(frozen=True, kw_only=True)
class RandomPoisson:
    """A test problem: div(a grad u) = sum X_nm sin(n x) sin(m y) on (0, pi)^2, with u = 0 on the boundary.

    The X_nm are independent normals. For a problem of your own, see `RandomElliptic`.

    Args:
        k: X_nm has the variance k^2 (n^2 + m^2)^(-alpha/2).
        alpha: The decay of that variance.
        mean_k: X_nm has the mean mean_k (n^2 + m^2)^(-mean_alpha/2).
        mean_alpha: The decay of that mean.
        solver: "spectral", for a = 1; or "fem".
        log_a_k: With "fem", log a is a like series of cosines, with this for k.
        log_a_alpha: And this for alpha.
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
def _shell_order(size: int) -> Integers:
    """The place of each mode (n, m) in a list that runs shell by shell, so that a level only adds to its end."""
    n = np.arange(size)
    return np.argsort(np.argsort(np.maximum.outer(n, n).ravel(), kind="stable")).reshape(size, size)


def _squares(size: int) -> Floats:
    return np.add.outer(np.arange(1.0, size + 1) ** 2, np.arange(1.0, size + 1) ** 2)


class RandomPoissonSampler(LevelSampler):
    """Level l keeps n, m <= 2^l. The quantities are u at the probes and the inner grid points, then the square of its
    distance from a fixed field near its mean at those grid points."""

    quasi, pilot = True, 128

    def __init__(self, problem: RandomPoisson, probes: Any, refinement: int) -> None:
        for name in ("k", "alpha", "mean_alpha", "log_a_k"):
            checks.finite(f"model.{name}", getattr(problem, name), 0)
        checks.finite("model.mean_k", problem.mean_k)
        self._problem, self.refinement = problem, refinement
        self._fem = checks.choice("model.solver", problem.solver, ("spectral", "fem")) == "fem"
        if problem.log_a_k and not self._fem:
            raise InputError("model.log_a_k", 'a random diffusion needs solver = "fem"')
        if checks.finite("model.log_a_alpha", problem.log_a_alpha) <= 2:
            raise InputError("model.log_a_alpha", "must be above 2, or log a has infinite variance")
        self._probes = checks.points("probes", probes, 2)
        for number in np.flatnonzero(~(np.abs(self._probes - math.pi / 2) <= math.pi / 2 + 1e-4).all(axis=1)):
            raise InputError(f"probes[{number}]", f"{self._probes[number].tolist()} is outside the square (0, pi)^2")
        self._lines = np.linspace(0, math.pi, checks.whole("model.grid", problem.grid, 2, 512) + 1)
        inner = np.stack(np.meshgrid(self._lines[1:-1], self._lines[1:-1], indexing="ij"), axis=-1).reshape(-1, 2)
        self._points = np.concatenate([np.clip(self._probes, 0, math.pi), inner])
        self.reported = len(self._probes)
        self._levels: dict[int, SeriesOnMesh] = {}
        self.finest = max(int(math.log(128 if self._fem else 2048, refinement)), 2)
        self.batch_samples = max(_BATCH_VALUES // len(self._points), 16)
        self.batch_cost = (1e3, 3e5)
        size = refinement**_CENTRE_LEVEL
        self._centre = self._spectral(self._source(np.zeros((size, size, 1))))[len(self._probes) :]

    def kernels(self) -> Sequence[Kernel]:
        if not self._fem:
            return ()
        from solvers.models.random_poisson.elements import KERNELS

        return KERNELS

    def take_true_samples(self) -> None:
        """Of the probes alone."""
        if not len(self._probes):
            raise InputError("quantity.statistic", "is of u at the probes, and there are none; add one")
        self.reported = None

    def cost(self, level: int, coupled: bool) -> float:
        """Modes; or unknowns, to the power 1.5 if each sample needs its own factorisation."""
        size = self.refinement**level
        own = round((4 * size - 1) ** (3 if self._problem.log_a_k else 2)) if self._fem else size**2
        return own + (self.cost(level - 1, False) if coupled and self._fem else 0)

    def _source(self, normals: Floats) -> Floats:
        problem, squares = self._problem, _squares(len(normals))[..., None]
        return (
            problem.mean_k * squares ** (-problem.mean_alpha / 2)
            + problem.k * squares ** (-problem.alpha / 4) * normals
        )

    def _spectral(self, source: Floats) -> Floats:
        size, inner = len(source), self._lines[1:-1]
        modes, waves = -source / _squares(size)[..., None], np.arange(1, size + 1)
        along_x, along_y = np.sin(self._probes.T[..., None] * waves)
        at_probes = np.einsum("pms,pm->ps", np.tensordot(along_x, modes, 1), along_y)
        sines = np.sin(np.outer(inner, waves))
        return np.concatenate([at_probes, (sines @ np.tensordot(sines, modes, 1)).reshape(len(inner) ** 2, -1)])

    def _quantities(self, normals: Sequence[Floats]) -> Floats:
        size, problem, source = len(normals[0]), self._problem, self._source(normals[0])
        if self._fem:
            from solvers.models.random_poisson.elements import SeriesOnMesh  # the finite elements are slow to import

            level = self._levels[size] = self._levels.get(size) or SeriesOnMesh(
                size, self._points, bool(problem.log_a_k)
            )
            weights = problem.log_a_k * _squares(size)[..., None] ** (-problem.log_a_alpha / 4)
            values = level.solve(source, weights * normals[1] if problem.log_a_k else None)
        else:
            values = self._spectral(source)
        if self.reported is None:
            return values[: len(self._probes)]
        return np.concatenate([values, (values[len(self._probes) :] - self._centre) ** 2])

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        size, fields = self.refinement**level, 2 if self._problem.log_a_k else 1
        drawn = noise.normals(fields * size**2)
        normals, coarse = [drawn[fields * _shell_order(size) + k] for k in range(fields)], size // self.refinement
        return self._quantities(normals), self._quantities(
            [each[:coarse, :coarse] for each in normals]
        ) if coupled else None

    def extremes(self, quantities: int) -> Extremes:
        """u is a smooth function of the normals, so it has no rare events."""
        return Extremes.within(np.zeros(quantities), np.zeros(quantities))

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        count, side = len(self._probes), len(self._lines) - 2
        names = [f"E[u({x:g}, {y:g})]" for x, y in self._probes]
        if self.reported is None:
            return Report(names, {"probes": self._probes.tolist()})
        mean, square = estimate[count:].reshape(2, side, side)
        variance = np.maximum(square - (mean - self._centre.reshape(side, side)) ** 2, 0)
        arrays = {"x": self._lines, "y": self._lines, "mean": np.pad(mean, 1), "variance": np.pad(variance, 1)}
        return Report(names, {"probes": self._probes.tolist()}, arrays)
