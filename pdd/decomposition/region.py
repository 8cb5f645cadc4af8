"""The subdomains that one rank owns: their meshes, factorisations and part of the surrogate."""

from dataclasses import dataclass

import numpy as np

from pdd.decomposition.settings import Setup
from pdd.sampling.batches import share
from pdd.sampling.pool import Mailbox
from solvers.arrays import Floats
from solvers.elliptic.fit import LeafFit, Polynomials
from solvers.elliptic.relevance import Relevance
from solvers.elliptic.subdomain import MeshReport, Subdomain
from solvers.elliptic.surrogate import Surrogate
from solvers.fem.element import ORDER, lagrange
from solvers.fem.functions import Elements, FEFunction, Location
from solvers.geometry.quadtree import Leaf, Quadtree
from solvers.interfaces.skeleton import Panels, Trace
from solvers.problems.jumps import JUMP_RADIUS
from solvers.problems.survey import survey_subdomain

_MARGIN = 5  # a round's error can be several times the misfit of its surrogate


@dataclass(frozen=True)
class Misfit:
    """A leaf whose polynomial is `size` from the solution. `crossing` says that its box spans an interface."""

    leaf: Leaf
    size: float
    crossing: bool


@dataclass(frozen=True)
class FitReport:
    """`at_interfaces` is the largest misfit of the leaves that span one, or its like at walls that reflect."""

    marked: list[Misfit]
    at_interfaces: float


def owners(subdomains: int, ranks: int) -> list[int]:
    """The rank that owns each subdomain, for the whole run."""
    return share(np.ones(subdomains), ranks)


