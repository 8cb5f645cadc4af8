"""Solids for point values."""

import math

import numpy as np
from scipy.optimize import brentq

import pdd

BALL, PROBE = pdd.Ball((0, 0, 0), 1), (0.3, 0.2, 0.1)
BRACKET = [(0.5, 0.5), (0.5, 1), (0, 1), (0, 0), (1, 0), (1, 0.5)]


def slab(biot: float, x: float, t: float) -> float:
    """u in -1 < x < 1, from u = 1, with u_t = u_xx and u_n + biot u = 0."""
    turns = [(k * math.pi, (k + 0.5) * math.pi) for k in range(40)]
    m = np.array([brentq(lambda m: m * math.sin(m) - biot * math.cos(m), *each) for each in turns])
    return float((4 * np.sin(m) / (2 * m + np.sin(2 * m)) * np.cos(m * x) * np.exp(-m * m * t)).sum())
