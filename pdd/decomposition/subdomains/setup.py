"""What every rank knows of a field before any mesh is made: the problem, and how it is cut into subdomains.

A *field* is the solution u of an elliptic problem, on a domain that is cut into subdomains.
"""

from typing import Protocol

from pdd.decomposition.subdomains.caveats import Caveats
from pdd.decomposition.subdomains.request import FieldRequest
from pdd.results.tilings.base import Located, Tiling
from solvers.arrays import Floats
from solvers.geometry.block_tree import BlockTree
from solvers.problems.form import Form
from solvers.problems.outputs import Functional


class Subdomains(Protocol):
    """The subdomains of a domain, which are numbered from 0."""

    @property
    def tree(self) -> BlockTree:
        """The fixed order of the subdomains. Ranks own runs of it, and every sum follows it."""
        ...

    def __len__(self) -> int: ...

    def neighbourhood(self, number: int, /) -> list[int]:
        """Return the subdomain with this number, and all that touch it."""
        ...


class FieldSetup(Protocol):
    """The checked problem and its subdomains. Each kind of element has its own, and every rank makes the same one.

    Attributes:
        request: What the user has asked for.
        tolerance: The largest error that is allowed in u.
        form: The equation.
        outputs: The numbers that the user wants from the solution.
        offset: A typical value of u. The subdomains solve for u - offset, which keeps a large constant from swamping
            the arithmetic.
        probes: The points at which u is reported, (probes, dimension), in the user's coordinates.
    """

    request: FieldRequest
    tolerance: float
    form: Form
    outputs: list[Functional]
    offset: float
    probes: Floats

    @property
    def partition(self) -> Subdomains: ...

    @property
    def floats(self) -> bool:
        """Whether any constant can be added to a solution, as only fluxes are given and c is zero."""
        ...

    @property
    def caveats(self) -> Caveats:
        """The places and the data that the error estimate cannot cover."""
        ...

    @property
    def least_memory(self) -> float:
        """The bytes that the first mesh needs at the least, on all ranks together."""
        ...

    @property
    def tiling(self) -> Tiling:
        """The geometry that places the subdomains' solutions in the domain."""
        ...

    def locate(self, points: Floats) -> Located:
        """Find the subdomains of some points of the domain, which are in the user's coordinates."""
        ...
