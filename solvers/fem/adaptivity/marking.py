"""From each element's errors to the few numbers that rank 0 decides from, and from its decision to the next mesh.

Each subdomain sums up its `ElementErrors` in an `ErrorReport`. Rank 0 merges those, and answers with the thresholds of
a `Marking`. Each subdomain then refines the elements that are over them.

An element's *local* error is the part of the error in u that arises in it. Its *mass* bounds the integral of the source
that its quadrature gets wrong. It is *open* if it can still be refined. Lengths are shares of the domain's size.

- An *output* is a flux, an integral or an average of u that the user has asked for.
- A *stretched* element has a basis that is warped toward a corner at which u is singular.
- To *grade* a mesh is to refine it again and again toward a point.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.fem.adaptivity.estimates import OrderDifference
from solvers.fem.adaptivity.refinement import can_be_refined, grade, most_elements, quarter, triangles_at
from solvers.fem.functions import FEFunction
from solvers.geometry.meshing.meshes import SubdomainMesh


@dataclass(frozen=True)
class MarkingPolicy:
    """Which elements are refined, and how far. All values were chosen by trial, and set the speed, not the estimate."""

    # Refinement aims at this share of the tolerance, which leaves room for what spreads and for the other errors.
    goal_share: float = 0.2
    # It aims at no more than this share of the present error, so that each refinement makes progress. Without this an
    # absorption layer takes 7 meshes in place of 4.
    most_kept: float = 0.5
    # The largest errors come first, as an unresolved layer spoils the estimates everywhere else. So an element waits if
    # it is under these shares of the largest local error, mass, and part in the outputs' errors, in that order. Without
    # the first, peaks and corners take about 10% more unknowns. Without the second, a source with a large and a small
    # jump takes 35% more.
    local_share: float = 0.003
    mass_share: float = 0.05
    output_share: float = 0.01
    # Stretched elements take the first singular term of u. This is a guess at the power of the next one.
    next_power: float = 1.6
    # One refinement shrinks the elements at a singular point to no less than this share, as the power may be wrong.
    # Without this limit a checkerboard of contrast 10 misses a tolerance of 1e-6.
    deepest_grading: float = 2.0**-12
    # Grading is given up where elements smaller than the first size, which show the point to be truly singular, would
    # have to become smaller than the second. Without this rule the same checkerboard misses that tolerance too.
    singular_size: float = 2.0**-10
    least_graded_size: float = 2.0**-22


MARKING = MarkingPolicy()


@dataclass(frozen=True)
class ErrorReport:
    """The largest errors of the elements, in one subdomain or in many.

    Attributes:
        error: The largest estimate of the error in u.
        worst: The centre of the element that has it.
        full: Whether that element's subdomain has as many elements as it may.
        local: The largest local error of an open element.
        stuck: The largest error that refinement cannot lower.
        stuck_at: The centre of the element that has that.
        mass: The largest mass of an open element.
        stuck_mass: The largest mass of any other.
        largest_value: The largest size of u, or infinity if u is not finite.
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
        """Merge the reports of several subdomains."""
        worst = max(reports, key=lambda report: report.error)
        most_stuck = max(reports, key=lambda report: report.stuck)
        return cls(
            error=worst.error,
            worst=worst.worst,
            full=worst.full,
            local=max(report.local for report in reports),
            stuck=most_stuck.stuck,
            stuck_at=most_stuck.stuck_at,
            mass=max(report.mass for report in reports),
            stuck_mass=max(report.stuck_mass for report in reports),
            largest_value=max(report.largest_value for report in reports),
        )


@dataclass(frozen=True)
class Marking:
    """What to refine. The defaults mark nothing.

    Attributes:
        local: An element is marked if its local error is over this,
        mass: or if its mass is over this,
        outputs: or if its part in the outputs' errors is over this.
        goal: Toward a singular point the mesh is graded at once, as far as the local error needs to fall to this,
        mass_kept: or as far as the mass of a stretched element needs to fall to this share of itself.
    """

    local: float = math.inf
    mass: float = math.inf
    goal: float = math.inf
    outputs: float = math.inf
    mass_kept: float = 1.0

    @classmethod
    def of(cls, report: ErrorReport, tolerance: float, excess: float = 0) -> "Marking":
        """Return the marking that brings the errors in the `report` toward the `tolerance`.

        An infinite tolerance marks nothing for its local error. `excess` is the ratio of the whole error of quadrature
        to its own tolerance, or 0 to mark nothing for its mass.
        """
        goal = math.inf
        if math.isfinite(tolerance):
            goal = min(MARKING.goal_share * tolerance, MARKING.most_kept * report.local)
        local = max(goal, MARKING.local_share * report.local)
        if not excess:
            return cls(local=local, goal=goal)
        mass_kept = min(MARKING.goal_share / excess, MARKING.most_kept)
        return cls(local=local, goal=goal, mass=MARKING.mass_share * report.mass, mass_kept=mass_kept)

    def for_outputs(self, largest: float) -> "Marking":
        """Mark for the outputs too, given the `largest` part that any open element has in their errors."""
        return dataclasses.replace(self, outputs=MARKING.output_share * largest)


class _Grading(NamedTuple):
    """The least diameter that the marked elements at each singular point have, and the least that they need.

    Both are infinite at a point that calls for no grading.
    """

    present: Floats
    needed: Floats


