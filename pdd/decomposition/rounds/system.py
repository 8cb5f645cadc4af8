"""One rank's share of the interface system S v = g, and of the directions along which the rounds improve v.

v holds the unknowns on the interfaces, and S is the sum of the subdomains' Schur complements. The residual
rho = g - S v is the jump of the flux across the interfaces, and is called the jump here. A correction z is a guess at
the error of v, and its image is S z. `gcr.py` has rank 0's side of the same method.

- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A rank's *own* subdomains are those that it solves. Its *known* ones are those and their neighbours.
- A *direction* is a combination of corrections, made so that the images of all directions are orthonormal.
- A *step* is the combination by which rank 0 has v move at the end of a round.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pdd.decomposition.rounds.gcr import Products, Step
from pdd.sampling.ownership import Halo, partial_sums
from solvers.arrays import Floats, Integers, Mask
from solvers.fem.spaces import LocalOperator
from solvers.kernels.products import rows_times_matrices, segment_dots

_FIRST_ROWS = 80  # of the tables of directions, which double when full. A row takes no memory until it is written.
_SPARE_ROWS = 3  # for the two new corrections of a round, and the jump


class CoarseCorrection(NamedTuple):
    """A correction at the rank's nodes, and what the random walks behind it say of their own noise.

    `variances` has a row for each own subdomain: the sum of the variances of its walks, and the number of terms in it.
    """

    values: Floats
    variances: Floats


class Corrector(Protocol):
    """A preconditioner of S. Its corrections need to be right only at the nodes of the rank's own subdomains."""

    def correct(self, jump: Floats) -> CoarseCorrection:
        """Return a correction that carries the `jump` across the whole domain. All ranks call this together."""
        ...

    def smooth(self, jump: Floats) -> Floats | None:
        """Return a local correction for the `jump` that the first one leaves, or None if that one is exact."""
        ...


