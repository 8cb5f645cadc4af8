"""What each bundled example should give, and how that is known."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from pdd import examples
from tests.references.expectations import poisson_mean
from tests.references.uncertain import TORSION, value_at_risk


@dataclass(frozen=True)
class Reference:
    """`values` by their place in the estimate, or by the name of an output or a score. Each is sure to within its
    `margin`."""

    values: dict
    source: str
    margin: float | tuple = 0.0

    def rows(self, result):
        """For each: its name, the result's value, the reference, and the tolerance on it."""
        summary, outputs = result.summary, result.outputs
        for key, value in self.values.items():
            if key in outputs:
                yield key, outputs[key]["value"], value, outputs[key]["error"]
            elif isinstance(key, str):
                yield key, summary[key], value, 0
            else:
                tolerance = summary["tolerances"][key] if "tolerances" in summary else summary["tolerance"]
                yield summary["names"][key], result.estimate[key], value, tolerance


def _first(*values):
    return dict(enumerate(map(float, values)))


def _exact_crps():
    """The mean score of the process's own normal law."""
    times, seen = np.loadtxt(examples.path("observed.csv"), delimiter=",", skiprows=1).T
    z = seen / (deviation := np.sqrt(-np.expm1(-0.2 * times) / 2))
    return float(np.mean(deviation * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)))


_MANUFACTURED = _first(2 * np.cos(2 * (0.9 - 2) * 1.2) + np.sin(3 * (1.2 - 2) * 0.9) + 3.1)
_TILES, _CUBES = 4 / 2, 8 / 2  # each coordinate of their probes
REFERENCES = {
    "torsion": Reference(_first(TORSION), "the series solution"),
    "variable": Reference(_MANUFACTURED, "the solution from which f is derived"),
    "disc": Reference(_MANUFACTURED, "the solution from which f is derived"),
    "tiles": Reference(
        _first(np.sin(2 * _TILES + 1) * np.cos(1.5 * _TILES) + np.cos(0.1 * _TILES)),
        "the solution from which f is derived",
    ),
    "plume": Reference(_first(0.341355002, 0.315326886), "NGSolve, at order 6", 1e-8),
    "l-shape": Reference(_first(1.0267919261073), "Gopal and Trefethen"),
    "plate": Reference(_first(18.2537565), "the series solution", 1e-7),
    "bracket": Reference(_first(0.5557552), "NGSolve, at order 6", 1e-7),
    "roof": Reference(
        _first(7.0642, 16.7672) | {"heat flow": 9.4914478},
        "scikit-fem for the temperatures. The heat flow is pdd's own at a tight tolerance, and NGSolve, at order 8 on "
        "a graded mesh, agrees with it to 5e-7",
        (2e-4, 2e-4, 1e-6),
    ),
    "iron-bar": Reference({0: 16.1, "heat flow": 10.8}, "case 4 of ISO 10211, to its three digits", 0.05),
    "cubes": Reference(
        _first(np.cos(1.7 * _CUBES - 0.4) * np.sin(1.9 * _CUBES + 0.3) * np.cos(1.3 * _CUBES) + np.sin(0.55 * _CUBES)),
        "the solution from which f is derived",
    ),
    "handle": Reference(_first(90.407, 81.986, 71.347, 64.653, 74.880), "scikit-fem, on quadratic tetrahedra", 3e-3),
    "exit-time": Reference(_first(0.4359297), "the series solution"),
    "aquifer": Reference(
        _first(25.960, 30.209, -482.0), "4,000 solves in scikit-fem, with control variates", (0.003, 0.002, 0.6)
    ),
    "darcy": Reference(_first(0.4860), "finite differences, with Sobol' points", 3e-4),
    "random-poisson": Reference(_first(poisson_mean()), "the series solution"),
    "european": Reference(_first(10.450584), "Black and Scholes's formula"),
    "digital": Reference(_first(53.232482), "Black and Scholes's formula"),
    "barrier": Reference(_first(9.949270, 0.366765), "the closed forms"),
    "basket": Reference(_first(7.553271), "the closed form"),
    "heston": Reference(_first(10.408260, 100), "the integral of the characteristic function"),
    "value-at-risk": Reference(_first(value_at_risk()), "quadrature over the volatility"),
    "rod": Reference(_first(3.417118), "quadrature of the exact solution"),
    "dispersion": Reference(_first(0.12979), "a long run; the published value is 0.1301 ± 0.0004", 3e-5),
    "profile": Reference(_first(0.2718, 0.2538, 0.2062), "200,000 single particles, on short steps", 1.2e-3),
    "forecast": Reference(
        {"crps": _exact_crps()}, "the score of the exact law; a finite ensemble's is a little higher", 5e-3
    ),
}
