"""A coarse solution as the control variate: a polynomial p that is fitted to the equation and its conditions.

The walks then solve for u - p, whose data are p's residuals. That is exact whatever p is, and where p is good it
shrinks the bias of the steps as well as the variance. The fit sees f and the boundary data, and never `exact`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import Expression, number, variable
from solvers.models.points.equation import PointEquation
from solvers.models.points.polynomials import Monomials
from solvers.models.points.survey import DomainSurvey

_COLLOCATED = 800  # points in the domain, and as many on the boundary and at the start
_MOST_VARYING = 500  # coefficients that vary, each of which needs a polynomial of its own at every step
_CONDITION = 1e-7  # the least singular value that a fit keeps, as a share of the largest
_WORTHWHILE = 0.7  # the share of the work that a dearer control variate must come down to


class Operator:
    """L p + c p - p_t as a sum of polynomials: the first as it is, and the others times the `varying` coefficients."""

    def __init__(self, equation: PointEquation) -> None:
        size = len(equation.variables)
        terms: list[tuple[Expression, tuple[int, ...]]] = [(equation.c, ()), (number(-1), (size,))]
        terms += [(each, (i,)) for i, each in enumerate(equation.drift)]
        terms += [(each, (i, j)) for i, row in enumerate(equation.a) for j, each in enumerate(row)]
        self._terms = [(each, axes) for each, axes in terms if each.constant != 0]
        self.varying = list(dict.fromkeys(each for each, _ in self._terms if each.constant is None))
        if len(self.varying) > _MOST_VARYING:
            self._terms, self.varying = [], []
        self.usable = bool(self._terms)
        self.names = [f"p{k}" for k in range(len(self.varying) + 1)]
        products = (each * variable(name) for each, name in zip(self.varying, self.names[1:], strict=True))
        self.formula = sum(products, variable("p0"))

    def polynomials(self, basis: Monomials, coefficients: Floats) -> list[Floats]:
        parts = [np.zeros_like(coefficients) for _ in self.names]
        for each, axes in self._terms:
            place = 0 if each.constant else self.varying.index(each) + 1
            parts[place] += (each.constant or 1) * basis.differentiated(coefficients, axes)
        return parts


@dataclass(frozen=True)
class PolynomialControl:
    """p, by the `coefficients` of the first monomials of the `basis`, in `size` dimensions."""

    basis: Monomials
    operator: Operator
    size: int
    coefficients: Floats

    def __call__(self, points: Floats, times: Floats | float) -> Floats:
        return self.coefficients @ self.basis.at(points, times, len(self.coefficients))

    @cached_property
    def inside(self) -> Floats:
        """The table of the operator's polynomials."""
        return self.basis.table(self.operator.polynomials(self.basis, self.coefficients))

    @cached_property
    def on_walls(self) -> Floats:
        """That of p and its gradient."""
        slopes = (self.basis.differentiated(self.coefficients, [axis]) for axis in range(self.size))
        return self.basis.table([self.coefficients, *slopes])

    def of(self, coefficients: Floats) -> "PolynomialControl":
        return PolynomialControl(self.basis, self.operator, self.size, coefficients)


def fitted(equation: PointEquation, survey: DomainSurvey, none: PolynomialControl) -> list[PolynomialControl]:
    """Least-squares fits of a low degree and of the highest. Each residual is scaled to its effect on u."""
    basis, generator = none.basis, np.random.default_rng(0)
    points = survey.points[-_COLLOCATED:]
    times, identity = generator.uniform(survey.window[0, -1], survey.window[1, -1], len(points)), np.eye(len(basis))

    def values(formula: Expression, at: Floats, labels: Floats | int = 0) -> Floats:
        return equation.evaluate(formula, at, times, labels)

    monomials, parts = basis.at(points, times, len(basis)).T, none.operator.polynomials(basis, identity)
    factors = [np.ones(len(points)), *(values(each, points) for each in none.operator.varying)]
    applied = sum(factor[:, None] * (monomials @ part) for factor, part in zip(factors, parts, strict=True))
    span = 1 / (1 / survey.lifetime + np.abs(survey.c).mean())
    rows = [span * np.column_stack([applied, values(equation.f, points)])]

    feet, labels = equation.project(points)
    normals = (feet - points) / np.maximum(np.linalg.norm(feet - points, axis=1, keepdims=True), 1e-300)
    monomials, fixed = basis.at(feet, times, len(basis)).T, values(equation.stops, feet, labels) != 0
    data = values(equation.by_condition(lambda each: each.value), feet, labels)
    k = values(equation.by_condition(lambda each: each.coefficient or 0), feet, labels)
    flux = k[:, None] * monomials
    for axis, row in enumerate(equation.a if equation.reflects else []):
        conormal = sum(values(each, feet) * normal for each, normal in zip(row, normals.T, strict=True))
        flux += (conormal * (monomials @ basis.differentiated(identity, [axis])).T).T
    scales = np.where(fixed, 1, 1 / (k + 2 * survey.diffusion.max() / survey.thickness))
    scales *= ((feet >= survey.window[0, :-1]) & (feet <= survey.window[1, :-1])).all(axis=1)
    rows.append(scales[:, None] * np.column_stack([np.where(fixed[:, None], monomials, flux), data]))
    if equation.end is not None and survey.window[0, -1] == 0:
        start = equation.evaluate(equation.initial, points, 0.0)
        rows.append(np.column_stack([basis.at(points, 0.0, len(basis)).T, start]))
    system = np.concatenate(rows)
    system = system[np.isfinite(system).all(axis=1)]
    counts = sorted({basis.counts[min(3, len(basis.counts) // 2)], basis.counts[-1]})
    return [none.of(np.linalg.lstsq(system[:, :count], system[:, -1], _CONDITION)[0]) for count in counts]


def best(
    none: PolynomialControl,
    fits: list[PolynomialControl],
    pilot: Callable[[PolynomialControl], Floats],
    free_terms: float,
) -> PolynomialControl:
    """The one that leaves the least work, if any pays. `pilot` gives samples (probes, count), from the same noise each
    time, and a step costs as much as `free_terms` monomials.

    The samples are linear in p. So regression on them also finds the best multiple of a fit, and the best constant to
    add to it: a fit can be far off in its level, where little heat leaves the domain.
    """

    def deviations(control: PolynomialControl) -> Floats:
        samples = pilot(control)
        return (samples - samples.mean(axis=1, keepdims=True)).ravel()

    plain, level = pilot(none), none.of(np.ones(1))
    base, scale = (plain - plain.mean(axis=1, keepdims=True)).ravel(), np.abs(plain).max()
    if not np.isfinite(scale) or not base.any():
        return none
    shift = deviations(level.of(np.array([scale]))) - base
    chosen, least = none, base @ base
    for fit in [level.of(np.zeros(1)), *fits]:
        left = deviations(fit) if fit.coefficients.any() else base
        if not np.isfinite(left).all():
            continue
        columns = np.column_stack([left - base, shift])
        columns *= (columns**2).sum(axis=0) > 1e-20 * (base @ base)
        changes = np.linalg.lstsq(columns, -left, _CONDITION)[0]
        if ((left + columns @ changes) ** 2).sum() < _WORTHWHILE * (left @ left):
            coefficients = (1 + changes[0]) * fit.coefficients
            coefficients[0] += changes[1] * scale
            fit, left = fit.of(coefficients), left + columns @ changes
        # Below this, the samples that guard against rare events are the whole cost.
        work = max(left @ left, 1e-8 * (base @ base)) * (1 + len(fit.coefficients) / free_terms)
        if work < _WORTHWHILE * least:
            chosen, least = fit, work
    return chosen
