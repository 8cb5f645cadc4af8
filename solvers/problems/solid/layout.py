"""A solid cut into boxes, each with one formula for the data, and one condition on each of its walls.

The boxes are the *cells* between planes across x, y and z. The *feature planes* are those that the problem itself
needs. An *entity* is a vertex, edge, face or cell of the grid; along an axis, entity 2 i lies on plane i, and entity
2 i + 1 between that and the next. An *entry* is a boundary condition. All is in the user's coordinates.

A *wall* is a face of a cell that lies on the boundary, and an *interface* a face between two cells.
A *switch* is an operation in the data that chooses between formulas, such as a comparison.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.expressions.intervals import JUMPING, bounds
from solvers.geometry.cells import CellGrid
from solvers.problems.checking.boxes import BoxPlaces
from solvers.problems.checking.data import check_interior, jumping_diffusion
from solvers.problems.checking.locations import check_sources
from solvers.problems.checking.walls import check_walls
from solvers.problems.domain import LIMITS
from solvers.problems.fields import AXES, Field
from solvers.problems.solid.equation import SolidEquation, sampled, values_at
from solvers.problems.solid.features import narrow_places, switching_planes

MOST_CELLS = 2**16
# The shares of a cell's side at which data are sampled. They are uneven, so that no symmetry hides a change.
SAMPLES = np.array([0.04, 0.35, 0.62, 0.96])


@dataclass(frozen=True)
class PlaneGaps:
    """How near a new plane may come to an earlier one before it is dropped, as shares of the domain's size."""

    # The sides of holes are merged only if they differ by rounding.
    holes: float = 1e-12
    # A switch of the data: twice the 1e-9 that users write as a margin, as in "x < 0.5 + 1e-9".
    data: float = 2e-9
    # A switch of a boundary condition: just over the distance from an edge in which none can change.
    walls: float = 1.01 * LIMITS.shortest_end
    # To each are added so many spacings of the user's floating-point numbers.
    spacings: int = 8


_GAPS = PlaneGaps()


class _Planes:
    """A growing list of the `places` of the planes across each axis of the box with these `bounds`, (2, 3)."""

    def __init__(self, bounds: Floats) -> None:
        self._bounds = bounds
        self.places = [list(ends) for ends in bounds.T]

    def add(self, axis: int, places: Floats, gap: float) -> None:
        """Add those of the `places` that are inside the box, and not within `gap` of its size from an earlier plane."""
        size = np.ptp(self._bounds, axis=0).max()
        least_distance = gap * size + _GAPS.spacings * np.spacing(np.abs(self._bounds).max())
        low, high = self._bounds[:, axis]
        for place in places[(places > low) & (places < high)]:
            if np.abs(np.subtract(self.places[axis], place)).min() > least_distance:
                self.places[axis].append(place)

    def add_switches(self, fields: Iterable[Field], gap: float) -> None:
        """Add the planes across which any of the `fields` may change its formula. `gap` is as in `add`."""
        for field in fields:
            for axis, places in switching_planes(field, self._bounds):
                self.add(axis, places, gap)


def feature_planes(equation: SolidEquation, weights: Sequence[Field]) -> list[Floats]:
    """Return the sorted places of the feature planes across each axis.

    They are the sides of the box and its holes, the switches of the data and of the outputs' `weights`, the point
    sources, and the borders of the boundary's parts. Of planes that nearly coincide, the first in that order stands.
    """
    planes = _Planes(equation.form.domain.bounds)
    for axis in range(3):
        planes.add(axis, np.ravel([hole.bounds[:, axis] for hole in equation.form.domain.holes]), _GAPS.holes)
    planes.add_switches([*equation.data, *weights], _GAPS.data)
    planes.add_switches([field for entry in equation.conditions for field in entry.data], _GAPS.walls)
    for axis in range(3):
        planes.add(axis, equation.sources[:, axis], _GAPS.data)
    needed = [list(places) for places in planes.places]

    # A switch of a `where` is needed only if it parts two conditions on some wall. A trial layout shows which do.
    planes.add_switches([entry.where for entry in equation.conditions if entry.where is not None], _GAPS.walls)
    if math.prod(len(places) - 1 for places in planes.places) > MOST_CELLS:
        reason = f"its holes, materials and data cut it into over {MOST_CELLS:,} boxes; simplify them"
        raise InputError("domain", reason)
    trial = SolidLayout(equation, [np.sort(places) for places in planes.places])
    for axis in range(3):
        next_cells = trial.grid.neighbours[:, axis, 1]
        side_walls_differ = np.delete(trial.walls != trial.walls[next_cells], axis, axis=1).any(axis=(1, 2))
        needed[axis] += trial.grid.cells[side_walls_differ & (next_cells >= 0), 1, axis].tolist()
    return [np.unique(places) for places in needed]


