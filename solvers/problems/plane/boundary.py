"""Which condition holds where on the boundary of a plane domain, and its data in the user's units.

All points are local. An *entry* is a boundary condition. The periodic sides and the axis are no walls; they get
*natural* entries of zero flux, which come before the user's.

*Local* coordinates put the domain into the unit square. A *wall* is a part of the domain's boundary.
An entry's *number* is its index in `Boundary.entries`.
A *tag* is a name that the user gives to some sides, and an edge's *label* numbers its set of tags.
A *slit* is where the boundary runs along a line and back. It is *opened* by moving its two faces a little apart.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial, reduce

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.expressions.expression import apply, number, variable
from solvers.geometry.boxes import nearest_points
from solvers.geometry.edges import Edges
from solvers.geometry.shapes import Shape
from solvers.problems.conditions import Entry
from solvers.problems.domain import LIMITS, NaturalSide
from solvers.problems.fields import AXES, Field
from solvers.problems.form import Form
from solvers.problems.plane.cutting import CUTTING, Cuts, changes_of_entry, changes_of_formula, split
from solvers.problems.plane.local import local_values

LOOKS = CUTTING.looks  # the sample points to a unit length of the boundary
# A point this near to the boundary is on it. That is well below the opening of a slit, and well above rounding.
_TOUCHING = 1e-10
# A distance below this, some 5 eps, is the rounding of a local coordinate.
_ROUNDING = 1e-15


class Boundary:
    """The boundary of a form's domain, cut into edges that each have one condition and one formula for its data.

    Attributes:
        entries: The natural entries, and then the form's conditions.
        natural_count: How many of the entries are natural.
        dirichlet: Marks the entries that fix u.
        domain: The local domain, with its slits opened and its edges cut.
        of_edges: The number of the entry on each edge, or -1 if none applies, which `check_walls` refuses.
        breaks: Marks the edges at whose end the entry, the tag or the formula changes.
    """

    def __init__(self, form: Form) -> None:
        assert isinstance(form.domain.drawn, Shape)
        self._frame = form.domain.frame
        self._tags = form.domain.tags
        natural = [_natural_entry(side) for side in form.domain.natural_sides]
        self.entries = [*natural, *form.conditions]
        self.natural_count = len(natural)
        self.dirichlet: Mask = np.array([entry.is_dirichlet for entry in self.entries], dtype=bool)

        # Conditions are matched on the walls as they were drawn, with the slits closed.
        drawn = form.domain.drawn.rescaled(self._frame.origin, self._frame.scale)
        cuts = self._changes_of_entry(drawn.edges)
        cut_points = drawn.edges.at(*cuts)
        parts = split(drawn.edges, cuts)
        entry_of_part = self._match(parts.middles(), parts.labels)

        # Their data are taken on each face of an opened slit. From here on an edge's label is the number of its part.
        edges = Shape(parts.labelled(np.arange(len(parts)))).opened().edges
        self._with_closed_slits = drawn if len(edges) > len(parts) else None
        formula_cuts = self._changes_of_formula(edges, entry_of_part[edges.labels])
        if formula_cuts is not None:
            cut_points = np.vstack([cut_points, edges.at(*formula_cuts)])
            edges = split(edges, formula_cuts)

        self.of_edges = entry_of_part[edges.labels]
        labels = parts.labels[edges.labels]
        self.domain = dataclasses.replace(drawn, edges=edges.labelled(labels))
        self.breaks: Mask = (self.of_edges != self.of_edges[edges.following]) | (labels != labels[edges.following])
        if len(cut_points):
            distances, _ = nearest_points(cut_points, edges.ends)
            self.breaks |= distances <= LIMITS.shortest_end

    @property
    def names(self) -> list[str]:
        """The names of the entries, and the tags."""
        return sorted({entry.name for entry in self.entries if entry.name}.union(*self._tags))

    def named(self, name: str) -> Mask:
        """Mark the edges of the part with this name or tag."""
        label_has_it = np.array([name in tags for tags in self._tags])
        entry_has_it = np.array([entry.name == name for entry in self.entries])
        return label_has_it[self.domain.edges.labels] | entry_has_it[self.of_edges]

    def fields(self, numbers: Integers) -> Iterator[tuple[Field, Integers]]:
        """Yield each value and coefficient that varies, and the edges that have it. `numbers` are each edge's entry."""
        for entry_number, entry in enumerate(self.entries):
            edges = np.flatnonzero(numbers == entry_number)
            for field in entry.data:
                if field.constant is None and len(edges):
                    yield field, edges

    def numbers(self, points: Floats) -> Integers:
        """Return the entry that applies at the nearest point of the boundary to each of (..., 2) points."""
        return self.of_edges[self.domain.nearest(points).edges]

    def values(self, points: Floats, numbers: Integers | None = None) -> Floats:
        """Return the value of the entries `numbers` at (..., 2) points. By default each takes the nearest wall's."""
        if numbers is None:
            numbers = self.numbers(points)
        return self._evaluate([entry.value for entry in self.entries], points, numbers)

    def coefficients(self, points: Floats, numbers: Integers) -> Floats:
        """Return the Robin coefficient of the entries `numbers` at (..., 2) points. It is 0 for the other kinds."""
        return self._evaluate([entry.coefficient for entry in self.entries], points, numbers)

    def openings(self, points: Floats) -> Floats:
        """Return how far each of (..., 2) points of the walls was moved, when the slits were opened."""
        if self._with_closed_slits is None:
            return np.zeros(points.shape[:-1])
        distances = np.abs(self._with_closed_slits.distance(points))
        return np.where(distances > _ROUNDING, distances, 0.0)

    def dirichlet_numbers(self, points: Floats) -> Integers:
        """Return the Dirichlet entry that fixes u at each of (n, 2) points, or -1 where none does.

        A point at which a Dirichlet edge meets one of another kind counts as fixed.
        """
        fixing = np.where(self.dirichlet[self.of_edges], self.of_edges, -1)
        on_both_edges = np.append(fixing, -1)[self.edges_at(points)]  # the edge -1 picks the appended -1
        return np.where(on_both_edges[0] >= 0, on_both_edges[0], on_both_edges[1])

    def edges_at(self, points: Floats) -> Integers:
        """Return the two edges that meet at each of (n, 2) points, as (2, n).

        A point within an edge has that edge twice, and a point off the boundary has -1 twice.
        """
        edges = self.domain.edges
        nearest = self.domain.nearest(points)
        first = nearest.edges
        at_start = np.abs(edges.starts[first] - points).max(axis=1) < _TOUCHING
        at_end = np.abs(edges.ends[first] - points).max(axis=1) < _TOUCHING
        second = np.select([at_start, at_end], [edges.preceding[first], edges.following[first]], first)
        return np.where(np.abs(nearest.distances) < _TOUCHING, [first, second], -1)

    def _match(self, points: Floats, labels: Integers) -> Integers:
        """Return the first entry that matches at each of (n, 2) points, on edges with these `labels`, or -1."""
        matched = np.full(len(points), -1)
        for entry_number, entry in enumerate(self.entries):
            label_fits = np.array([entry.tag is None or entry.tag in tags for tags in self._tags])
            candidates = np.flatnonzero((matched < 0) & label_fits[labels])
            if entry.where is not None:
                holds = local_values(entry.where, self._frame, points[candidates]) != 0
                candidates = candidates[np.broadcast_to(holds, candidates.shape)]
            matched[candidates] = entry_number
        return matched

    def _changes_of_entry(self, edges: Edges) -> Cuts:
        """Find the places on the `edges` at which one entry gives way to another."""

        def entry_at(edge_numbers: Integers, shares: Floats) -> Integers:
            return self._match(edges.at(edge_numbers, shares), edges.labels[edge_numbers])

        wheres = [entry.where for entry in self.entries if entry.where is not None]
        return changes_of_entry(edges, wheres, self._frame, entry_at)

    def _changes_of_formula(self, edges: Edges, numbers: Integers) -> Cuts | None:
        """Find where the data of the edges' entries, `numbers`, change their formula. None if no data can."""
        all_cuts: list[Cuts] = []
        for field, chosen in self.fields(numbers):
            all_cuts += changes_of_formula(edges, chosen, field, self._frame)
        if not all_cuts:
            return None
        return Cuts(
            edges=np.concatenate([cuts.edges for cuts in all_cuts]),
            shares=np.concatenate([cuts.shares for cuts in all_cuts]),
        )

    def _evaluate(self, fields: Sequence[Field | None], points: Floats, numbers: Integers) -> Floats:
        """Evaluate `fields[number]` at each of (..., 2) points, for its entry's number. None gives 0."""
        values = np.zeros(points.shape[:-1])
        numbers = np.broadcast_to(numbers, values.shape)
        for entry_number, field in enumerate(fields):
            if field is None:
                continue
            chosen = numbers == entry_number
            if chosen.any():
                values[chosen] = local_values(field, self._frame, points[chosen])
        return values


def _natural_entry(side: NaturalSide) -> Entry:
    """Return the entry of zero flux that matches on a pair of periodic sides, or on the axis."""
    on_levels = [apply("==", variable(AXES[side.axis]), number(level)) for level in side.levels]
    where = Field(side.name, reduce(partial(apply, "or"), on_levels))
    zero = Field("boundary", number(0))
    return Entry(side.name, where, tag=None, value=zero, coefficient=zero, stated=False)
