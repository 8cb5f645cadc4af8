"""Checks of the points that the user gives: the point sources and the probes.

A *probe* is a point at which u is reported.
A `locator` says whether points, in the user's coordinates, are in the domain or on a Dirichlet part of its boundary.
"""

from typing import Any

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.problems.checking.places import Locator
from solvers.problems.form import Form


def check_sources(form: Form, locator: Locator) -> None:
    """Refuse a point source that is outside the domain, or on a Dirichlet wall."""
    for source in form.sources:
        key = f"{source.key}.at"
        if not locator.contains(source.at[None])[0]:
            raise _outside(key, source.at)
        if locator.is_fixed(source.at[None])[0]:
            raise InputError(key, "is on a Dirichlet boundary, where a source does nothing; move it inside")


def read_probes(given: Any, form: Form, locator: Locator) -> Floats:
    """Return the user's probes as (n, dimension). One that is outside the domain is refused."""
    probes = checks.points("probes", given, form.dimension)
    inside = locator.contains(probes)
    if not inside.all():
        number = int(inside.argmin())
        raise _outside(f"probes[{number}]", probes[number])
    return probes


def _outside(key: str, point: Floats) -> InputError:
    return InputError(key, f"{point.tolist()} is outside the domain; move or remove it")