class SolidLayout:
    """The cells between some `planes` across each axis, which must include the feature planes.

    Attributes:
        grid: The cells that are not in a hole.
        walls: (cells, 3, 2): the number of the entry on the low and the high face along each axis. It is -1 on an
            interface between two cells, and on a wall that has no condition, which `check` refuses.
        dirichlet: Marks the faces, likewise, on which u is given.
    """

    def __init__(self, equation: SolidEquation, planes: Sequence[Floats]) -> None:
        self.equation = equation
        self.grid = CellGrid(planes, _outside_holes(equation, planes), equation.form.domain.periodic)
        is_wall = self.grid.neighbours < 0
        self.walls = np.full((len(self.grid), 3, 2), -1, dtype=np.int16)
        self.walls[is_wall] = self._match(self.grid.faces(is_wall))
        self.dirichlet = self._faces_of([entry.is_dirichlet for entry in equation.conditions])

    def check(self) -> None:
        """Make the form's checks on these cells, and refuse what the solver on boxes cannot serve."""
        form = self.equation.form
        self._refuse_jumping_diffusion()
        self._refuse_pinch()
        self._refuse_curved_parts()
        places = BoxPlaces(self)
        check_walls(form, places)
        check_sources(form, places)
        check_interior(form, places)
        self._refuse_loose_pieces()

    @property
    def names(self) -> list[str]:
        """The names of the entries."""
        return sorted({entry.name for entry in self.equation.conditions if entry.name})

    def named(self, name: str) -> Mask:
        """Mark the faces, (cells, 3, 2), of the part of the boundary with this name."""
        return self._faces_of([entry.name == name for entry in self.equation.conditions])

    def vertex_at(self, point: Floats) -> Integers:
        """Return the numbers of the three planes that are nearest to a point."""
        return np.array([np.abs(places - x).argmin() for places, x in zip(self.grid.lines, point, strict=True)])

    def wall_data(self) -> Iterator[tuple[Field, Floats]]:
        """Yield each value and coefficient that varies, with the faces on which it applies, as flat boxes (n, 2, 3)."""
        for number, entry in enumerate(self.equation.conditions):
            for field in entry.data:
                if field.constant is None and (self.walls == number).any():
                    yield field, self.grid.faces(self.walls == number)

    def without_rims(self, cells: Floats) -> Floats:
        """Shrink (n, 2, 3) cells or faces past any switch of the data that was merged with one of their planes."""
        inset = np.minimum(2 * _GAPS.data * self.grid.size, np.ptp(cells, axis=1) / 4)
        return np.stack([cells[:, 0] + inset, cells[:, 1] - inset], axis=1)

    def constants(self, field: Field, cells: Floats) -> Floats:
        """Return the field's value in each of (n, 2, 3) cells or faces in which it is constant, and else NaN."""
        inner = self.without_rims(cells)
        intervals = {name: (inner[:, 0, axis], inner[:, 1, axis]) for axis, name in enumerate(AXES)}
        low, high = bounds(field.expression, intervals)
        return np.where((low == high) & np.isfinite(low), low, np.full(len(cells), np.nan))

    @cached_property
    def floats(self) -> bool:
        """Whether any constant can be added to a solution."""
        return not self._absorbing.any()

    @cached_property
    def on_interfaces(self) -> Mask:
        """Marks the entities that lie on a face between two cells."""
        return self.grid.entities_on(self.grid.neighbours >= 0)

    @cached_property
    def anchor(self) -> Integers | None:
        """The entity, a vertex of an interface, at which a solution that `floats` is held at zero. Else None."""
        if not self.floats or len(self.grid) <= 1:
            return None
        vertices_on_interfaces = np.argwhere(self.on_interfaces[::2, ::2, ::2])
        return 2 * vertices_on_interfaces[0]

    @cached_property
    def fixed(self) -> Mask:
        """Marks the entities on which u is given."""
        return self.grid.entities_on(self.dirichlet)

    @cached_property
    def held(self) -> Mask:
        """Marks the entities on which u is given, and the `anchor` with its periodic images."""
        held = self.fixed.copy()
        if self.anchor is not None:
            images = [
                [0, -1] if index == 0 and axis in self.grid.periodic else [index]
                for axis, index in enumerate(self.anchor)
            ]
            held[np.ix_(*images)] = True
        return held

    @cached_property
    def _absorbing(self) -> Mask:
        """Marks the cells that may fix the level of u: by a Dirichlet wall, a Robin wall, or a c that is not zero."""
        absorbing = self.dirichlet.any(axis=(1, 2)) | (self.constants(self.equation.c, self.grid.cells) != 0)
        for number, entry in enumerate(self.equation.conditions):
            has_entry = self.walls == number
            if entry.coefficient is not None and has_entry.any():
                cells, _, _ = has_entry.nonzero()
                exchanges = self.constants(entry.coefficient, self.grid.faces(has_entry)) != 0
                absorbing[cells[exchanges]] = True
        return absorbing

    def _faces_of(self, is_chosen: list[bool]) -> Mask:
        """Mark the faces, (cells, 3, 2), whose entry is chosen."""
        return np.array([*is_chosen, False])[self.walls]  # the entry -1 picks the last

    def _match(self, faces: Floats) -> Integers:
        """Return the first entry that matches on each of (n, 2, 3) faces, or -1."""
        matched = np.full(len(faces), -1)
        for number, entry in enumerate(self.equation.conditions):
            candidates = np.flatnonzero(matched < 0)
            if entry.where is not None:
                candidates = candidates[_holds_on(entry.where, faces[candidates])]
            matched[candidates] = number
        return matched

    def _refuse_jumping_diffusion(self) -> None:
        if self.equation.form.divergence_form:
            return
        operations = {step.operation for row in self.equation.a for entry in row for step in entry.expression.program}
        if not operations.isdisjoint(JUMPING):
            raise jumping_diffusion("may not jump, and holds a condition or a step")

    def _refuse_pinch(self) -> None:
        """Refuse holes that leave two cells touching only along an edge or at a corner."""
        point = self.grid.pinch()
        if point is not None:
            reason = f"leave two parts that touch only along an edge or at a corner, at {self.grid.describe(point)}"
            raise InputError("domain.holes", f"{reason}; let the holes overlap, or part them")

    def _refuse_curved_parts(self) -> None:
        """Refuse a `where` with a curved or slanted border, on the walls that earlier entries leave to it."""
        is_wall = self.grid.neighbours < 0
        for number, entry in enumerate(self.equation.conditions):
            if entry.where is not None:
                is_left = is_wall & ((self.walls < 0) | (self.walls >= number))
                list(narrow_places(entry.where, self.grid.faces(is_left), self.grid.bounds))  # the search refuses one

    def _refuse_loose_pieces(self) -> None:
        """Refuse holes that cut the solid into pieces, if nothing fixes the level of u in one of them."""
        grid = self.grid
        if grid.filled.all() or self._absorbing.all():
            return
        from scipy.sparse import coo_array, csgraph  # its import takes as long as a small solve

        is_interface = grid.neighbours >= 0
        cells, _, _ = np.nonzero(is_interface)
        links = coo_array((np.ones(len(cells)), (cells, grid.neighbours[is_interface])), (len(grid), len(grid)))
        count, pieces = csgraph.connected_components(links)
        is_loose = ~np.isin(pieces, pieces[self._absorbing])
        if count > 1 and is_loose.any():
            where = grid.describe(grid.cells[is_loose][0].mean(axis=0))
            raise InputError(
                "domain.holes",
                f"cut off a piece, at {where}, on which only fluxes are given, so its level is not determined; give it "
                "a Dirichlet or a Robin condition",
            )


