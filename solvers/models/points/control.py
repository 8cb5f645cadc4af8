"""The control variate of the walks: a polynomial p that is a coarse solution.

The walks solve for u - p, whose data are the residuals of p in the equation and in its conditions. That is exact
whatever p is, and where p is good it shrinks the bias of the steps as well as the variance. `control_fit` chooses p.

The equation is u_t = sum a_ij u_ij + b . grad u + c u - f. A *table* is some polynomials in the form that the kernels
evaluate; see `Monomials.table`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import Expression, number, variable
from solvers.models.points.equation import PointEquation
from solvers.models.points.polynomials import Monomials

_MOST_VARYING = 500  # each coefficient that varies needs a polynomial at every step; this is within MOST_POLYNOMIALS


class _Term(NamedTuple):
    """A `coefficient` times the derivative along each of the `axes` in turn. The time is the last axis."""

    coefficient: Expression
    axes: tuple[int, ...]


class Operator:
    """The equation's operator on a polynomial p, written as a sum of polynomials times the coefficients that vary:

        sum a_ij p_ij + b . grad p + c p - p_t  =  p0 + varying[0] p1 + varying[1] p2 + ...

    `formula` is the right side, in variables with the `names` p0, p1, ... All terms with a constant coefficient go into
    p0. If too many coefficients vary, the operator is not `usable`, and there is no control variate.
    """

    def __init__(self, equation: PointEquation) -> None:
        time_axis = len(equation.variables)
        terms = [_Term(equation.c, ()), _Term(number(-1), (time_axis,))]
        terms += [_Term(component, (i,)) for i, component in enumerate(equation.drift)]
        for i, row in enumerate(equation.a):
            terms += [_Term(entry, (i, j)) for j, entry in enumerate(row)]
        terms = [term for term in terms if term.coefficient.constant != 0]
        varying = list(dict.fromkeys(term.coefficient for term in terms if term.coefficient.constant is None))

        self.usable = len(varying) <= _MOST_VARYING
        self._terms = terms if self.usable else []
        self.varying = varying if self.usable else []
        self.names = [f"p{k}" for k in range(len(self.varying) + 1)]
        self.formula = variable("p0")
        for coefficient, name in zip(self.varying, self.names[1:], strict=True):
            self.formula += coefficient * variable(name)

    def polynomials(self, basis: Monomials, coefficients: Floats) -> list[Floats]:
        """Return the coefficients of p0, p1, ... from those of p, (monomials, ...)."""
        parts = [np.zeros_like(coefficients) for _ in self.names]
        for term in self._terms:
            derivative = basis.differentiated(coefficients, term.axes)
            if term.coefficient.constant is None:
                parts[1 + self.varying.index(term.coefficient)] += derivative
            else:
                parts[0] += term.coefficient.constant * derivative
        return parts


@dataclass(frozen=True)
class PolynomialControl:
    """The polynomial p with these `coefficients` of the first monomials of the `basis`. With none, p is zero."""

    basis: Monomials
    operator: Operator
    dimension: int
    coefficients: Floats

    def __call__(self, points: Floats, times: Floats | float) -> Floats:
        """Return p at the `points` (n, dimension) and the `times`, one for all or (n,), as (n,)."""
        return self.coefficients @ self.basis.at(points, times, len(self.coefficients))

    @cached_property
    def inside(self) -> Floats:
        """The kernels' table of p0, p1, ..., from which they find the residual of p inside the domain."""
        return self.basis.table(self.operator.polynomials(self.basis, self.coefficients))

    @cached_property
    def on_walls(self) -> Floats:
        """The kernels' table of p and its gradient, from which they find the residual of p at a reflecting wall."""
        slopes = [self.basis.differentiated(self.coefficients, [axis]) for axis in range(self.dimension)]
        return self.basis.table([self.coefficients, *slopes])

    def with_coefficients(self, coefficients: Floats) -> "PolynomialControl":
        return replace(self, coefficients=coefficients)
