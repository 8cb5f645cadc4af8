"""The parts of an expression in x and y that are *ridges*: constant along parallel lines, or along concentric circles.

A linear polynomial is a ridge, and so is a quadratic one whose level curves are circles. So is any function of ridges
that share their lines or their centre. Polynomials are expanded in exact fractions, as a small circle far from the
origin would else cancel to nothing.

An expression's *program* lists its nodes as instructions, in the order of evaluation.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from solvers.expressions.expression import Expression, Instruction

Polynomial: TypeAlias = dict[tuple[int, int], Fraction]  # the coefficient of x^i y^j, under (i, j)
_CONSTANT = (0, 0)
_MONOMIALS = {"x": (1, 0), "y": (0, 1)}


@dataclass(frozen=True)
class RidgePolicy:
    """The tolerances and limits of the search for ridges."""

    # The relative difference that rounding of the user's constants may make: a few hundred units of the last place.
    rounding: float = 1e-13
    # A direction's sign is fixed by making its x positive, unless that is under this share of its y. Any share will do
    # that users' lines are unlikely to have. With 1, rounding would decide for the diagonals.
    leading_share: float = 0.93
    # Beyond these, the square of a coefficient, or of a circle's centre, would come near to overflowing a float.
    largest_coefficient: float = 1e150
    farthest_centre: float = 1e100
    # Exact fractions grow with each product. At this many bits they are given up, which bounds the time.
    most_denominator_bits: int = 4000


RIDGES = RidgePolicy()


@dataclass(frozen=True)
class Ridge:
    """A function of the distance from `point`, if `radial`; else of the position along the unit vector `point`."""

    radial: bool
    point: tuple[float, float]

    def matches(self, other: "Ridge") -> bool:
        """Return whether the two have the same level curves, but for rounding."""
        tolerance = RIDGES.rounding * math.hypot(*self.point)
        return self.radial == other.radial and math.dist(self.point, other.point) <= tolerance


class _Quadratic(NamedTuple):
    """The coefficients of a polynomial, each named for its monomial."""

    constant: Fraction
    x: Fraction
    y: Fraction
    xx: Fraction
    xy: Fraction
    yy: Fraction

    @classmethod
    def of(cls, polynomial: Polynomial) -> "_Quadratic":
        powers = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
        return cls(*(polynomial.get(power, Fraction(0)) for power in powers))


def ridges(expression: Expression) -> list[Ridge | None]:
    """Return the ridge that each instruction of `expression.program` computes, or None. A constant is no ridge."""
    program = expression.program
    ridge_at: list[Ridge | None] = []
    for instruction, polynomial in zip(program, _polynomials(expression), strict=True):
        varying = [source for source in instruction.inputs if not isinstance(program[source].leaf, float)]
        ridge = _common_ridge([ridge_at[source] for source in varying])
        if ridge is None and polynomial is not None:
            ridge = _ridge_of(_Quadratic.of(polynomial))
        ridge_at.append(ridge)
    return ridge_at


def simple_zero(expression: Expression) -> float | None:
    """Return where the `expression` vanishes, if it is itself a polynomial that is a ridge; and else None.

    For lines, the result is the position of the zero line along the ridge's unit vector. For circles, it is the radius
    of the zero circle, or 0 if the polynomial vanishes on no circle.
    """
    polynomial = _polynomials(expression)[-1]
    if polynomial is None:
        return None
    terms = _Quadratic.of(polynomial)
    ridge = _ridge_of(terms)
    if ridge is None:
        return None
    if ridge.radial:
        centre_squared = (terms.x**2 + terms.y**2) / (4 * terms.xx**2)
        return math.sqrt(max(float(centre_squared - terms.constant / terms.xx), 0))
    direction_x, direction_y = ridge.point
    slope = terms.x * Fraction(direction_x) + terms.y * Fraction(direction_y)
    return float(-terms.constant / slope)


def _common_ridge(candidates: list[Ridge | None]) -> Ridge | None:
    """Return the first of the `candidates` if all are ridges that match it, and else None."""
    if not candidates:
        return None
    first, *others = candidates
    if first is not None and all(other is not None and first.matches(other) for other in others):
        return first
    return None


def _ridge_of(terms: _Quadratic) -> Ridge | None:
    """Return the ridge that a polynomial is, or None if it is constant or has other level curves."""
    is_circular = terms.xx != 0 and abs(terms.xx - terms.yy) + abs(terms.xy) <= RIDGES.rounding * abs(terms.xx)
    if is_circular:
        if max(abs(terms.x), abs(terms.y)) > RIDGES.farthest_centre * abs(terms.xx):
            return None
        return Ridge(radial=True, point=(float(-terms.x / (2 * terms.xx)), float(-terms.y / (2 * terms.yy))))

    is_linear = not any((terms.xx, terms.xy, terms.yy)) and any((terms.x, terms.y))
    if not is_linear:
        return None
    leading = terms.x if abs(terms.x) >= RIDGES.leading_share * abs(terms.y) else terms.y
    x = float(terms.x / leading)
    y = float(terms.y / leading)
    length = math.hypot(x, y)
    return Ridge(radial=False, point=(x / length, y / length))


def _polynomials(expression: Expression) -> list[Polynomial | None]:
    """Return what each instruction of the program computes, if that is a polynomial of degree 2 at most; else None."""
    polynomials: list[Polynomial | None] = []
    for instruction in expression.program:
        polynomials.append(_expand(instruction, [polynomials[source] for source in instruction.inputs]))
    return polynomials


def _expand(instruction: Instruction, arguments: list[Polynomial | None]) -> Polynomial | None:
    """Return the polynomial that an `instruction` makes of its `arguments`, or None if it makes none of low degree."""
    leaf = instruction.leaf
    if isinstance(leaf, float):
        return {_CONSTANT: Fraction(leaf)} if math.isfinite(leaf) else None
    if isinstance(leaf, str):
        return {_MONOMIALS[leaf]: Fraction(1)} if leaf in _MONOMIALS else None
    polynomials = [argument for argument in arguments if argument is not None]
    if len(polynomials) < len(arguments):
        return None
    match instruction.operation, polynomials:
        case "negate", [only]:
            return _product(only, {_CONSTANT: Fraction(-1)})
        case "+", [first, second]:
            return _sum(first, second, sign=1)
        case "-", [first, second]:
            return _sum(first, second, sign=-1)
        case "*", [first, second]:
            return _product(first, second)
        case "/", [dividend, divisor] if list(divisor) == [_CONSTANT] and divisor[_CONSTANT] != 0:
            return _product(dividend, {_CONSTANT: 1 / divisor[_CONSTANT]})
        case "^", [base, exponent] if exponent == {_CONSTANT: 2}:
            return _product(base, base)
    return None


def _sum(first: Polynomial, second: Polynomial, sign: int) -> Polynomial:
    """Return first + sign second."""
    zero = Fraction(0)
    return {powers: first.get(powers, zero) + sign * second.get(powers, zero) for powers in first | second}


def _product(first: Polynomial, second: Polynomial) -> Polynomial | None:
    """Return the product, or None if its degree is over 2 or its coefficients grow too large."""
    product: Polynomial = defaultdict(Fraction)
    for (i, j), first_coefficient in first.items():
        for (k, m), second_coefficient in second.items():
            product[i + k, j + m] += first_coefficient * second_coefficient
    for powers, coefficient in product.items():
        if sum(powers) > 2 or abs(coefficient) >= RIDGES.largest_coefficient:
            return None
        if coefficient.denominator.bit_length() >= RIDGES.most_denominator_bits:
            return None
    return dict(product)
