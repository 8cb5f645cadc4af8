"""A solid cut into boxes, each with one formula for the data, and one condition on each of its walls."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.expressions.intervals import bounds
from solvers.geometry.cells import CellGrid
from solvers.problems.boundary import SHORTEST_END
from solvers.problems.fields import Field
from solvers.problems.solid.equation import SolidEquation, sampled, values_at
from solvers.problems.solid.features import narrow_places, switching_planes

MOST_CELLS = 2**16
SAMPLES = np.array([0.04, 0.35, 0.62, 0.96])  # across a cell
_SAME_PLANE = 2e-9  # of the domain's size


def feature_planes(equation: SolidEquation, weights: Sequence[Field]) -> list[Floats]:
    """Along each axis: the sides of the box and its holes, where data or the outputs' `weights` switch, and the
    places of the point sources. Of planes that nearly coincide, the first in that order stands."""
    box = equation.box.bounds
    size, planes = np.ptp(box, axis=0).max(), [list(each) for each in box.T]

    def add(axis: int, places: Floats, gap: float) -> None:
        for place in places[(places > box[0, axis]) & (places < box[1, axis])]:
            if np.abs(np.subtract(planes[axis], place)).min() > gap * size + 8 * np.spacing(np.abs(box).max()):
                planes[axis].append(place)

    for axis in range(3):
        add(axis, np.ravel([each.bounds[:, axis] for each in equation.holes]), 1e-12)
    on_walls = [field for each in equation.conditions for field in (each.value, each.coefficient) if field]
    conditions = [each.where for each in equation.conditions if each.where]
    for fields, gap in (([*equation.data, *weights], _SAME_PLANE), (on_walls, 1.01 * SHORTEST_END)):
        for axis, places in (found for field in fields for found in switching_planes(field, box)):
            add(axis, places, gap)
    for axis in range(3):
        add(axis, equation.sources[:, axis], _SAME_PLANE)
    needed = [list(each) for each in planes]
    for axis, places in (found for field in conditions for found in switching_planes(field, box)):
        add(axis, places, 1.01 * SHORTEST_END)
    if np.prod([len(each) - 1 for each in planes]) > MOST_CELLS:
        raise InputError(
            "domain", f"its holes, materials and data cut it into over {MOST_CELLS:,} boxes; simplify them"
        )
    layout = SolidLayout(equation, [np.sort(each) for each in planes])
    for axis, own in enumerate(needed):  # a condition's switch counts only where it cuts a wall
        beyond = layout.grid.neighbours[:, axis, 1]
        cut = np.delete(layout.walls != layout.walls[beyond], axis, axis=1).any(axis=(1, 2)) & (beyond >= 0)
        own += layout.grid.cells[cut, 1, axis].tolist()
    return [np.unique(each) for each in needed]


class SolidLayout:
    """The cells of the `grid` between these planes, which include the feature planes.

    `walls` (cells, 3, 2) has the number of the boundary's entry on each face, or -1 on an interface.
    """

    def __init__(self, equation: SolidEquation, planes: Sequence[Floats]) -> None:
        self.equation, filled = equation, np.ones([len(each) - 1 for each in planes], dtype=bool)
        middles = [(each[1:] + each[:-1]) / 2 for each in planes]
        for number, hole in enumerate(equation.holes):
            inside = [(each > low) & (each < high) for each, low, high in zip(middles, *hole.bounds, strict=True)]
            if not all(each.any() for each in inside):
                raise InputError(f"domain.holes[{number}]", "lies outside the domain; move or remove it")
            filled[np.ix_(*inside)] = False
        if not filled.any():
            raise InputError("domain.holes", "leave nothing of the domain")
        self.grid = CellGrid(planes, filled, equation.periodic)
        self.walls = np.full((len(self.grid), 3, 2), -1, dtype=np.int16)
        self.walls[self.grid.neighbours < 0] = self._match(self.grid.faces(self.grid.neighbours < 0))
        self.dirichlet: Mask = np.array([*(each.coefficient is None for each in equation.conditions), False])[
            self.walls
        ]

    def _match(self, faces: Floats) -> Integers:
        """The first entry that applies on each."""
        found = np.full(len(faces), -1)
        for number, entry in enumerate(self.equation.conditions):
            open_ = np.flatnonzero(found < 0)
            if entry.where is None:
                found[open_] = number
                continue
            holds = sampled(entry.where, faces[open_], SAMPLES) != 0
            if entry.where.functions and (holds.any(axis=(1, 2, 3)) != holds.all(axis=(1, 2, 3))).any():
                raise InputError(
                    entry.where.key, 'changes within a wall, so it must be an expression such as "x < 0.4"'
                )
            found[open_[values_at(entry.where, faces[open_].mean(axis=1).T) + np.zeros(len(open_)) != 0]] = number
        return found

    def check(self) -> None:
        equation, grid = self.equation, self.grid
        if (point := grid.pinch()) is not None:
            reason = f"leave two parts that touch only along an edge or at a corner, at {grid.describe(point)}"
            raise InputError("domain.holes", f"{reason}; let the holes overlap, or part them")
        for number, entry in ((k, each) for k, each in enumerate(equation.conditions) if each.where):
            assert entry.where
            open_ = (grid.neighbours < 0) & ((self.walls < 0) | (self.walls >= number))
            list(narrow_places(entry.where, grid.faces(open_), grid.bounds))  # which refuses a curved edge
        if len(bare := grid.faces((grid.neighbours < 0) & (self.walls < 0))):
            advice = "End with an entry that has no `where`, to cover the rest"
            advice = advice if equation.conditions else 'Add a [[boundary]] table, for example with dirichlet = "0"'
            raise InputError("boundary", f"no condition applies at {grid.describe(bare[0].mean(axis=0))}. {advice}")
        for number, entry in enumerate(equation.conditions):
            restates = equation.periodic and entry.coefficient is not None and entry.value.constant == 0
            if entry.where is not None and not restates and not (self.walls == number).any():
                raise InputError(
                    entry.where.key,
                    "matches no part of the boundary that earlier entries leave; write, for example, x < 1e-9",
                )
        for number, point in enumerate(equation.sources[:, :3]):
            if grid.locate(point[None])[0] < 0:
                raise InputError(f"source[{number}].at", f"{point.tolist()} is outside the domain; move or remove it")
            if self.fixed[*self.vertex_at(point) * 2]:
                raise InputError(
                    f"source[{number}].at", "is on a Dirichlet boundary, where a source does nothing; move it inside"
                )
        self._check_pieces()

    def _check_pieces(self) -> None:
        if self.grid.filled.all() or self._absorbing.all():
            return
        from scipy.sparse import coo_array, csgraph

        pairs = np.nonzero(self.grid.neighbours >= 0)[0], self.grid.neighbours[self.grid.neighbours >= 0]
        count, labels = csgraph.connected_components(coo_array((np.ones(len(pairs[0])), pairs), (len(self.grid),) * 2))
        if count > 1 and (free := ~np.isin(labels, labels[self._absorbing])).any():
            where = self.grid.describe(self.grid.cells[free][0].mean(axis=0))
            raise InputError(
                "domain.holes",
                f"cut off a piece, at {where}, on which only fluxes are given, so its level is not determined; give it "
                "a Dirichlet or a Robin condition",
            )

    def vertex_at(self, point: Floats) -> Integers:
        """The numbers of the planes nearest to it."""
        return np.array([np.abs(each - place).argmin() for each, place in zip(self.grid.lines, point, strict=True)])

    def wall_data(self) -> Iterator[tuple[Field, Floats]]:
        """Each value and coefficient that varies, with the faces on which it applies."""
        for number, entry in enumerate(self.equation.conditions):
            for field in (entry.value, entry.coefficient):
                if field and field.constant is None and len(faces := self.grid.faces(self.walls == number)):
                    yield field, faces

    def constants(self, field: Field, cells: Floats) -> Floats:
        """The field's value in each of (n, 2, 3) cells in which it is constant, and NaN in the others."""
        inset = np.minimum(2 * _SAME_PLANE * self.grid.size, np.ptp(cells, axis=1) / 4)
        ranges = {name: (cells[:, 0, k] + inset[:, k], cells[:, 1, k] - inset[:, k]) for k, name in enumerate("xyz")}
        low, high = bounds(field.expression, ranges)
        return np.where((low == high) & np.isfinite(low), low, np.full(len(cells), np.nan))

    @cached_property
    def _absorbing(self) -> Mask:
        """Whether each cell has a Dirichlet or a Robin wall, or a c that is not zero."""
        found = self.dirichlet.any(axis=(1, 2)) | (self.constants(self.equation.c, self.grid.cells) != 0)
        for number, entry in enumerate(self.equation.conditions):
            if entry.coefficient is not None and (chosen := self.walls == number).any():
                found[chosen.nonzero()[0][self.constants(entry.coefficient, self.grid.faces(chosen)) != 0]] = True
        return found

    @cached_property
    def floats(self) -> bool:
        """Whether any constant can be added to a solution."""
        return not self._absorbing.any()

    @cached_property
    def on_interfaces(self) -> Mask:
        """For each entity of the grid."""
        return self.grid.entities_on(self.grid.neighbours >= 0)

    @cached_property
    def anchor(self) -> Integers | None:
        """The entity, a vertex, at which a solution that floats is held at zero."""
        return 2 * np.argwhere(self.on_interfaces[::2, ::2, ::2])[0] if self.floats and len(self.grid) > 1 else None

    @cached_property
    def fixed(self) -> Mask:
        """Whether u is given on each entity of the grid."""
        return self.grid.entities_on(self.dirichlet)

    @cached_property
    def held(self) -> Mask:
        """The same, with the anchor."""
        found = self.fixed.copy()
        if self.anchor is not None:
            images = [
                [0, -1] if each == 0 and k in self.grid.periodic else [each] for k, each in enumerate(self.anchor)
            ]
            found[np.ix_(*images)] = True
        return found

    @property
    def names(self) -> list[str]:
        return sorted({each.name for each in self.equation.conditions if each.name})

    def named(self, name: str) -> Mask:
        """Whether each face of each cell is in the part with this name."""
        return np.array([*(each.name == name for each in self.equation.conditions), False])[self.walls]
