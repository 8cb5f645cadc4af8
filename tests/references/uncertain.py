"""Problems with uncertain inputs, and their exact statistics."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

import pdd
from pdd import Box, Dirichlet, Elliptic, GaussianField, LogNormal, Neumann, Output, RandomElliptic
from tests.accuracy import assert_accurate

SQUARE = Box((0, 0), (1, 1))
LEFT_TO_RIGHT = [Dirichlet(1, where="x < 1e-9", name="inlet"), Dirichlet(0, where="x > 1 - 1e-9"), Neumann(0)]
TORSION = 0.294685413126055  # u at the centre of (-1, 1)^2, for a unit source


@dataclass(frozen=True)
class Known:
    problem: object
    exact: float
    tolerance: float
    options: dict = field(default_factory=dict)

    def check(self, looser=1, **options):
        assert_accurate(self.problem, looser * self.tolerance, self.exact, **self.options | options)

    def rms(self, seeds, **options):
        """The root-mean-square error, in tolerances."""
        tolerance = self.tolerance
        results = [pdd.solve(self.problem, tolerance, seed=seed, **self.options | options) for seed in range(seeds)]
        assert all(result.converged for result in results)
        return math.sqrt(np.mean([(result.estimate[0] - self.exact) ** 2 for result in results])) / tolerance


def lognormal(mean, deviation, statistic, level=None):
    """That statistic of exp(N(mean, deviation^2))."""
    first, normal = math.exp(mean + deviation**2 / 2), NormalDist()
    if statistic in ("mean", "variance"):
        return first if statistic == "mean" else first**2 * math.expm1(deviation**2)
    z = normal.inv_cdf(level)
    return (
        math.exp(mean + deviation * z) if statistic == "quantile" else first * normal.cdf(deviation - z) / (1 - level)
    )


def source_variance(point, length, modes=60):
    """Var u, for a source with a Gaussian covariance on the unit square: the Green's function's sine series, twice,
    against the covariance. That is a product over the axes."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * modes)
    x, n = (nodes + 1) / 2, np.arange(1, modes + 1)
    sines = np.sin(np.pi * np.outer(n, x)) * weights
    along = sines @ np.exp(-(np.subtract.outer(x, x) ** 2) / (2 * length**2)) @ sines.T
    green = np.outer(*np.sin(np.pi * np.outer(point, n))) / (np.pi**2 * np.add.outer(n**2, n**2))
    return float((green * (along @ green @ along)).sum())


def value_at_risk():
    """That of the example: the loss whose chance, averaged over the volatility, is 5%."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    volatility = 0.2 + 0.05 * nodes
    chance = lambda log: weights @ ndtr((log - 0.05 + volatility**2 / 2) / volatility) / 2  # noqa: E731
    return 100 - 100 * math.exp(brentq(lambda log: chance(log) - 0.05, -1, 1))


def darcy(length=0.1, variance=1.0):
    """A unit drop in pressure across the unit square, with a lognormal permeability."""
    flow = Elliptic(SQUARE, k="exp(g)", boundary=LEFT_TO_RIGHT, outputs=[Output("flux", flux="inlet")])
    return RandomElliptic(flow, {"g": GaussianField("matern", length=length, variance=variance, smoothness=1.5)})


BAR = RandomElliptic(Elliptic(Box((-1, -1), (1, 1)), k="K", f=-1, boundary=Dirichlet(0)), {"K": LogNormal(0, 0.5)})
NOISY_SOURCE = RandomElliptic(
    Elliptic(SQUARE, f="100*g", boundary=Dirichlet(0)), {"g": GaussianField("gaussian", length=0.15)}
)
STOCK = pdd.SDE({"S": 100}, drift={"S": "0.05*S"}, diffusion={"S": "0.2*S"}, quantity="S")


def _of_bar(tolerance, **statistic):
    exact = lognormal(math.log(TORSION), 0.5, **statistic)
    return Known(BAR, exact, tolerance, {"probes": [(0, 0)], **statistic})


def _of_stock(tolerance, **statistic):
    return Known(STOCK, lognormal(math.log(100) + 0.03, 0.2, **statistic), tolerance, statistic)


KNOWN = {
    "a random constant k, mean": _of_bar(1e-3, statistic="mean"),
    "a random constant k, 95% quantile": _of_bar(8e-3, statistic="quantile", level=0.95),
    "a random constant k, 95% CVaR": _of_bar(8e-3, statistic="cvar", level=0.95),
    "a Gaussian source, variance": Known(
        NOISY_SOURCE, 1e4 * source_variance((0.4, 0.55), 0.15), 0.1, {"probes": [(0.4, 0.55)], "statistic": "variance"}
    ),
    "a lognormal stock, variance": _of_stock(2, statistic="variance"),
    "a lognormal stock, 1% quantile": _of_stock(0.1, statistic="quantile", level=0.01),
    "a lognormal stock, 95% quantile": _of_stock(0.1, statistic="quantile", level=0.95),
    "a lognormal stock, 95% CVaR": _of_stock(0.1, statistic="cvar", level=0.95),
}
