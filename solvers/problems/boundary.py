"""Which condition holds where on the boundary, and its data in the user's units."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.expressions.switches import MOST_STEPS, TooManySteps, changes_formula, switches
from solvers.features.paths import roots
from solvers.features.sampling import sampled_jumps
from solvers.geometry.boxes import nearest_points
from solvers.geometry.edges import Edges
from solvers.geometry.frame import Frame
from solvers.geometry.shapes import Shape
from solvers.problems.fields import Field
from solvers.problems.terms import Entry

LOOKS = 2048  # along a unit length, for changes in what a Python function gives
_BISECTIONS = 44
_TOUCHING = 1e-10  # a point this near to the boundary is on it
_BESIDE = 2e-9  # how far to each side of a switch the data are compared
_NARROWEST_PART = 1e-8
SHORTEST_END = 1e-6  # "y < 1e-9" also catches the very ends of the next sides, which is not what is meant


class Boundary:
    """`domain` is the one given, with its slits opened and its edges cut where the condition or its formula changes.

    `of_edges` is the entry that applies on each edge, and `breaks` marks those at whose end anything changes. The
    `natural` entries come first, for sides that are no walls. Points are local.
    """

    def __init__(
        self,
        natural: Sequence[Entry],
        given: Sequence[Entry],
        domain: Shape,
        evaluate: Callable[[Field, Floats], Floats],
        frame: Frame,
    ) -> None:
        if not (entries := [*natural, *given]):
            raise InputError(
                "boundary", 'no condition is given. Add a [[boundary]] table, for example with dirichlet = "0"'
            )
        self.entries, self._evaluate, self._frame = entries, evaluate, frame
        self.dirichlet: Mask = np.array([each.coefficient is None for each in entries])
        self._tags = domain.tags
        known = sorted({name for names in self._tags for name in names})
        for entry in entries:
            if entry.tag is not None and entry.tag not in known:
                tags = f"the known tags are {', '.join(known)}" if known else "this domain has no tags, so use `where`"
                raise InputError(f"{entry.key}.tag", f"'{entry.tag}' is not on the boundary; {tags}")
        self.natural_count = len(natural)
        self._cut(domain)
        self._check(natural)

    def _match(self, points: Floats, labels: Integers) -> Integers:
        """The first entry that applies at each of (n, d) points, or -1."""
        found = np.full(len(points), -1)
        for number, entry in enumerate(self.entries):
            tagged = np.array([entry.tag is None or entry.tag in names for names in self._tags])
            open_ = np.flatnonzero((found < 0) & tagged[labels])
            matches = True if entry.where is None else self._evaluate(entry.where, points[open_]) != 0
            found[open_[np.broadcast_to(matches, open_.shape)]] = number
        return found

    def _cut(self, drawn: Shape) -> None:
        """Conditions are matched on the walls as they were drawn, and their data taken on each face of a slit."""
        changes = self._changes(drawn.edges)
        edges, places = _split(drawn.edges, *changes), drawn.edges.at(*changes)
        numbers, tags = self._covered(self._match(edges.middles(), edges.labels), edges.middles()), edges.labels
        edges = Shape(edges.labelled(np.arange(len(edges)))).opened().edges
        self._closed = drawn if len(edges) > len(numbers) else None
        cuts = [np.concatenate(each) for each in zip(*self._seams(edges, numbers[edges.labels]), strict=True)]
        if cuts:
            edges, places = _split(edges, *cuts), np.vstack([places, edges.at(*cuts)])
        self.of_edges, tags = numbers[edges.labels], tags[edges.labels]
        self.domain = dataclasses.replace(drawn, edges=edges.labelled(tags))
        self.breaks: Mask = (self.of_edges != self.of_edges[edges.following]) | (tags != tags[edges.following])
        if len(places):
            self.breaks |= nearest_points(places, edges.ends)[0] <= SHORTEST_END

    def _roots(self, field: Field, edges: Edges) -> Iterator[tuple[Integers, Floats, Floats]]:
        """For each switch of a field: the edges and shares at which it turns, and the shares (2, n) beside those."""
        try:
            levels = switches(field.expression, self._frame.intervals(self._frame.local(self._frame.bounds)))
        except TooManySteps:
            raise InputError(field.key, f"has a floor or a mod that steps more than {MOST_STEPS:,} times") from None
        for which, t in (roots(level, edges, self._frame) for level in levels):
            reach = (_BESIDE + 100 * self._frame.resolution) / edges.lengths[which]
            yield which, t, np.clip(t + np.array([-reach, reach]), 0, 1)

    def _changes(self, edges: Edges) -> tuple[Integers, Floats]:
        """Where the entry changes. Beside an even sample, it looks to each side of every switch of a `where`."""

        def match(which: Integers, t: Floats) -> Integers:
            return self._match(edges.at(which, t), edges.labels[which])

        conditions = [each.where for each in self.entries if each.where]
        which, t = edges.sample(LOOKS) if conditions else (np.empty(0, int), np.empty(0))
        for own, _, beside in (found for each in conditions for found in self._roots(each, edges)):
            which, t = np.concatenate([which, own, own]), np.append(t, beside)
        which, t = (each[np.lexsort((t, which))] for each in (which, t))
        found = match(which, t)
        changes = np.flatnonzero((np.diff(found) != 0) & (np.diff(which) == 0))
        low, high = t[changes], t[changes + 1]
        for _ in range(_BISECTIONS if len(changes) else 0):
            same = match(which[changes], middle := (low + high) / 2) == found[changes]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return which[changes], high.round(13)

    def _seams(self, edges: Edges, numbers: Integers) -> Iterator[tuple[Integers, Floats]]:
        """Where the data of an entry, which each edge has the number of, change their formula or jump."""
        for field, own in self.fields(numbers):
            walls = edges[own]
            for which, t, beside in self._roots(field, walls):
                real = changes_formula(field.expression, self._frame.variables(walls.at(which, beside)))
                yield own[which[real]], t[real]
            if field.functions:
                which, t = sampled_jumps(lambda points, field=field: field(self._frame.physical(points)), walls, LOOKS)  # type: ignore[misc]
                yield own[which], t

    def fields(self, numbers: Integers) -> Iterator[tuple[Field, Integers]]:
        """Each value and coefficient that varies, with the edges on which it applies, given the entry of each."""
        for number, entry in enumerate(self.entries):
            for field in (entry.value, entry.coefficient):
                if field and field.constant is None and (numbers == number).any():
                    yield field, np.flatnonzero(numbers == number)

    def _covered(self, numbers: Integers, points: Floats) -> Integers:
        if (bare := numbers < 0).any():
            where = self._frame.describe(points[bare][bare.sum() // 2])
            raise InputError(
                "boundary",
                f"no condition applies at {where}. End with an entry that has no `where` or `tag`, to cover the rest",
            )
        return numbers

    def numbers(self, points: Floats) -> Integers:
        """The entry that applies at the point of the boundary nearest to each."""
        return self.of_edges[self.domain.nearest(points).edges]

    def _pick(self, name: str, points: Floats, numbers: Integers) -> Floats:
        values, numbers = np.zeros(points.shape[:-1]), np.broadcast_to(numbers, points.shape[:-1])
        for number, entry in enumerate(self.entries):
            if (field := getattr(entry, name)) is not None and (chosen := numbers == number).any():
                values[chosen] = self._evaluate(field, points[chosen])
        return values

    def values(self, points: Floats, numbers: Integers | None = None) -> Floats:
        return self._pick("value", points, self.numbers(points) if numbers is None else numbers)

    def coefficients(self, points: Floats, numbers: Integers) -> Floats:
        return self._pick("coefficient", points, numbers)

    def _check(self, natural: Sequence[Entry]) -> None:
        for number in sorted(set(range(len(natural), len(self.entries))) - set(self.of_edges.tolist())):
            entry = self.entries[number]
            restates = bool(natural) and entry.coefficient is not None and entry.value.constant == 0
            if (entry.where is not None or entry.tag is not None) and not restates:
                earlier = " and ".join(["earlier entries", *(each.key for each in natural)])
                advice = "; write, for example, x < 1e-9" * (entry.where is not None)
                raise InputError(
                    f"{entry.key}.{'where' if entry.where else 'tag'}",
                    f"matches no part of the boundary that {earlier} leave{advice}",
                )

    def openings(self, points: Floats) -> Floats:
        """How far these points of the walls have moved, in opening a slit."""
        distances = np.abs(self._closed.distance(points)) if self._closed else np.zeros(points.shape[:-1])
        return distances * (distances > 1e-15)

    def named(self, name: str) -> Mask:
        """Whether each edge is in the part with this name or tag."""
        tagged = np.array([name in each for each in self._tags])[self.domain.edges.labels]
        return tagged | np.array([each.name == name for each in self.entries])[self.of_edges]

    @property
    def names(self) -> list[str]:
        return sorted({each.name for each in self.entries if each.name}.union(*self._tags))

    def dirichlet_numbers(self, points: Floats) -> Integers:
        """For each of (n, 2) points, the Dirichlet entry that fixes u there, or -1. A Dirichlet part has its ends."""
        numbers = np.append(np.where(self.dirichlet[self.of_edges], self.of_edges, -1), -1)[self.edges_at(points)]
        return np.where(numbers[0] >= 0, numbers[0], numbers[1])

    def edges_at(self, points: Floats) -> Integers:
        """For (n, 2) points, (2, n): the edge that each is on, or -1; and the other one, if it is where two meet."""
        edges, near = self.domain.edges, self.domain.nearest(points)
        at_start, at_end = (
            np.abs(each[near.edges] - points).max(axis=1) < _TOUCHING for each in (edges.starts, edges.ends)
        )
        other = np.select([at_start, at_end], [edges.preceding[near.edges], edges.following[near.edges]], near.edges)
        return np.where(np.abs(near.distances) < _TOUCHING, [near.edges, other], -1)


def _split(edges: Edges, which: Integers, t: Floats) -> Edges:
    inner = np.minimum(t, 1 - t) * edges.lengths[which] > SHORTEST_END
    return edges.split(which[inner], t[inner], _NARROWEST_PART)