class Region:
    """A fit takes three orders, each of which reads the mail of the one before: `regrid` asks the neighbours for
    values, `sample` sends them, and `fit` sends the polynomials back to the neighbours."""

    def __init__(self, setup: Setup, mailbox: Mailbox) -> None:
        self.setup, self.mailbox = setup, mailbox
        self.tree = Quadtree(setup.partition)
        self.owners = owners(len(setup.partition), mailbox.size)
        self.own = [number for number, rank in enumerate(self.owners) if rank == mailbox.rank]
        self.subdomains: dict[int, Subdomain] = {}
        self.traces: dict[int, dict[int, Trace]] = {}
        self.fits: dict[int, LeafFit] = {}
        self.surrogates: dict[int, Surrogate] = {}
        self._near = {number: setup.partition.neighbourhood(number) for number in self.own}
        self._relevance: dict[int, Relevance] = {}
        self._sources: dict[int, Floats] = {}  # the subdomain of each sample point
        self._locations: dict[int, tuple[Elements, list[Floats], Location]] = {}

    def survey(self) -> Floats:
        setup = self.setup
        found = [survey_subdomain(setup.equation, setup.partition, number, setup.tolerance) for number in self.own]
        return np.concatenate([np.empty((0, 2)), *found])

    def regrid(self, splits: list[Leaf]) -> None:
        """Make the splits that rank 0 has made in its quadtree."""
        setup, changed = self.setup, self.tree.split(splits)
        for number in self.own:
            new = number not in self.subdomains
            if new:
                self.subdomains[number] = Subdomain(self.setup.equation, self.tree, number, self.setup.jumps)
            if new or changed.intersection(self._near[number]):
                self.surrogates[number] = Surrogate(self.tree, number)
            if number in changed:
                self.subdomains[number].follow_tree()
            if new or number in changed:
                fit = self.fits[number] = LeafFit(self.tree, number, self.fits.get(number))
                points = fit.points.reshape(-1, 2)
                self._relevance[number] = Relevance.of(fit.boxes, setup.equation.boundary, setup.jumps, setup.partition)
                sources = self._sources[number] = self.setup.partition.locate(points)
                for other in self._near[number]:
                    self.mailbox.send(self.owners[other], ("points", other, number), points[sources == other])
                self._publish(number, fit.zero())

    def set_traces(self, panels: Panels) -> None:
        """Take the interpolants on the interfaces of this rank's subdomains."""
        traces, sides = panels.traces(), self.setup.partition.sides
        self.traces = {
            number: {side: traces[k] for side, k in enumerate(sides[number].tolist()) if k >= 0} for number in self.own
        }

    def solve(self, task: tuple[int, float]) -> MeshReport:
        """A subdomain, to an accuracy."""
        return self.subdomains[task[0]].solve(self.traces[task[0]], task[1])

    def sample(self) -> None:
        for number in self.own:
            piece = self.subdomains[number].piece
            asked = [self.mailbox.received["points", number, other] for other in self._near[number]]
            elements, known, location = self._locations.get(number, (None, [], None))
            if location is None or elements is not piece.elements or list(map(id, known)) != list(map(id, asked)):
                location = piece.elements.locate(np.concatenate(asked))
                self._locations[number] = (piece.elements, asked, location)
            values, stop = piece.at(location), 0
            for other, points in zip(self._near[number], asked, strict=True):
                start, stop = stop, stop + len(points)
                self.mailbox.send(self.owners[other], ("values", other, number), values[start:stop])

    def fit(self, accuracy: float) -> FitReport:
        """Marks the leaves whose misfit would keep the next round's error from falling well under `accuracy`.

        The noise of the nodes also causes misfit, in leaves that span an interface, and splitting those gains nothing.
        But its terms fall slowly, and a smooth solution's fast, so the last terms tell the two apart.
        """
        misfits, largest = [], 0.0
        for number in self.own:
            fit, sources = self.fits[number], self._sources[number]
            values = np.empty(len(sources))
            for other in self._near[number]:
                values[sources == other] = self.mailbox.received.pop(("values", number, other))
            polynomials, sizes, last = fit(values.reshape(len(fit.leaves), -1))
            self._publish(number, polynomials)
            sizes, walls = sizes * self._relevance[number].shares, self._relevance[number].walls
            crossing = (sources != number).reshape(len(fit.leaves), -1).any(axis=1)
            marked = np.where(crossing, np.clip(last, sizes, _MARGIN * sizes), _MARGIN * sizes) > accuracy
            marked |= walls * sizes > accuracy
            misfits += [Misfit(fit.leaves[k], sizes[k], crossing[k]) for k in np.flatnonzero(marked)]
            felt = np.maximum(walls, crossing) * sizes
            largest = max(largest, float(felt.max()))
        return FitReport(misfits, largest)

    def _publish(self, number: int, polynomials: Polynomials) -> None:
        for rank in {self.owners[other] for other in self._near[number]}:
            self.mailbox.send(rank, ("polynomials", number), polynomials)

    def surrogate(self, number: int) -> Surrogate:
        """With the latest polynomials."""
        surrogate = self.surrogates[number]
        surrogate.update([self.mailbox.received["polynomials", source] for source in surrogate.sources])
        return surrogate

    def piece(self, number: int) -> FEFunction:
        piece = self.subdomains[number].piece
        return FEFunction(Elements(piece.elements.corners, piece.elements.curved, piece.elements.bulges), piece.values)

    def evaluate(self, task: tuple[int, Floats]) -> Floats:
        return self.subdomains[task[0]].piece(task[1])

    def true_error(self) -> float:
        """Against the user's `exact`, at the nodes and the quadrature points of every element. For the report only."""
        equation, element, worst = self.setup.equation, lagrange(ORDER), 0.0
        assert equation.exact is not None
        for number in self.own:
            points, values = self.subdomains[number].piece.sample(np.vstack([element.doflocs, element.quadrature[0]]))
            errors = np.abs(equation.exact(equation.frame.physical(points)) - equation.offset - values)
            worst = max(
                worst,
                float(errors[np.isfinite(errors) & (self.setup.jumps.distance(points) > JUMP_RADIUS)].max(initial=0)),
            )
        return worst
