"""Dispersion and forecasts whose answers are known."""

import math
from typing import Any

import numpy as np
from scipy import signal, stats

import pdd
from solvers.arrays import Floats
from solvers.models.dispersion.sampler import DispersionSampler
from solvers.models.sampler import Noise

BOX = {"quantity": "concentration", "interval": (0.1055, 0.1555)}
# theta, sigma^2 and mu of the forecast. The observations follow the first.
SCENARIOS = {
    "calibrated": (0.1, 0.1, 0),
    "underdispersed": (0.1, 0.02, 0),
    "overdispersed": (0.1, 0.5, 0),
    "biased": (0.4, 0.1, 0.2),
}


def variance_decay(count: int, signed: bool = True, **keys: Any) -> float:
    """Beta, over levels 2 to 5."""
    sampler = DispersionSampler(pdd.Dispersion(**keys), signed=signed)
    sampler.prepare()
    variances = [np.subtract(*sampler.sample(level, Noise(0, level, 0, count), True)).var() for level in range(2, 6)]
    return -float(np.polyfit(range(4), np.log2(variances), 1)[0])


def observed(count: int) -> Floats:
    """The Ornstein-Uhlenbeck process from 0, sampled exactly at t = 1, 2, ..."""
    noise = math.sqrt(0.5 * (1 - math.exp(-0.2))) * np.random.default_rng(0).standard_normal(count)
    return signal.lfilter([1], [1, -math.exp(-0.1)], noise)


def expected_pit(name: str) -> Floats:
    theta, variance, mean = SCENARIOS[name]
    return np.diff(
        stats.norm.cdf(stats.norm.ppf(np.linspace(0, 1, 11), mean, math.sqrt(variance / 2 / theta)), 0, math.sqrt(0.5))
    )


def scenario(name: str) -> dict[str, str]:
    theta, variance, mean = SCENARIOS[name]
    return {"model.drift.X": f"{theta}*({mean} - X)", "model.diffusion.X": f"sqrt({variance})"}
