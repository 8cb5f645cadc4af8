"""What the algorithms know of one subdomain's finite elements: the protocols `LocalSpace` and `LocalOperator`.

A function u on the subdomain is a flat array of the values at its nodes, so functions add, and adding a number shifts
one. It holds the user's u less a constant offset. A residual is an array with an entry for each of the subdomain's
equations. Only the space knows the order of either.

The subdomain's interface unknowns are those that it shares with its neighbours. The solve of J delta = r over the whole
domain takes three steps: each subdomain condenses r to its interface unknowns, the rounds solve for those, and each
subdomain extends them to delta.

- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- An *output* is a flux, an integral or an average of u that the user has asked for.
- R(u) is the residual of the weak form, and J its Jacobian. delta is a correction of u.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.problems.fields import Field
from solvers.problems.form import Form, Jacobian


class Condensed(NamedTuple):
    """A residual after the elimination of a subdomain's inner unknowns.

    Attributes:
        flux: The subdomain's part of the right-hand side of the interface system.
        interior: What the operator needs to recover the inner unknowns. Nothing else reads it.
    """

    flux: Floats
    interior: Any


class LocalOperator(Protocol):
    """The factored Jacobian J on one subdomain, seen from its interface unknowns."""

    def __matmul__(self, unknowns: Floats) -> Floats:
        """Return the product of the subdomain's Schur complement with values of its interface unknowns."""
        ...

    def row_sizes(self) -> Floats:
        """Return about the sum of the absolute values in each row of the Schur complement."""
        ...

    def condense(self, residual: Floats) -> Condensed:
        """Eliminate the inner unknowns from the right-hand side of J delta = `residual`."""
        ...

    def extend(self, condensed: Condensed, unknowns: Floats) -> Floats:
        """Return delta at all the nodes, given the `condensed` residual and delta's interface `unknowns`."""
        ...


class LocalSpace(Protocol):
    """The mesh and the elements of one subdomain."""

    @property
    def elements(self) -> int: ...

    @property
    def unknowns(self) -> int: ...

    def residual(self, form: Form, u: Floats) -> Floats:
        """Return -R(u): the load of the `form` less its operator applied to u, tested with each basis function."""
        ...

    def mass(self, form: Form, u: Floats) -> Floats:
        """Return the integral of m u times each basis function, in the layout of a residual. m is the capacity."""
        ...

    def factor(self, jacobian: Jacobian) -> LocalOperator:
        """Assemble the `jacobian`, and eliminate the inner unknowns from it."""
        ...

    def integrate(self, u: Floats, integrand: Field) -> float:
        """Return the integral over the subdomain of an expression in the coordinates, u and its derivatives.

        The expression sees all of those in the user's units, and the integral is in those too.
        """
        ...

    def function(self, u: Floats) -> Any:
        """Return u as a piece of a `Solution`: an object that can be evaluated anywhere in the subdomain."""
        ...

    def transfer(self, function: Any) -> Floats:
        """Return the interpolant in this space of a `function` from another space on the same subdomain."""
        ...


class Contribution(NamedTuple):
    """One subdomain's part in an output, and in that output's error. All are in the user's units.

    Attributes:
        value: Its part in the output of the solution.
        change: What the check, which is the solution at a lower order, adds to that. Changes may cancel in their sum.
        doubts: A part of the error that refinement lowers, and that cannot cancel.
        rounding: A part of the error that refinement does not lower.
        sensitivity: How far the value moves when u does by one.
    """

    value: float
    change: float
    doubts: float = 0.0
    rounding: float = 0.0
    sensitivity: float = 0.0


def integrand_values(integrand: Field, variables: Mapping[str, Floats], describe: Callable[[int], str]) -> Floats:
    """Return an output's integrand at some points, and refuse one that is not finite where the solution is.

    Args:
        integrand: An expression in the `variables`.
        variables: The coordinates, u and its derivatives at the points. All broadcast to the shape of u.
        describe: Gives the words for a point, from its flat index in u.
    """
    u = variables["u"]
    values = np.broadcast_to(integrand.expression.evaluate(variables), u.shape)
    finite = np.isfinite(values)
    if not finite.all() and np.isfinite(u).all():
        raise InputError(integrand.key, f"is not finite at {describe(int(finite.argmin()))}")
    return values
