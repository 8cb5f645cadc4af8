"""One rank's part in a field: the subdomains that it owns, and the functions that are being solved for on them.

Rank 0 calls a worker's methods through the pool. A kind of element subclasses `FieldWorker`, or `AdaptiveWorker` if
its meshes are to be refined by `adapt`.

- A *field* is the solution u of an elliptic problem, on a domain that is cut into subdomains.
- A rank's *own* subdomains are those that it solves. Its *known* ones are those and their neighbours.
- A subdomain's *position* is its place in the fixed order of the *tree*, which halves the subdomains repeatedly.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- The *offset* is a constant, a typical value of u. The subdomains solve for u less that.
- An *output* is a flux, an integral or an average of u that the user has asked for.
- The *halo* lists the own and the known subdomains, and exchanges data with the ranks that own the others.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pdd.decomposition.rounds.system import LocalSystem
from pdd.decomposition.subdomains.setup import FieldSetup
from pdd.results.pieces import Share
from pdd.sampling.ownership import Halo, Ownership, PartialSums, partial_sums
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats, Integers, Mask
from solvers.fem.spaces import Condensed, Contribution, LocalOperator, LocalSpace
from solvers.kernels import products
from solvers.kernels.jit import Kernel
from solvers.problems.outputs import Functional

# The names of two of a worker's iterates: the solution, and the same at a lower order, which shows its error.
SOLUTION = "solution"
CHECK = "check"

# What a checkpoint keeps of one subdomain, by name. Arrays come back from a file with their shapes, but all as reals.
State: TypeAlias = dict[str, Floats]


@dataclass
class Iterate:
    """A function that is being solved for, on one subdomain: its `values` in a `space`, and the factored Jacobian."""

    space: LocalSpace
    operator: LocalOperator
    values: Floats


class ErrorSamples(NamedTuple):
    """The solution at some points of a subdomain, for a comparison with an exact solution.

    Attributes:
        variables: The user's coordinates of the points, by name. They broadcast to the shape of the values.
        values: The solution there, less the offset.
        counted: Whether each point lies outside the places that the error leaves out.
    """

    variables: dict[str, Floats]
    values: Floats
    counted: Mask


class FieldWorker:
    """The solution on the subdomains that one rank owns.

    Attributes:
        halo: The rank's own subdomains and their neighbours. It is there once `own` has been called.
        iterates: The functions that are being solved for, by name and then by subdomain.
        factorisations: The number of meshes that each own subdomain has factored.
        arrays: This rank's rows of those of the result's arrays that are as large as the problem.
    """

    halo: Halo

    def __init__(self, setup: FieldSetup, mailbox: Mailbox) -> None:
        self.setup = setup
        self.mailbox = mailbox
        self.iterates: dict[str, dict[int, Iterate]] = defaultdict(dict)
        self.factorisations = Counter[int]()
        self.arrays: dict[str, Floats] = {}
        self._share: Share | None = None

    def kernels(self) -> list[Kernel]:
        """Return the compiled code that the solve needs."""
        return list(products.KERNELS)

    def neighbours(self) -> Callable[[int], list[int]] | None:
        """Return what lists the subdomains that one subdomain must know, or None if it must know them all."""
        return self.setup.partition.neighbourhood

    def own(self, bounds: Integers) -> None:
        """Take this rank's run of subdomains. Rank r has those at the positions from `bounds[r]` on, in their tree."""
        tree = self.setup.partition.tree
        self.halo = Halo(self.mailbox, Ownership(tree.order, tree.positions, bounds), self.neighbours())

    def sums(self, rows: Iterable[Any]) -> PartialSums:
        """Return this rank's part in a sum over all subdomains, from a number or an array for each own subdomain."""
        return partial_sums(np.array(list(rows)), self.halo.first)

    def sizes(self) -> Integers:
        """Return the numbers of elements, of unknowns and of factorisations on this rank."""
        spaces = [iterate.space for iterate in self.iterates[SOLUTION].values()]
        elements = sum(space.elements for space in spaces)
        unknowns = sum(space.unknowns for space in spaces)
        return np.array([elements, unknowns, self.factorisations.total()], dtype=int)

    def piece(self, number: int) -> Any:
        """Return the solution on an own subdomain, as a function that can be evaluated."""
        iterate = self.iterates[SOLUTION][number]
        return iterate.space.function(iterate.values)

    def share(self) -> Share:
        """Return this rank's part of the result. Call this only once the solve has ended."""
        if self._share is None:
            self._share = Share({number: self.piece(number) for number in self.halo.own}, self.arrays)
        return self._share

    def error_samples(self, number: int) -> Iterable[ErrorSamples]:
        """Return the solution at the nodes and the quadrature points of an own subdomain."""
        raise NotImplementedError


