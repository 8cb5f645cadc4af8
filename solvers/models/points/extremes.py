"""What a rare walk may score, from interval bounds on the data as far as the walks can go.

The estimator uses this to take enough walks to have met a rare score that could matter.

A walk's *score* is the sample of u that it gives, and its *weight* is the factor on all that it gains. A *probe* is a
point at which u is wanted. The *control* is a polynomial p near the solution; the walks solve for u - p, which varies
less. The `scheme` is the kind of walk. A reflecting wall has n . (a grad u) + k u = v, and f is the source.
"""

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import number, substitute
from solvers.models.points.conditions import flux_at, robin_coefficient
from solvers.models.points.control import PolynomialControl
from solvers.models.points.equation import PointEquation
from solvers.models.points.survey import FARTHEST
from solvers.models.points.walks.scheme import Scheme
from solvers.models.sampler import Extremes


def extremes(scheme: Scheme, control: PolynomialControl, usual: Floats) -> Extremes:
    """Return how far a rare score is likely to lie from the usual ones at each probe, and how far it can.

    `usual` has the least and the most of u at the probes, as a pilot found them.
    """
    equation = scheme.equation
    survey = scheme.survey
    end = equation.end or 0

    # The walks from each probe stay in the box from `low` to `high`.
    reach = np.full(len(equation.variables), np.inf)
    if equation.end is not None:
        deviations = np.sqrt(2 * np.diagonal(survey.a).max(axis=0) * end)
        reach = FARTHEST * deviations + np.abs(survey.drift).max(axis=1) * end
    low = np.clip(survey.starts - reach, *equation.domain.bounds)
    high = np.clip(survey.starts + reach, *equation.domain.bounds)
    reaches_wall = survey.distances < np.linalg.norm(reach)

    final_values = _final_values(equation, low, high, reaches_wall, usual)
    with np.errstate(invalid="ignore"):
        spans = np.ptp(final_values, axis=0) + np.where(reaches_wall, _wall_gain(scheme, usual), 0)
        sizes = spans + scheme.source_gains(low, high)
        largest_source = np.abs(equation.enclose(equation.f, low, high, (0, end))).max(axis=0)
        ranges = spans + FARTHEST * survey.lifetime * largest_source
        if equation.c.constant != 0:  # the weight then varies too
            ranges += np.abs(final_values).max(axis=0)
    sizes = np.where(np.isfinite(sizes), sizes, 0)
    ranges = np.nan_to_num(ranges, nan=np.inf, posinf=np.inf)

    # A polynomial may be wild in a corner of the domain that its fit did not sample.
    control_range = np.ptp(control(survey.outskirts, end))
    sizes = np.where(survey.settled, 0, np.maximum(sizes, control_range))
    ranges = np.where(survey.settled, 0, np.maximum(ranges, control_range))
    return Extremes(chances=np.ones(1), sizes=sizes[None], ranges=ranges, jumps=None)


def _final_values(equation: PointEquation, low: Floats, high: Floats, reaches_wall: Mask, usual: Floats) -> Floats:
    """Return the least and the most, (2, probes), of the data that a walk can end on in each box from `low` to `high`.

    Both are NaN where it can end on none. Among reflecting walls the `usual` values of u count too.
    """
    times = (0, equation.end or 0)
    bounds = [np.full((2, len(low)), np.nan)]
    if equation.end is not None:
        initial = substitute(equation.initial, {"t": number(0)})
        bounds.append(equation.enclose(initial, low, high, times))
    for condition in equation.conditions:
        if condition.coefficient is None:
            bounds.append(np.where(reaches_wall, equation.enclose(condition.value, low, high, times), np.nan))
    if equation.reflects:
        bounds.append(np.repeat(usual[:, None], len(low), axis=1))
    lower_bounds, upper_bounds = np.stack(bounds, axis=1)
    return np.array([np.fmin.reduce(lower_bounds), np.fmax.reduce(upper_bounds)])


def _wall_gain(scheme: Scheme, usual: Floats) -> float:
    """Return the most that a walk gains in a step or two at a reflecting wall, if u has its `usual` values there.

    With s = (the step's length) / a, that is |v - k u| s / (1 + k s), as in `reflection`.
    """
    equation = scheme.equation
    if not equation.reflects:
        return 0
    cells = scheme.survey.cells
    times = (0, equation.end or 0)
    if cells is None:
        low, high = equation.domain.bounds[:, None]
        labels = np.zeros(1, dtype=int)
    else:
        low = cells.low
        high = cells.high
        labels = cells.labels

    flux_bounds = [equation.enclose(flux_at(equation, float(u)), low, high, times, labels) for u in usual]
    largest_flux = np.abs(flux_bounds).max(axis=(0, 1))
    least_k, _ = equation.enclose(robin_coefficient(equation, on_dirichlet=np.inf), low, high, times, labels)
    least_k = np.where(np.isfinite(least_k), np.maximum(least_k, 0), 0)
    s = scheme.wall_steps() / scheme.survey.diffusion.min()
    gains = largest_flux * s / (1 + least_k * s)
    return float(gains[np.isfinite(gains)].max(initial=0))
