"""Expectations whose values are known, and the estimators' errors and costs on them."""

import math
from typing import Any

import numpy as np

import pdd

PROBE = (1.3465, 1.7771)


def poisson_mean(mean_k: float = 1, mean_alpha: float = 4.5) -> float:
    n = np.arange(1.0, 2000)
    return -mean_k * np.sin(n * PROBE[0]) @ np.add.outer(n**2, n**2) ** (-1 - mean_alpha / 2) @ np.sin(n * PROBE[1])


def poisson_variance(level: int, alpha: float = 4.5) -> float:
    """Of the spectral difference at the probe: the sum over the modes that this level adds."""
    n = np.arange(1.0, 2**level + 1)
    weights = np.add.outer(n**2, n**2) ** (-2 - alpha / 2) * (np.maximum.outer(n, n) > 2**level // 2)
    return float(np.sin(n * PROBE[0]) ** 2 @ weights @ np.sin(n * PROBE[1]) ** 2)


# The exact answer, and a tolerance.
ANSWERS = {
    "european": (10.450584, 3e-2),
    "digital": (53.232482, 0.1),
    "rod": (3.417118, 2e-2),
    "random-poisson": (poisson_mean(), 3e-3),
}
ESTIMATORS: dict[str, dict[str, Any]] = {
    "mc": {"estimator": "mc"},
    "mlmc": {},
    "a priori": {"allocation": "a-priori"},
    "Richardson-Romberg": {"richardson": True},
    "refinement 4": {"refinement": 4},
    "mlqmc": {"estimator": "mlqmc"},
}


def applies(name: str, estimator: str) -> bool:
    return not (name == "rod" and estimator in ("mlqmc", "refinement 4"))


def rms_over_tolerance(name: str, estimator: str, seeds: int) -> float:
    exact, tolerance = ANSWERS[name]
    results = [pdd.solve(name, tolerance, seed=seed, **ESTIMATORS[estimator]) for seed in range(seeds)]
    if not all(result.converged for result in results):
        return math.inf
    return math.sqrt(np.mean([(result.estimate[0] - exact) ** 2 for result in results])) / tolerance


def cost_slope(estimator: str, tolerances: Any, seeds: int = 3, case: str = "european") -> tuple[float, list[float]]:
    steps = [
        np.mean([pdd.solve(case, each, estimator=estimator, seed=seed).summary["steps"] for seed in range(seeds)])
        for each in tolerances
    ]
    return float(np.polyfit(np.log(tolerances), np.log(steps), 1)[0]), [float(each) for each in steps]
