"""All that a `Solution` needs to know about its kind of element.

A *piece* is the finite element function on one subdomain. A *tiling* is the geometry that places the pieces in the
user's domain. A piece may have coordinates of its own, which are called *local* here.

To add a kind of element, implement `Tiling` and list the class in `registry.py`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

from pdd.results.cells import Cells
from pdd.results.pieces import LocalSolution
from solvers.arrays import Floats, Integers, Mask

if TYPE_CHECKING:
    import h5py


class Located(NamedTuple):
    """Where n points lie, of which m are in the closed domain.

    Attributes:
        inside: Whether each point is in the closed domain, (n,).
        subdomains: The subdomain of each point that is, (m,).
        local_points: The local coordinates of each point that is, (m, dimension).
    """

    inside: Mask
    subdomains: Integers
    local_points: Floats


class Tiling(Protocol):
    """Evaluates, draws and stores the pieces of one kind of element. It is sent between ranks, so it must pickle.

    Attributes:
        dimension: The number of coordinates of a point.
        array_names: The names of the arrays that store a piece, in the order of the files.
    """

    dimension: ClassVar[int]
    array_names: ClassVar[tuple[str, ...]]

    def locate(self, points: Floats) -> Located:
        """Find the subdomains of (n, dimension) points in the user's coordinates."""
        ...

    def values(self, piece: LocalSolution, local_points: Floats) -> Floats:
        """Return the values of a piece at m local points of its subdomain, (m,)."""
        ...

    def gradients(self, piece: LocalSolution, local_points: Floats) -> Floats:
        """Return the gradients of a piece at m local points of its subdomain, (m, dimension), in the user's units."""
        ...

    def cells(self, piece: LocalSolution, divisions: int | None = None) -> Cells:
        """Sample a piece for drawing, as the fields "u" and "gradient" on linear cells.

        `divisions` is a wish for the number of cells along an element's edge. By default the order decides.
        """
        ...

    def piece_to_arrays(self, piece: LocalSolution, omit_defaults: bool = False) -> dict[str, Floats]:
        """Return the arrays that store a piece, in the order of `array_names`.

        If `omit_defaults` is set, leave out any array that `piece_from_arrays` can do without.
        """
        ...

    def piece_from_arrays(self, arrays: Mapping[str, Floats]) -> LocalSolution:
        """Rebuild a piece from the arrays that `piece_to_arrays` returned."""
        ...

    def write(self, group: "h5py.Group", any_piece: LocalSolution) -> None:
        """Store the tiling in the group "solution" of result.h5, with whatever all pieces share with `any_piece`."""
        ...

    @classmethod
    def read(cls, group: "h5py.Group") -> "Tiling | None":
        """Return the tiling that `write` stored in a group, or None if the group holds another kind."""
        ...
