"""Straight lines in the time step h, fitted by weighted least squares, one for each node.

The data are arrays of the shape (step sizes, nodes).
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats


@dataclass(frozen=True)
class RegressionTuning:
    """Limits on the weights of a fit. All were chosen by trial."""

    least_variance: float = 1e-6  # as a share of a node's largest, so that a point with no noise has a finite weight
    reweightings: int = 8  # of a gamma line
    least_fitted_share: float = 0.25  # of an observed value, that stands in for a gamma line which passes below that


TUNING = RegressionTuning()


@dataclass(frozen=True)
class FittedLine:
    """The line intercept + slope h of each node, and the standard error of its slope."""

    intercept: Floats
    slope: Floats
    slope_error: Floats

    def __call__(self, step_sizes: Floats) -> Floats:
        return self.intercept + self.slope * step_sizes


def normal_line(step_sizes: Floats, values: Floats, variances: Floats) -> FittedLine:
    """Fit lines to `values`, such as sample means, whose errors are normal with these `variances`."""
    largest_variance = variances.max(axis=0)
    relative_variances = variances / np.where(largest_variance > 0, largest_variance, 1)
    weights = 1 / np.maximum(relative_variances, TUNING.least_variance)
    mean_step = np.average(step_sizes, axis=0, weights=weights)
    mean_value = np.average(values, axis=0, weights=weights)
    spread = (weights * (step_sizes - mean_step) ** 2).sum(axis=0)
    slope = (weights * (step_sizes - mean_step) * (values - mean_value)).sum(axis=0) / spread
    return FittedLine(
        intercept=mean_value - slope * mean_step, slope=slope, slope_error=np.sqrt(largest_variance / spread)
    )


def gamma_line(step_sizes: Floats, values: Floats, counts: Floats) -> FittedLine:
    """Fit lines to `values` that are sample variances, each of so many `counts` of samples.

    An estimate of the variance V from n normal samples has a gamma distribution, with a variance of about 2 V^2 / n.
    V is not known, so each fit takes it from the fit before. That is a gamma regression with the identity link.
    """
    line = normal_line(step_sizes, values, 2 * values.mean(axis=0) ** 2 / counts)
    for _ in range(TUNING.reweightings):
        expected = np.maximum(line(step_sizes), TUNING.least_fitted_share * values)
        line = normal_line(step_sizes, values, 2 * expected**2 / counts)
    return line
