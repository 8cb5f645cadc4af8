"""From each element's errors to the few numbers that rank 0 decides from, and from its decision to the next mesh."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.fem.adaptivity.estimates import OrderDifference
from solvers.fem.adaptivity.refinement import SMALLEST_ELEMENT, grade, most_elements, quarter, triangles_at
from solvers.fem.functions import FEFunction
from solvers.geometry.meshing.meshes import SubdomainMesh

_LOCAL_SHARE = 0.2  # of the tolerance, above which an element's own error is refined
_LARGEST_SHARE, _MASS_SHARE = 0.003, 0.05  # of the largest error, and of the largest of quadrature, below which none is
_OUTPUT_SHARE = 0.01  # likewise, of the largest part that any element has in the outputs' errors
_NEXT_POWER = 1.6  # a guess, for the term of u after the one that stretched elements take
_SMALL, _TOO_SMALL = 2.0**-10, 2.0**-22  # an element that shows a point to be singular, and one not worth grading to
_DEEPEST_GRADING = 2.0**-12  # of the size at a singular point, in one refinement


@dataclass(frozen=True)
class ErrorReport:
    """For one subdomain or for many.

    `error` is the largest estimate for the elements, at the point `worst`, whose subdomain may be `full`. `stuck` is
    the largest that refinement cannot lower, at the point `stuck_at`. Among the elements that can be refined, `local`
    is the largest error that arises in one, and `mass` the largest error of quadrature. `stuck_mass` is the largest
    such among the others.
    """

    error: float
    worst: Floats
    full: bool
    local: float
    stuck: float
    stuck_at: Floats
    mass: float
    stuck_mass: float
    largest_value: float

    @classmethod
    def of_all(cls, reports: Sequence["ErrorReport"]) -> "ErrorReport":
        largest: dict[str, Any] = {
            name: max(getattr(each, name) for each in reports)
            for name in ("local", "stuck", "mass", "stuck_mass", "largest_value")
        }
        largest["stuck_at"] = max(reports, key=lambda each: each.stuck).stuck_at
        return dataclasses.replace(max(reports, key=lambda each: each.error), **largest)


@dataclass(frozen=True)
class Marking:
    """Elements are refined whose own error is over `local`, whose error of quadrature is over `mass`, or whose part in
    the outputs' errors is over `outputs`.

    Toward a singular point the mesh is graded at once, as far as the error there needs to fall to `goal`, or that of
    quadrature to the share `mass_kept`.
    """

    local: float = math.inf
    mass: float = math.inf
    goal: float = math.inf
    outputs: float = math.inf
    mass_kept: float = 1.0

    @classmethod
    def of(cls, report: ErrorReport, tolerance: float, excess: float = 0) -> "Marking":
        """The largest errors come first, as an unresolved layer spoils the estimates everywhere else.

        `excess` is the whole error of quadrature over its tolerance, if it is to be refined for.
        """
        goal = min(_LOCAL_SHARE * tolerance, 0.5 * report.local) if math.isfinite(tolerance) else math.inf
        marking = cls(max(goal, _LARGEST_SHARE * report.local), goal=goal)
        if not excess:
            return marking
        return dataclasses.replace(marking, mass=_MASS_SHARE * report.mass, mass_kept=min(_LOCAL_SHARE / excess, 0.5))

    def for_outputs(self, largest: float) -> "Marking":
        return dataclasses.replace(self, outputs=_OUTPUT_SHARE * largest)


class ElementErrors:
    """Those of a `solution` on one `mesh`: the `difference` from its check, and the `masses` that quadrature may get
    wrong, as u feels them and as a flux does. `slack` (2, elements) comes from following curves inexactly: what
    refinement removes, and what it does not.

    `local` is the error that arises in each, and `energy` about the integral of k |grad e|^2 for its difference.
    """

    def __init__(
        self,
        mesh: SubdomainMesh,
        solution: FEFunction,
        difference: OrderDifference,
        slack: Floats,
        masses: Floats,
        stiffness: Floats,
    ) -> None:
        self.mesh, self.difference, self.slack, (self.masses, self.flux_masses) = mesh, difference, slack, masses
        self._largest = float(np.nan_to_num(np.abs(solution.values).max(), nan=np.inf, posinf=np.inf))
        self._limit = most_elements(solution.element.order)
        self.open = (
            (mesh.diameters > SMALLEST_ELEMENT) & (mesh.heights > SMALLEST_ELEMENT / 8) & (len(mesh) < self._limit)
        )
        self.local = difference.factors * difference.own + slack[0]
        with np.errstate(over="ignore"):
            self.energy = stiffness * difference.own**2
        self.in_outputs = np.zeros(len(mesh))

    def report(self, differences: Floats) -> ErrorReport:
        """Given the largest own and spread `differences` in any subdomain."""
        errors = self.difference.errors(*differences) + self.slack.sum(axis=0)
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        stuck = np.where(self.open, self.slack[1], errors)
        return ErrorReport(
            error=float(errors.max()),
            worst=self.mesh.corners[errors.argmax()].mean(axis=0),
            full=len(self.mesh) >= self._limit,
            local=float(self.local[self.open].max(initial=0)),
            stuck=float(stuck.max()),
            stuck_at=self.mesh.corners[stuck.argmax()].mean(axis=0),
            mass=float(self.masses[self.open].max(initial=0)),
            stuck_mass=float(self.masses[~self.open].max(initial=0)),
            largest_value=self._largest,
        )

    def _graded(self, marking: Marking, singular: tuple[Floats, Floats]) -> tuple[Mask, Floats, Floats]:
        """The elements to refine; and for each `singular` point the size that its elements have, and that they need."""
        mesh, (points, powers) = self.mesh, singular
        stretched, rough = mesh.stretches[mesh.triangles].max(axis=1) > 1, self.masses > marking.mass
        with np.errstate(invalid="ignore", divide="ignore"):  # the share of its error that each should keep
            reasons = [
                np.where(self.local > marking.local, marking.goal / self.local, np.inf),
                np.where(self.in_outputs > marking.outputs, np.sqrt(marking.outputs / self.in_outputs), np.inf),
                np.where(rough & stretched, marking.mass_kept, np.inf),
            ]
        kept = np.min(reasons, axis=0)
        slow = np.flatnonzero(np.isfinite(kept) & (self.difference.factors > 1))
        nearest = triangles_at(mesh.corners[slow], points)
        slow, nearest = slow[nearest >= 0], nearest[nearest >= 0]
        sizes, needed = np.full((2, len(points)), np.inf)
        np.minimum.at(sizes, nearest, mesh.diameters[slow])
        np.minimum.at(
            needed,
            nearest,
            mesh.diameters[slow] * kept[slow] ** (1 / np.where(stretched[slow], _NEXT_POWER, powers[nearest])),
        )
        return self.open & (np.isfinite(kept) | rough), sizes, needed

    def beyond_grading(self, marking: Marking, singular: tuple[Floats, Floats]) -> Floats:
        """The `singular` points whose elements are small already, and would have to be far smaller."""
        _, sizes, needed = self._graded(marking, singular)
        return singular[0][(sizes < _SMALL) & (needed < _TOO_SMALL)]

    def refined(self, marking: Marking, singular: tuple[Floats, Floats], spared: Floats | None = None) -> SubdomainMesh:
        """The next mesh. u may be `singular` at some points (n, 2), each with a power of the distance. It is not graded
        toward those that are `spared`, as they are about to be stretched."""
        (marked, sizes, needed), points = self._graded(marking, singular), singular[0]
        graded = np.isfinite(needed)
        if spared is not None:
            graded &= ~np.isin(points @ [1, 1j], spared @ [1, 1j])
        needed = np.maximum(needed, _DEEPEST_GRADING * sizes)
        return grade(quarter(self.mesh, marked), points[graded], needed[graded], self._limit)
