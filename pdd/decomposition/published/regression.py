"""Straight lines in the step size h, one for each node. Arrays are (step sizes, nodes)."""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats

_ITERATIONS = 8


@dataclass(frozen=True)
class FittedLine:
    intercept: Floats
    slope: Floats
    slope_error: Floats

    def __call__(self, step_sizes: Floats) -> Floats:
        return self.intercept + self.slope * step_sizes


def normal_line(step_sizes: Floats, values: Floats, variances: Floats) -> FittedLine:
    """For means, whose errors are normal with these `variances`."""
    scale = variances.max(axis=0)
    weights = 1 / np.maximum(variances / np.where(scale > 0, scale, 1), 1e-6)
    centre, level = (np.average(each, axis=0, weights=weights) for each in (step_sizes, values))
    spread = (weights * (step_sizes - centre) ** 2).sum(axis=0)
    slope = (weights * (step_sizes - centre) * (values - level)).sum(axis=0) / spread
    return FittedLine(level - slope * centre, slope, np.sqrt(scale / spread))


def gamma_line(step_sizes: Floats, values: Floats, counts: Floats) -> FittedLine:
    """For variances, whose errors go with their size: gamma errors and the identity link, by reweighting."""
    line = normal_line(step_sizes, values, 2 * values.mean(axis=0) ** 2 / counts)
    for _ in range(_ITERATIONS):
        line = normal_line(step_sizes, values, 2 * np.maximum(line(step_sizes), values / 4) ** 2 / counts)
    return line
