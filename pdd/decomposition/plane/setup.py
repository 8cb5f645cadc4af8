"""The set-up of a field in the plane: its subdomains, the order of its elements, and what its first meshes follow.

- *Local* coordinates and units are those in which the domain is scaled into the unit square.
- A *stretched* element has a basis that is warped toward a corner at which u is singular.
- A solution *floats* if any constant can be added to it. It is then held at one node, the *anchor*.
- To *grade* a mesh is to refine it again and again toward a point.
"""

import dataclasses
from functools import cached_property

import numpy as np

from pdd.decomposition.plane.caveats import plane_caveats
from pdd.decomposition.subdomains.caveats import Caveats
from pdd.decomposition.subdomains.request import FieldRequest
from pdd.results.tilings.base import Located
from pdd.results.tilings.triangles import TriangleTiling
from solvers.arrays import Floats, Mask
from solvers.errors import InputError
from solvers.features.layers import Resolution
from solvers.fem.stretching import ALWAYS, DEGREE, STRONG
from solvers.geometry.meshing.arrangement import GUIDE
from solvers.geometry.meshing.mesher import Mesher
from solvers.geometry.partition import Partition
from solvers.interfaces.sizing import Waves, default_grid, first_mesh
from solvers.problems.checking.locations import read_probes
from solvers.problems.checking.plane import PlaneWalls
from solvers.problems.elliptic import require_plane
from solvers.problems.form import Form
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.plane.exclusions import Exclusions
from solvers.problems.plane.layout import Layout
from solvers.problems.plane.survey import SurveyGrid, survey_boundary

_SUBDOMAIN_BYTES = 2**18  # that a subdomain takes with the coarsest mesh
_AT_EXCLUDED_POINT = 1e-6  # a singular point this near to a jump or a source is that point


class PlaneSetup:
    """A checked request for a field in the plane. It is the same on every rank; see `FieldSetup`.

    Attributes:
        equation: The form in local coordinates and units.
        layout: The curves and the singular points of the data.
        partition: The subdomains and their interfaces.
        order: That of the elements.
        divisions: The squares along the two sides of a subdomain's first mesh.
        mesher: Makes those meshes.
        data_seeds: The narrow places of the data, which they are graded toward: rows of x, y and a size.
        exclusions: The discs that the error leaves out.
        survey: The points at which each subdomain's data are looked over.
    """

    def __init__(self, request: FieldRequest) -> None:
        self.request = request
        self.tolerance = request.tolerance
        self.seed = request.seed
        require_plane(request.problem.domain)
        self.equation = equation = PlaneEquation(Form(request.problem))
        self.form = equation.form
        self.outputs = equation.outputs
        self.offset = equation.offset
        survey_boundary(equation)
        waves = Waves.of(equation, self._first_mesh_accuracy())
        self.layout = Layout(equation, self.tolerance, waves.accuracy, [])
        self.layout.check()

        counts = request.subdomain_counts(np.ptp(equation.domain.bounds, axis=0))
        columns, rows = counts or self._default_grid(waves)
        self.partition = Partition(equation.domain, (columns, rows), equation.periodic)
        if request.nodal:
            self.require_interfaces()
        self.probes = read_probes(request.probes, self.form, PlaneWalls(self.form, equation.boundary))
        self.exclusions = Exclusions(equation, self.tolerance, equation.frame.local(self.probes))

        self.order, self.divisions = first_mesh(self.partition, waves)
        element_size = (self.partition.cell_size / self.divisions).max()
        curves, seeds, self.data_seeds = self.layout.refined(Resolution(element_size, self.order, waves.accuracy))
        curves = dataclasses.replace(curves, stretches=self.stretches(np.empty((0, 2))))
        self.mesher = Mesher(self.partition, self.divisions, curves, np.vstack([seeds, self.data_seeds]))
        self.survey = SurveyGrid.of(equation, self.partition, self.divisions, waves.wavenumber)

    def _first_mesh_accuracy(self) -> float:
        """Return the error that the first mesh is sized for."""
        return self.tolerance

    def _default_grid(self, waves: Waves) -> tuple[int, int]:
        """Return the subdomains along x and y, for a request that leaves them open and data with these `waves`."""
        return default_grid(self.layout, waves)

    @property
    def floats(self) -> bool:
        return self.layout.floats

    @property
    def least_memory(self) -> float:
        return _SUBDOMAIN_BYTES * len(self.partition)

    @cached_property
    def caveats(self) -> Caveats:
        return plane_caveats(self.equation, self.exclusions, self.probes, self.survey.spacing)

    @cached_property
    def tiling(self) -> TriangleTiling:
        return TriangleTiling(self.equation.region, self.partition.shape)

    def locate(self, points: Floats) -> Located:
        """Find the subdomain and the local coordinates of each of the `points` (n, 2), given in the user's."""
        return self.locate_local(self.equation.frame.local(points))

    def locate_local(self, local_points: Floats) -> Located:
        """Find the subdomains of some local points. One that is just outside the domain gets the nearest."""
        return Located(np.ones(len(local_points), dtype=bool), self.partition.locate(local_points), local_points)

    def require_interfaces(self) -> None:
        """Refuse a partition of one subdomain, for a method whose answer lies on the interfaces."""
        if self.partition.sides.max() < 0:
            raise InputError("domain.subdomains", "leaves no interface for this method to work on; use two or more")

    @cached_property
    def singular_points(self) -> tuple[Floats, Floats]:
        """The points where u may be singular, (n, 2), and the power of the distance that its error goes as at each."""
        points, powers = self.layout.singularities
        return np.vstack([self.exclusions.points, points]), np.append(self.exclusions.powers, powers)

    @cached_property
    def amplifies(self) -> bool:
        """Whether c is positive anywhere."""
        return self.layout.amplifies(self._narrow_places)

    @cached_property
    def contrast(self) -> float:
        """The largest diffusion over the smallest."""
        return self.layout.contrast(self._narrow_places)

    def stretches(self, wanted: Floats) -> Floats:
        """Return the singular points at which elements are stretched, as rows of x, y and the stretch.

        They are the most singular points, and those among the `wanted` ones (n, 2) that are singular enough. Points on
        the axis, and those that the error leaves out, are never stretched. Each stands on every periodic side.
        """
        points, powers = self.layout.singularities
        is_singular_enough = powers < np.where(are_among(points, wanted), STRONG, ALWAYS)
        counts_in_error = self.exclusions.distance(points) > _AT_EXCLUDED_POINT
        is_off_axis = self.equation.weight(points) > 0
        rows = np.column_stack([points, DEGREE / powers])[is_singular_enough & counts_in_error & is_off_axis]
        for axis in self.equation.periodic:
            period = np.zeros(3)
            period[axis] = self.equation.domain.bounds[1, axis]
            rows = np.vstack([rows, rows - period, rows + period])
        return rows

    @cached_property
    def _narrow_places(self) -> Floats:
        """Points (n, 2) in the thin layers and the spots of the data."""
        edges = self.mesher.curves.edges
        return np.vstack([edges[edges.labels == GUIDE].middles(), self.data_seeds[:, :2]])


def are_among(points: Floats, others: Floats) -> Mask:
    """Return whether each of the `points` (n, 2) is exactly one of the `others` (m, 2)."""
    known = set(map(tuple, others.tolist()))
    return np.array([tuple(point) in known for point in points.tolist()], dtype=bool)
