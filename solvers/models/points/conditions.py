"""The data of a problem's boundary conditions, each as one expression that holds on the whole boundary.

A Dirichlet wall has u = v, and stops the walks. Any other has n . (a grad u) + k u = v, and reflects them: it is a
Neumann wall if k = 0, and otherwise a Robin wall. The expressions are in the coordinates, t and the wall's `label`.
"""

from solvers.expressions.expression import Expression
from solvers.models.points.equation import PointEquation


def wall_value(equation: PointEquation) -> Expression:
    """Return v, the right side of whichever condition applies."""
    return equation.by_condition(lambda condition: condition.value)


def robin_coefficient(equation: PointEquation, on_dirichlet: float = 0) -> Expression:
    """Return k, with the number `on_dirichlet` in its place on Dirichlet walls."""
    return equation.by_condition(lambda condition: condition.coefficient or on_dirichlet)


def flux_at(equation: PointEquation, u: float) -> Expression:
    """Return the flux v - k u that a reflecting wall has at this value of u, and 0 on Dirichlet walls."""
    return equation.by_condition(
        lambda condition: 0 if condition.coefficient is None else condition.value - condition.coefficient * u
    )


def has_robin_wall(equation: PointEquation) -> bool:
    coefficients = [condition.coefficient for condition in equation.conditions]
    return any(k is not None and k.constant != 0 for k in coefficients)
