"""What the user asks of a field: the problem, its tolerance, its probes, and how it is to be solved.

- A *field* is the solution u of an elliptic problem, on a domain that is cut into subdomains.
- A *probe* is a point at which u is reported.
- The *nodes* are the points on the interfaces between those subdomains at which u is unknown.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.problems.elliptic import Elliptic
from solvers.problems.fields import Data

MOST_SUBDOMAINS = 2**16  # every rank keeps a few numbers for each
_MOST_NODES = 40  # on one interface; the interpolant of more is too ill-conditioned


@dataclass(frozen=True)
class EllipticMethod:
    """The keys of a case's [method] table. None stands for a key that was left out.

    Attributes:
        control: How u at the nodes is found. "residual" iterates with random walks as the preconditioner, and "direct"
            with a direct solve. "pathwise" and "none" are the published Monte Carlo methods, with a control variate and
            without. By default it is "residual" wherever walks can serve, and else "direct".
        walks: "patch" for walks that stop at the rim of the subdomains round their node, or "free" for walks that go on
            to the domain's boundary.
        nodes_per_interface: Fixes the number of nodes on each interface. By default the tolerance decides.
        nodal_tolerance: The error allowed at each node, in place of a tolerance on the error everywhere.
        schedule: For "pathwise", the nodal tolerances of its successive solves, the largest first.
        approximation: For "pathwise", a guess at u from which the first control variate is made.
    """

    control: str | None = None
    walks: str | None = None
    nodes_per_interface: int | None = None
    nodal_tolerance: float | None = None
    schedule: Sequence[float] | None = None
    approximation: Data | None = None

    def __post_init__(self) -> None:
        if self.control is not None:
            checks.choice("method.control", self.control, ("residual", "direct", "pathwise", "none"))
        if self.walks is not None:
            checks.choice("method.walks", self.walks, ("patch", "free"))
            if self.control == "direct":
                raise InputError("method.walks", 'plays no part with control = "direct", which has no walks; remove it')
        if self.nodes_per_interface is not None:
            checks.whole("method.nodes_per_interface", self.nodes_per_interface, 1, _MOST_NODES)
        for name in ("schedule", "approximation"):
            if getattr(self, name) is not None and self.control != "pathwise":
                raise InputError(f"method.{name}", 'needs control = "pathwise"')
        if self.schedule is not None:
            object.__setattr__(self, "schedule", _checked_schedule(self.schedule))

    @property
    def walks_required(self) -> bool:
        """Whether the user has named the control "residual", so that the direct solve may not replace its walks.

        It is False for the published controls, which never consider a direct solve.
        """
        return self.control == "residual"


def _checked_schedule(given: Any) -> list[float]:
    entries = given if checks.is_list(given) else []
    schedule = [checks.positive("method.schedule", entry) for entry in entries]
    if not schedule or any(finer >= coarser for coarser, finer in pairwise(schedule)):
        raise InputError("method.schedule", "list nodal tolerances from the largest down, such as [0.1, 0.01]")
    return schedule


@dataclass(frozen=True)
class FieldRequest:
    """A problem that is to be solved, with its options as the user gave them, unchecked.

    The properties `tolerance` and `seed` check and return the given values. The set-up checks the rest. `probes` is a
    list of points. `subdomains` is a count, or a count for each axis, or None to leave the choice to the set-up.
    """

    problem: Elliptic
    given_tolerance: Any
    given_seed: Any = 0
    probes: Any = ()
    subdomains: Any = None
    method: EllipticMethod = EllipticMethod()

    @property
    def dimension(self) -> int:
        """The number of the domain's coordinates. Anything that is no domain counts as plane, and is refused later."""
        bounds = getattr(self.problem.domain, "bounds", None)
        return 2 if bounds is None else int(np.shape(bounds)[-1])

    @property
    def nodal(self) -> bool:
        """Whether the tolerance is on the error at the interface nodes, and not on the error everywhere."""
        return self.method.nodal_tolerance is not None or self.method.schedule is not None

    @property
    def tolerance(self) -> float:
        """The first that is given of: the nodal tolerance, the last entry of the schedule, and the plain tolerance."""
        if self.method.nodal_tolerance is not None:
            return checks.positive("method.nodal_tolerance", self.method.nodal_tolerance)
        if self.method.schedule:
            return self.method.schedule[-1]
        return checks.positive("tolerance", self.given_tolerance)

    @property
    def seed(self) -> int:
        return checks.seed(self.given_seed)

    def subdomain_counts(self, extent: Floats) -> tuple[int, ...] | None:
        """Return the subdomains that were asked for along each axis of a domain with this `extent`, or None.

        One number stands for the grid of that many cells whose cells are nearest to cubes.
        """
        key = "domain.subdomains"
        if self.subdomains is None:
            return None
        if not checks.is_list(self.subdomains):
            grids = _grids(checks.whole(key, self.subdomains, 1, MOST_SUBDOMAINS), len(extent))
            unevenness = np.log(extent / np.array(grids)).var(axis=1)
            return grids[unevenness.round(9).argmin()]  # rounded, so that the first of equal grids wins
        if len(self.subdomains) != len(extent):
            example = "x and y such as [4, 1]" if len(extent) == 2 else "x, y and z such as [4, 2, 1]"
            raise InputError(key, f"give a count, or the numbers along {example}; got {self.subdomains!r}")
        counts = tuple(checks.whole(key, count, 1, MOST_SUBDOMAINS) for count in self.subdomains)
        if math.prod(counts) > MOST_SUBDOMAINS:
            raise InputError(key, f"makes {math.prod(counts):,} subdomains; the limit is {MOST_SUBDOMAINS:,}")
        return counts


def _grids(cells: int, dimension: int) -> list[tuple[int, ...]]:
    """Return the shape of every grid with so many `cells`. Those with the fewest along the last axes come first."""
    if dimension == 1:
        return [(cells,)]
    divisors = [count for count in range(1, cells + 1) if cells % count == 0]
    return [(*rest, last) for last in divisors for rest in _grids(cells // last, dimension - 1)]
