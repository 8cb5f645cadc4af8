"""The tiling of a plane domain by subdomains of triangles. It implements `Tiling`, of `base.py`.

A *piece* is the finite element function on one subdomain. *Local* coordinates are the user's, shifted and scaled so
that the whole domain lies in the unit square.
"""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pdd.results.cells import Cells
from pdd.results.tilings.base import Located
from pdd.sampling.codecache import compile_kernels
from solvers.arrays import Floats, Integers
from solvers.fem.element import sum_modes, tabulate_modes
from solvers.fem.functions import FEFunction
from solvers.fem.maps import ElementMaps, invert_maps
from solvers.geometry.domains import Ball, Box
from solvers.geometry.edge_search import nearest_edges
from solvers.geometry.edges import Edges
from solvers.geometry.frame import Frame
from solvers.geometry.outlines import make_shape
from solvers.geometry.partition import Partition
from solvers.geometry.shapes import Shape

if TYPE_CHECKING:
    import h5py

# Formats 1 and 2 store a box or a disc by its name and arguments, in place of its edges.
_NAMED_DOMAINS = {"box": Box, "ball": Ball}
# Gradients are drawn from points moved this share of the way to the centroid, since the map of an element at a cusp is
# singular at its tip. Any value far above rounding and far below what a picture shows would do.
_INSET = 1e-9


@dataclass(frozen=True)
class TriangleTiling:
    """Subdomains that an even grid cuts from a plane domain. Each piece is an `FEFunction`.

    Local coordinates are those of the domain's `frame`, which maps it into the unit square.

    Attributes:
        domain: The domain, in the user's coordinates.
        grid: The numbers of the grid's cells along x and along y.
    """

    domain: Shape
    grid: tuple[int, int]

    dimension: ClassVar[int] = 2
    array_names: ClassVar[tuple[str, ...]] = ("corners", "curved", "bulges", "stretches", "values")

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.domain.bounds)

    @cached_property
    def partition(self) -> Partition:
        """The subdomains and their interfaces, in local coordinates."""
        compile_kernels([nearest_edges])
        return Partition(self.domain.rescaled(self.frame.origin, self.frame.scale), self.grid)

    def locate(self, points: Floats) -> Located:
        """Find which of the user's points, (n, 2), are in the domain, and their subdomains and local coordinates."""
        compile_kernels([nearest_edges])
        inside = self.frame.contains(self.partition.domain, points)
        local_points = self.frame.local(points[inside])
        return Located(inside, self.partition.locate(local_points), local_points)

    def values(self, piece: FEFunction, local_points: Floats) -> Floats:
        """Return the values, (m,), of a piece at local points, (m, 2), of its subdomain."""
        compile_kernels([tabulate_modes, sum_modes, invert_maps])
        return piece.at(piece.maps.locate(local_points))

    def gradients(self, piece: FEFunction, local_points: Floats) -> Floats:
        """Return the gradients, (m, 2), of a piece at local points of its subdomain, in the user's units."""
        compile_kernels([tabulate_modes, sum_modes, invert_maps])
        return piece.gradient_at(piece.maps.locate(local_points)) / self.frame.scale

    def cells(self, piece: FEFunction, divisions: int | None = None) -> Cells:
        """Cut each element into `divisions`^2 triangles, all anticlockwise. No point is shared between elements.

        The fields are "u" and its "gradient". By default `divisions` is the order of the elements.
        """
        compile_kernels([tabulate_modes])
        reference_points, reference_triangles = _lattice(divisions or piece.element.order)
        points, values = piece.sample(reference_points)

        sides = piece.maps.corners[:, 1:] - piece.maps.corners[:, :1]
        (dx1, dy1), (dx2, dy2) = sides.transpose(1, 2, 0)
        is_anticlockwise = dx1 * dy2 > dx2 * dy1
        triangles = np.where(is_anticlockwise[:, None, None], reference_triangles, reference_triangles[:, ::-1])
        first_points = len(reference_points) * np.arange(len(values))
        corners = triangles + first_points[:, None, None]

        just_inside = reference_points + _INSET * (1 / 3 - reference_points)
        gradients = piece.gradients(just_inside).reshape(-1, 2) / self.frame.scale
        fields = {"u": values.ravel(), "gradient": np.column_stack([gradients, np.zeros(len(gradients))])}
        return Cells(self.frame.physical(points.reshape(-1, 2)), corners.reshape(-1, 3), fields)

    def piece_to_arrays(self, piece: FEFunction, omit_defaults: bool = False) -> dict[str, Floats]:
        """Return the arrays that store a piece: the fields of its `ElementMaps`, and its "values".

        If `omit_defaults` is set, "stretches" is left out where no element is stretched.
        """
        maps = piece.maps
        arrays = {
            "corners": maps.corners,
            "curved": maps.curved,
            "bulges": maps.bulges,
            "stretches": maps.stretches,
            "values": piece.values,
        }
        if omit_defaults and len(maps.stretched) == 0:
            del arrays["stretches"]
        return arrays

    def piece_from_arrays(self, arrays: Mapping[str, Floats]) -> FEFunction:
        """Rebuild a piece from the arrays that `piece_to_arrays` returned."""
        corners = arrays["corners"]
        stretches = arrays.get("stretches", np.ones(corners.shape[:2]))
        return FEFunction(ElementMaps(corners, arrays["curved"], arrays["bulges"], stretches), arrays["values"])

    def write(self, group: "h5py.Group", any_piece: FEFunction) -> None:
        """Store the domain, the grid and the element's nodes in the group "solution" of result.h5."""
        group.create_group("edges").update(dataclasses.asdict(self.domain.edges))
        group.attrs.update(domain=json.dumps({"edges": {}}), grid=self.grid)
        # `read` needs none of the rest, which is for other programs.
        group.attrs.update(origin=self.frame.origin, scale=self.frame.scale)
        group["nodes"] = any_piece.element.nodes

    @classmethod
    def read(cls, group: "h5py.Group") -> "TriangleTiling | None":
        """Return the tiling that `write` stored in a group, or None if the group holds another kind."""
        if "domain" not in group.attrs:
            return None
        ((name, arguments),) = json.loads(group.attrs["domain"]).items()
        if name == "edges":
            edge_arrays = {key: dataset[:] for key, dataset in group["edges"].items()}
            domain = Shape(Edges(**edge_arrays))
        else:
            domain = make_shape(_NAMED_DOMAINS[name](**arguments), ())
        columns, rows = group.attrs["grid"].tolist()
        return cls(domain, (columns, rows))


@cache
def _lattice(divisions: int) -> tuple[Floats, Integers]:
    """Cut the reference triangle into `divisions`^2 equal triangles.

    Return their vertices, (n, 2), and the numbers of each triangle's three vertices, anticlockwise.
    """
    number: dict[tuple[int, int], int] = {}
    for i in range(divisions + 1):
        for j in range(divisions + 1 - i):
            number[i, j] = len(number)
    upright = []
    inverted = []
    for i, j in number:
        if i + j < divisions:
            upright.append([number[i, j], number[i + 1, j], number[i, j + 1]])
        if i + j < divisions - 1:
            inverted.append([number[i + 1, j], number[i + 1, j + 1], number[i, j + 1]])
    return np.array(list(number)) / divisions, np.array(upright + inverted)