@dataclass
class MeshRecord:
    """What a checkpoint needs of the work on the present mesh, by subdomain.

    Attributes:
        start: The state from which that work began.
        work: What has been found since, and need not be found again: the answer of each solve that has ended, the
            rounds' vectors for one that a resumed run has yet to take up, and whatever the discretisation adds.
    """

    start: State
    work: State = field(default_factory=dict)


class AdaptiveWorker(FieldWorker, ABC):
    """A worker whose subdomains are coupled by an interface system, and can be stored, and moved to another rank.

    Attributes:
        system: The rank's share of the interface system on the present mesh.
        condensed: For each own subdomain, the right-hand side of the solve that is under way.
        records: For each own subdomain, what a checkpoint would keep. It is empty if the run takes no checkpoints.
    """

    system: LocalSystem

    def __init__(self, setup: FieldSetup, mailbox: Mailbox) -> None:
        super().__init__(setup, mailbox)
        self.condensed: dict[int, Condensed] = {}
        self.records: dict[int, MeshRecord] = {}

    @abstractmethod
    def state(self, number: int) -> State:
        """Return all that an own subdomain needs to go on between two meshes: its next mesh, and the solution so far.

        The arrays must not be changed afterwards.
        """

    @abstractmethod
    def restore(self, number: int, state: State) -> None:
        """Take up a subdomain that has become this rank's own, from its `state`."""

    @abstractmethod
    def contributions(self, output: Functional) -> Sequence[Contribution]:
        """Return each own subdomain's part in an output, once the solution and its check have been solved for."""

    def gradient_errors(self, number: int, local_points: Floats) -> Floats:
        """Return the estimated error of the gradient at some points of an own subdomain, in the user's units.

        The points (n, dimension) are in the coordinates of the mesh. An error is infinite if there is no estimate.
        """
        return np.full(len(local_points), np.inf)

    def work(self, number: int) -> float:
        """Return what the next mesh will cost in an own subdomain, in any unit, for sharing the subdomains out."""
        return 1.0

    def release(self, number: int) -> None:
        """Forget a subdomain that another rank is taking over."""
        del self.factorisations[number]
        for iterates in self.iterates.values():
            iterates.pop(number, None)

    def settle(self) -> None:
        """Exchange what neighbours must agree on, after subdomains have been restored. All ranks call this together."""

    def stored(self, number: int) -> State:
        """Return the `state` of an own subdomain, with what the algorithms themselves keep of it."""
        return self.state(number) | {"factorisations": np.array([self.factorisations[number]])}

    def take_up(self, number: int, state: State) -> None:
        """Restore a subdomain from what `stored` gave, in a checkpoint or on another rank. All must then `settle`."""
        self.factorisations[number] = int(state["factorisations"][0])
        self.restore(number, state)

    def move(self, bounds: Integers) -> None:
        """Between two meshes, hand over subdomains and take others, so that the ranks' runs have these `bounds`."""
        before = self.halo.ownership
        after = dataclasses.replace(before, bounds=bounds)
        rank = self.mailbox.rank
        leaving = defaultdict[int, list[tuple[int, State, MeshRecord | None]]](list)
        for number, owner in zip(self.halo.own, after.owners(self.halo.own), strict=True):
            if owner != rank:
                record = self.records.pop(number, None)
                state = record.start if record else self.stored(number)
                leaving[owner].append((number, state, record))
                self.release(number)
        for owner, subdomains in leaving.items():
            self.mailbox.send(owner, "subdomains", subdomains)
        self.own(bounds)
        for owner in sorted(set(before.owners(self.halo.own)) - {rank}):
            for number, state, record in self.mailbox.receive(owner, "subdomains"):
                self.take_up(number, state)
                if record:
                    self.records[number] = record
        self.settle()
