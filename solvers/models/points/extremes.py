"""What a rare walk may score, from bounds on the data as far as the walks can go."""

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import number, substitute
from solvers.models.points.control import PolynomialControl
from solvers.models.points.survey import FARTHEST
from solvers.models.points.walks.scheme import Scheme
from solvers.models.sampler import Extremes


def extremes(scheme: Scheme, control: PolynomialControl, usual: Floats) -> Extremes:
    """`usual` are the least and the most of u at the probes, as a pilot found them."""
    equation, survey = scheme.equation, scheme.survey
    times, reach = (0, equation.end or 0), np.full(len(equation.variables), np.inf)
    if equation.end is not None:
        spread = np.sqrt(2 * np.diagonal(survey.a).max(axis=0) * equation.end)
        reach = FARTHEST * spread + np.abs(survey.drift).max(axis=1) * equation.end
    low, high = (np.clip(survey.starts + each, *equation.domain.bounds) for each in (-reach, reach))
    walls = survey.distances < np.linalg.norm(reach)

    ends = [np.full((2, len(low)), np.nan)]
    if equation.end is not None:
        ends.append(equation.enclose(substitute(equation.initial, {"t": number(0)}), low, high, times))
    for each in (each for each in equation.conditions if each.coefficient is None):
        ends.append(np.where(walls, equation.enclose(each.value, low, high, times), np.nan))
    if equation.reflects:
        ends.append(np.repeat(usual[:, None], len(low), axis=1))
    data = np.array([np.fmin.reduce([each[0] for each in ends]), np.fmax.reduce([each[1] for each in ends])])
    with np.errstate(invalid="ignore"):
        spans = np.ptp(data, axis=0) + walls * _wall_gain(scheme, usual)
        sizes = spans + scheme.source_gains(low, high)
        ranges = spans + FARTHEST * survey.lifetime * np.abs(equation.enclose(equation.f, low, high, times)).max(axis=0)
        if equation.c.constant != 0:
            ranges += np.abs(data).max(axis=0)
    # A polynomial may be wild in a corner of the domain that its fit did not sample.
    wild = np.ptp(control(survey.outskirts, times[1]))
    sizes = np.where(survey.settled, 0, np.maximum(np.where(np.isfinite(sizes), sizes, 0), wild))
    ranges = np.where(survey.settled, 0, np.maximum(np.nan_to_num(ranges, nan=np.inf, posinf=np.inf), wild))
    return Extremes(np.ones(1), sizes[None], ranges, None)


def _wall_gain(scheme: Scheme, usual: Floats) -> float:
    """The most that a walk gains in a step or two at a reflecting wall, if u is as `usual` there."""
    equation, cells = scheme.equation, scheme.survey.cells
    if not equation.reflects:
        return 0
    low, high = equation.domain.bounds[:, None] if cells is None else (cells.low, cells.high)
    formulas = (
        equation.by_condition(lambda each: 0 if each.coefficient is None else each.value - each.coefficient * float(u))  # noqa: B023
        for u in usual
    )
    arguments = low, high, (0, equation.end or 0), 0 if cells is None else cells.labels
    flux = np.abs([equation.enclose(each, *arguments) for each in formulas]).max(axis=(0, 1))
    k = equation.enclose(equation.by_condition(lambda each: each.coefficient or np.inf), *arguments)[0]
    depth = scheme.wall_steps() / scheme.survey.diffusion.min()
    gains = flux * depth / (1 + np.where(np.isfinite(k), np.maximum(k, 0), 0) * depth)
    return float(gains[np.isfinite(gains)].max(initial=0))