def _outside_holes(equation: SolidEquation, planes: Sequence[Floats]) -> Mask:
    """Mark the cells between the `planes` that are in none of the holes."""
    middles = [(places[1:] + places[:-1]) / 2 for places in planes]
    filled = np.ones([len(along) for along in middles], dtype=bool)
    for number, hole in enumerate(equation.form.domain.holes):
        spanned = [(along > low) & (along < high) for along, low, high in zip(middles, *hole.bounds, strict=True)]
        if not all(mask.any() for mask in spanned):
            raise InputError(f"domain.holes[{number}]", "lies outside the domain; move or remove it")
        filled[np.ix_(*spanned)] = False
    if not filled.any():
        raise InputError("domain.holes", "leave nothing of the domain")
    return filled


def _holds_on(where: Field, faces: Floats) -> Mask:
    """Mark the (n, 2, 3) faces at whose centres `where` holds. A Python function may not change within a face."""
    holds = sampled(where, faces, SAMPLES) != 0
    is_mixed = holds.any(axis=(1, 2, 3)) != holds.all(axis=(1, 2, 3))
    if where.functions and is_mixed.any():
        raise InputError(where.key, 'changes within a wall, so it must be an expression such as "x < 0.4"')
    centres = faces.mean(axis=1)
    return np.broadcast_to(values_at(where, centres.T) != 0, len(faces))