class LocalSystem:
    """One rank's part of the vectors of the rounds. Its constructor and its methods are collective.

    A vector has an entry for each node of the subdomains that the rank knows: its own, and their neighbours. A jump is
    complete at every node whose subdomains are all known.

    Args:
        halo: The rank's own and known subdomains, and the exchange with their owners.
        nodes: For each known subdomain, the places of its unknowns in a vector.
        free: Whether each node is an unknown of the system. The others are held, as on a Dirichlet wall.
        operators: For each own subdomain, its part of S.
        shared: For the own subdomains' unknowns end to end, whether other ranks list them too.

    Attributes:
        own_nodes: The nodes of the own subdomains, end to end.
        counts: For each of those, whether this copy of the node counts in a sum. The first copy of a free node does.
        counted: The nodes whose copy counts on this rank.
    """

    def __init__(
        self,
        halo: Halo,
        nodes: Mapping[int, Integers],
        free: Mask,
        operators: Mapping[int, LocalOperator],
        shared: Mask | bool = True,
    ) -> None:
        self.halo = halo
        self.nodes = nodes
        self.free = free
        self.operators = operators

        # The known subdomains' nodes end to end, in which a node has a copy for each subdomain that has it.
        self._copies = np.concatenate([np.empty(0, int), *(nodes[number] for number in halo.known)])
        self._first_copies = np.unique(self._copies, return_index=True)[1]
        known_bounds = np.cumsum([0, *(len(nodes[number]) for number in halo.known)])
        first_own = halo.known.index(halo.own[0]) if halo.own else 0
        own_bounds = known_bounds[first_own : first_own + len(halo.own) + 1]
        counting_copies = np.sort(self._first_copies[free])
        self.own_nodes = self._copies[own_bounds[0] : own_bounds[-1]]
        self.counts = np.isin(np.arange(own_bounds[0], own_bounds[-1]), counting_copies)
        self.counted = self.own_nodes[self.counts]
        counted_before = np.searchsorted(counting_copies, own_bounds)
        self._counted_bounds = counted_before - counted_before[0]
        self._exchange = halo.channel(np.diff(own_bounds), shared)

        # The first `_kept` rows have orthonormal images. The `_new` rows after them are those of the latest round.
        self._corrections = np.empty((_FIRST_ROWS, len(free)))
        self._images = np.empty((_FIRST_ROWS, len(free)))
        self._kept = 0
        self._new = 0
        # A jump over the size of its row of S is an error in v, so all rows count alike in a norm with these weights.
        row_sizes = self.assemble([operator.row_sizes() for operator in operators.values()])
        self._weights = 1 / row_sizes**2

    def use(self, make_corrector: Callable[[], Corrector], in_energy: bool = False) -> None:
        """Take corrections from a new corrector, and forget the directions so far.

        The corrector is made at the first round, so a resumed run makes none for a system that it has solved before.
        If S is symmetric and positive definite, steps may leave the least error `in_energy`, and not the least jump.
        That cannot stagnate where a good step raises the jump, as it does beside a far better conductor.
        """
        self._make_corrector = make_corrector
        self._corrector: Corrector | None = None
        self._in_energy = in_energy
        self._kept = 0

    def assemble(self, parts: Sequence[Floats]) -> Floats:
        """Return the sum over the known subdomains of their vectors, given the `parts` of the own subdomains."""
        copies = self._exchange(np.concatenate([np.empty(0), *parts]))
        return np.bincount(self._copies, copies, len(self.free)).astype(float, copy=False)

    def begin(self, fluxes: Sequence[Floats]) -> Products:
        """Begin a solve from v = 0, with each own subdomain's part of g. The directions of earlier solves are kept."""
        self._values = np.zeros(len(self.free))
        self._jump = self.assemble(fluxes) * self.free
        self._new = 0
        return self._products(np.zeros((len(fluxes), 2)))

    def advance(self, step: Step) -> Products:
        """Take the `step` of the last round, and find the corrections of the next."""
        self.take(step)
        if self._corrector is None:
            self._corrector = self._make_corrector()
        coarse = self._corrector.correct(self._jump)
        image = self._add_direction(coarse.values)
        detail = self._corrector.smooth(self._jump - image)
        if detail is not None:
            self._add_direction(detail)
        return self._products(coarse.variances)

    def take(self, step: Step) -> None:
        """Move v and the jump by the `step`, and put its orthonormal directions in place of the new corrections."""
        self._values += self._combine(self._corrections, step)
        self._jump -= self._combine(self._images, step)
        self._kept = step.kept
        self._new = 0
        self._make_room(self._kept + _SPARE_ROWS)

    def unknowns(self, number: int) -> Floats:
        """Return v at the unknowns of an own subdomain."""
        return self._values[self.nodes[number]]

    def state(self, number: int) -> Floats:
        """Return what a checkpoint keeps of an own subdomain: rows of v, the jump, the corrections and their images."""
        nodes = self.nodes[number]
        rows = self._kept + self._new
        return np.vstack(
            [self._values[nodes], self._jump[nodes], self._corrections[:rows, nodes], self._images[:rows, nodes]]
        )

    def restore(self, states: Sequence[Floats], step: Step) -> None:
        """Go on from the `states` of the own subdomains, which were taken just before this `step`."""

        def vector(row: int) -> Floats:
            own = np.concatenate([np.empty(0), *(state[row] for state in states)])
            return self._exchange(own)[self._first_copies]

        rows = step.combinations.shape[1]
        self._make_room(rows + _SPARE_ROWS)
        self._values = vector(0)
        self._jump = vector(1)
        for row in range(rows):
            self._corrections[row] = vector(2 + row)
            self._images[row] = vector(2 + rows + row)
        self._kept = step.kept_before
        self._new = rows - step.kept_before

    def _combine(self, table: Floats, step: Step) -> Floats:
        """Return the step's combination of the rows of a `table`, and write its directions over the new rows."""
        rows = table[None, : self._kept + self._new]
        combined = rows_times_matrices(step.combinations, rows, np.zeros(len(step.combinations), dtype=int))
        directions = combined[1:]
        table[self._kept : self._kept + len(directions)] = directions
        return combined[0]

    def _make_room(self, rows: int) -> None:
        """Lengthen the tables of directions, if they have fewer `rows`."""

        def lengthened(table: Floats) -> Floats:
            longer = np.empty((2 * rows, len(self.free)))
            longer[: self._kept] = table[: self._kept]
            return longer

        if len(self._images) < rows:
            self._corrections = lengthened(self._corrections)
            self._images = lengthened(self._images)

    def _add_direction(self, correction: Floats) -> Floats:
        """Store a new correction z, which is made zero at the held nodes. Return its image S z."""
        row = self._kept + self._new
        correction = correction * self.free
        fluxes = [operator @ correction[self.nodes[number]] for number, operator in self.operators.items()]
        self._corrections[row] = correction
        self._images[row] = self.assemble(fluxes) * self.free
        self._new += 1
        return self._images[row]

    def _products(self, variances: Floats) -> Products:
        """Return this rank's part of the sums from which rank 0 finds the next step."""
        rows = self._kept + self._new
        self._images[rows] = self._jump
        columns = self._images[self._kept : rows + 1]
        if self._in_energy:
            self._corrections[rows] = self._jump * self._weights
            tests = self._corrections[: rows + 1]
        else:
            columns = columns * self._weights
            tests = self._images[: rows + 1]
        dots = [segment_dots(tests, column, self.counted, self._counted_bounds) for column in columns]
        change = self._corrections[self._kept : rows, self.counted].sum(axis=0)
        return Products(
            sums=partial_sums(np.hstack([variances, *dots]), self.halo.first),
            columns=len(dots),
            change=float(np.abs(change).max(initial=0)),
            size=float(np.abs(self._values[self.counted] + change).max(initial=0)),
        )
