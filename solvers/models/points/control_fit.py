"""Choosing the control variate: polynomials are fitted to the problem, and pilot walks show which of them pays.

A fit is by least squares, on the residuals of the equation and its conditions at sample points. It sees f and the
boundary data, and never `exact`. Each row of its system has a column for each monomial, and then the right side.

A *control* is such a polynomial p; the walks solve for u - p. `zero` is the control with no terms, which carries the
basis and the operator. A *probe* is a point at which u is wanted. The survey's *window* is the box in space and time in
which the walks stay. A wall has u = v, or n . (a grad u) + k u = v.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats
from solvers.models.points.conditions import robin_coefficient, wall_value
from solvers.models.points.control import PolynomialControl
from solvers.models.points.equation import PointEquation
from solvers.models.points.polynomials import Monomials
from solvers.models.points.survey import DomainSurvey


@dataclass(frozen=True)
class FitTuning:
    """How the polynomials are fitted and compared. Any values keep the walks' mean; these were chosen by trial."""

    points: int = 800  # in the domain, and as many on the boundary and at time 0: six for each of the most monomials
    low_degree: int = 3  # that of the cheap fit, if it is at most half the highest
    least_singular_value: float = 1e-7  # that a least-squares solve keeps, as a share of the largest
    worthwhile: float = 0.7  # a dearer control variate must bring the work down to this share
    least_variance: float = 1e-8  # below this share of the plain variance, the guard against rare events sets the cost
    rounding: float = 1e-20  # a change in the samples whose square is this share of their variance is only rounding


TUNING = FitTuning()


def fitted(equation: PointEquation, survey: DomainSurvey, zero: PolynomialControl) -> list[PolynomialControl]:
    """Return the fits of a low degree and of the highest, in the basis of the control `zero`.

    Each residual is scaled to about the change that it makes in u.
    """
    basis = zero.basis
    points = survey.points[-TUNING.points :]
    earliest, latest = survey.window[:, -1]
    times = np.random.default_rng(0).uniform(earliest, latest, len(points))
    rows = [_equation_rows(equation, survey, zero, points, times), _wall_rows(equation, survey, basis, points, times)]
    if equation.end is not None and earliest == 0:
        initial = equation.evaluate(equation.initial, points, 0.0)
        rows.append(np.column_stack([basis.at(points, 0.0, len(basis)).T, initial]))
    system = np.concatenate(rows)
    system = system[np.isfinite(system).all(axis=1)]

    low_degree = min(TUNING.low_degree, len(basis.counts) // 2)
    fits = []
    for count in sorted({basis.counts[low_degree], basis.counts[-1]}):
        fits.append(zero.with_coefficients(_least_squares(system[:, :count], system[:, -1])))
    return fits


def _least_squares(matrix: Floats, right_side: Floats) -> Floats:
    return np.linalg.lstsq(matrix, right_side, rcond=TUNING.least_singular_value)[0]


def _equation_rows(
    equation: PointEquation, survey: DomainSurvey, zero: PolynomialControl, points: Floats, times: Floats
) -> Floats:
    """Return the rows of (the operator on p) = f at the `points`, times about how long a walk keeps its weight."""
    basis = zero.basis
    monomials = basis.at(points, times, len(basis)).T
    constant_part, *varying_parts = zero.operator.polynomials(basis, np.eye(len(basis)))
    applied = monomials @ constant_part
    for coefficient, part in zip(zero.operator.varying, varying_parts, strict=True):
        applied += equation.evaluate(coefficient, points, times)[:, None] * (monomials @ part)
    duration = 1 / (1 / survey.lifetime + np.abs(survey.c).mean())
    return duration * np.column_stack([applied, equation.evaluate(equation.f, points, times)])


def _wall_rows(
    equation: PointEquation, survey: DomainSurvey, basis: Monomials, points: Floats, times: Floats
) -> Floats:
    """Return the rows of p = v or of n . (a grad p) + k p = v, at the wall that is nearest to each of the `points`.

    A flux is divided by the conductance k + a / (half the domain's thickness). Rows outside the window are zero.
    """
    feet, labels = equation.project(points)
    monomials = basis.at(feet, times, len(basis)).T
    dirichlet = equation.evaluate(equation.stops, feet, times, labels) != 0
    values = equation.evaluate(wall_value(equation), feet, times, labels)
    k = equation.evaluate(robin_coefficient(equation), feet, times, labels)

    flux = k[:, None] * monomials
    if equation.reflects:
        outward = feet - points
        normals = outward / np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), np.finfo(float).tiny)
        for axis, row in enumerate(equation.a):
            conormal = np.zeros(len(feet))
            for entry, normal in zip(row, normals.T, strict=True):
                conormal += equation.evaluate(entry, feet, times) * normal
            flux += conormal[:, None] * (monomials @ basis.differentiated(np.eye(len(basis)), [axis]))

    low, high = survey.window[:, :-1]
    in_window = ((feet >= low) & (feet <= high)).all(axis=1)
    scales = np.where(dirichlet, 1, 1 / (k + 2 * survey.diffusion.max() / survey.thickness))
    scales[~in_window] = 0
    return scales[:, None] * np.column_stack([np.where(dirichlet[:, None], monomials, flux), values])


def best(
    zero: PolynomialControl,
    fits: list[PolynomialControl],
    pilot: Callable[[PolynomialControl], Floats],
    free_terms: float,
) -> PolynomialControl:
    """Return the control that leaves the least work, which is the variance times the cost of a step.

    The candidates are `zero`, a constant and the `fits`. `pilot` gives samples (probes, count) under a control, from
    the same noise each time. A step without a control costs as much as `free_terms` monomials.

    The samples are linear in p. So regression on them also finds the best multiple of a fit, and the best constant to
    add to it: a fit can be far off in its level, where little heat leaves the domain.
    """
    plain_samples = pilot(zero)
    plain = _deviations(plain_samples)
    unit = np.abs(plain_samples).max()
    if not np.isfinite(unit) or not plain.any():
        return zero
    plain_variance = plain @ plain  # all variances here are sums over the samples
    constant_effect = _deviations(pilot(zero.with_coefficients(np.array([unit])))) - plain

    chosen = zero
    least_work = plain_variance
    for fit in [zero.with_coefficients(np.zeros(1)), *fits]:
        deviations = _deviations(pilot(fit)) if fit.coefficients.any() else plain
        if not np.isfinite(deviations).all():
            continue
        effects = np.column_stack([deviations - plain, constant_effect])
        effects[:, (effects**2).sum(axis=0) <= TUNING.rounding * plain_variance] = 0
        amounts = _least_squares(effects, -deviations)
        regressed = deviations + effects @ amounts
        if (regressed**2).sum() < TUNING.worthwhile * (deviations @ deviations):
            more_fit, more_constant = amounts
            coefficients = (1 + more_fit) * fit.coefficients
            coefficients[0] += more_constant * unit
            fit = fit.with_coefficients(coefficients)
            deviations = regressed

        variance = max(deviations @ deviations, TUNING.least_variance * plain_variance)
        work = variance * (1 + len(fit.coefficients) / free_terms)
        if work < TUNING.worthwhile * least_work:
            chosen = fit
            least_work = work
    return chosen


def _deviations(samples: Floats) -> Floats:
    """Return the `samples` (probes, count) less the mean at their probe, as one vector."""
    return (samples - samples.mean(axis=1, keepdims=True)).ravel()