class ElementErrors:
    """The errors of a solution in each element of one mesh. Arrays have an entry for each element, on their last axis.

    Attributes:
        difference: How the solution differs from the one at a lower order.
        slack: The error in u from edges that follow their curves inexactly, (2, elements): the part that refinement
            removes, and the part that it does not.
        masses, flux_masses: The masses as u feels them, and as a flux through a wall does.
        open: Whether the element can be refined.
        local: Its local error.
        energy: About the integral of k |grad e|^2 over it, where e is the difference that arises there.
        in_outputs: Its part in the outputs' errors. It is zero until the caller, who knows the outputs, sets it.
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
        """Take both kinds of `masses` as (2, elements), and each element's largest diagonal entry as `stiffness`."""
        self.mesh = mesh
        self.difference = difference
        self.slack = slack
        self.masses, self.flux_masses = masses
        removable_slack, self._lasting_slack = slack
        self._largest_value = float(_nan_to_infinity(np.abs(solution.values).max()))
        self._most_elements = most_elements(solution.element.order)
        self._is_full = len(mesh) >= self._most_elements

        self.open = np.zeros(len(mesh), dtype=bool) if self._is_full else can_be_refined(mesh)
        self.local = difference.factors * difference.own + removable_slack
        with np.errstate(over="ignore"):
            self.energy = stiffness * difference.own**2
        self.in_outputs = np.zeros(len(mesh))

    def report(self, differences: Floats) -> ErrorReport:
        """Sum up this subdomain, given the largest own and the largest spread of the `differences` in any subdomain."""
        largest_own, largest_spread = differences
        errors = _nan_to_infinity(self.difference.errors(largest_own, largest_spread) + self.slack.sum(axis=0))
        stuck = np.where(self.open, self._lasting_slack, errors)
        return ErrorReport(
            error=float(errors.max()),
            worst=self.mesh.corners[errors.argmax()].mean(axis=0),
            full=self._is_full,
            local=float(self.local[self.open].max(initial=0)),
            stuck=float(stuck.max()),
            stuck_at=self.mesh.corners[stuck.argmax()].mean(axis=0),
            mass=float(self.masses[self.open].max(initial=0)),
            stuck_mass=float(self.masses[~self.open].max(initial=0)),
            largest_value=self._largest_value,
        )

    def refined(self, marking: Marking, singular: tuple[Floats, Floats], spared: Floats | None = None) -> SubdomainMesh:
        """Return the next mesh: the marked elements are cut into four, and it is graded toward singular points.

        `singular` holds the points (n, 2) where u may be singular, and the power of the distance that it goes as at
        each. The mesh is not graded toward the `spared` ones (m, 2), whose elements are about to be stretched.
        """
        points, powers = singular
        kept = self._shares_to_keep(marking)
        marked = self.open & (np.isfinite(kept) | (self.masses > marking.mass))

        grading = self._grading(kept, points, powers)
        graded = np.flatnonzero(np.isfinite(grading.needed))
        if spared is not None:
            is_spared = (points[graded, None] == spared).all(axis=2).any(axis=1)
            graded = graded[~is_spared]
        sizes = np.maximum(grading.needed, MARKING.deepest_grading * grading.present)
        return grade(quarter(self.mesh, marked), points[graded], sizes[graded], self._most_elements)

    def beyond_grading(self, marking: Marking, singular: tuple[Floats, Floats]) -> Floats:
        """Return the singular points (m, 2) whose elements are small already, and would have to be far smaller.

        `singular` holds all such points (n, 2), and the power of the distance that u goes as at each.
        """
        points, powers = singular
        grading = self._grading(self._shares_to_keep(marking), points, powers)
        return points[(grading.present < MARKING.singular_size) & (grading.needed < MARKING.least_graded_size)]

    @property
    def _is_stretched(self) -> Mask:
        return self.mesh.stretches[self.mesh.triangles].max(axis=1) > 1

    def _shares_to_keep(self, marking: Marking) -> Floats:
        """Return the share of its error that each element should keep, or infinity where the `marking` sets none."""
        with np.errstate(invalid="ignore", divide="ignore"):
            for_u = np.where(self.local > marking.local, marking.goal / self.local, np.inf)
            # An element's part in the outputs' errors is taken to go as the square of its error in u.
            for_outputs = np.where(
                self.in_outputs > marking.outputs, np.sqrt(marking.outputs / self.in_outputs), np.inf
            )
        for_mass = np.where((self.masses > marking.mass) & self._is_stretched, marking.mass_kept, np.inf)
        return np.min([for_u, for_outputs, for_mass], axis=0)

    def _grading(self, kept: Floats, points: Floats, powers: Floats) -> _Grading:
        """Find how small the elements at the singular `points` must be, to keep only the shares `kept` of their errors.

        The error of an element at a point goes as its diameter to that point's entry of `powers`.
        """
        # Only where the expansion falls slowly is u truly singular. Elsewhere it is enough to cut into four.
        slow = np.flatnonzero(np.isfinite(kept) & (self.difference.factors > 1))
        nearest = triangles_at(self.mesh.corners[slow], points)
        elements = slow[nearest >= 0]
        their_points = nearest[nearest >= 0]

        diameters = self.mesh.diameters[elements]
        their_powers = np.where(self._is_stretched[elements], MARKING.next_power, powers[their_points])
        grading = _Grading(present=np.full(len(points), np.inf), needed=np.full(len(points), np.inf))
        np.minimum.at(grading.present, their_points, diameters)
        np.minimum.at(grading.needed, their_points, diameters * kept[elements] ** (1 / their_powers))
        return grading


def _nan_to_infinity(values: Floats) -> Floats:
    return np.nan_to_num(values, nan=np.inf, posinf=np.inf)
