"""The set-up of a field in three dimensions: the boxes that are its subdomains, and its first mesh.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *layout* is the grid of boxes that make up a solid, with the boundary condition on each of their walls.
- A solution *floats* if any constant can be added to it. It is then held at one node, the *anchor*.
- *Features* are the planes on which the domain has a wall or the data switch. They always lie between boxes.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from pdd.decomposition.solid.caveats import solid_caveats
from pdd.decomposition.subdomains.caveats import Caveats
from pdd.decomposition.subdomains.request import MOST_SUBDOMAINS, EllipticMethod, FieldRequest
from pdd.results.tilings.base import Located
from pdd.results.tilings.boxes import BoxTiling
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.fem.hexahedra.marking import ERRORS, Mesh
from solvers.fem.hexahedra.sizing import Sizing
from solvers.geometry.cells import USE_POINTS
from solvers.problems.checking.boxes import BoxPlaces
from solvers.problems.checking.locations import read_probes
from solvers.problems.form import Form
from solvers.problems.solid.contacts import least_power
from solvers.problems.solid.equation import SolidEquation, sampled
from solvers.problems.solid.exclusions import SolidExclusions
from solvers.problems.solid.features import TooFine
from solvers.problems.solid.layout import SAMPLES, SolidLayout, feature_planes

# The bytes that a solve takes for each unknown, at the least. `cubes`, whose boxes are separable and congruent, and
# which needs few rounds, was measured at 197.
BYTES_PER_UNKNOWN = 180
_FEWEST_PERIODIC = 3  # boxes along a periodic axis, so that each has two different neighbours
_FEWEST_FLOATING = 2  # boxes where only fluxes are given, as the anchor of the solution lies on an interface
_COUNT_ROUNDING = 1e-6  # a number of boxes that is this little over a whole number is not rounded up


class SolidSetup:
    """A checked request for a field on boxes. It is the same on every rank; see `FieldSetup`.

    Attributes:
        equation: The form, as the boxes see it.
        layout: The boxes, and the condition on each of their walls.
        partition: The grid whose cells they are.
        exclusions: The edges and the points round which the error leaves out some distance.
        caution: The factor by which estimates of the error at singular edges are raised.
        mesh: The first mesh.
    """

    def __init__(self, request: FieldRequest) -> None:
        _refuse_plane_options(request.method)
        self.request = request
        self.tolerance = request.tolerance
        self.seed = request.seed
        self.equation = equation = SolidEquation(Form(request.problem))
        self.form = equation.form

        # The fewest boxes that follow the data are enough to check the problem, and to size the true ones.
        features = SolidLayout(equation, feature_planes(equation, []))
        weights = [weight for output in self.form.outputs for weight in output.on(features).weights]
        if weights:
            features = SolidLayout(equation, feature_planes(equation, weights))
        features.check()
        self.probes = read_probes(request.probes, self.form, BoxPlaces(features))
        self.exclusions = SolidExclusions(features, self.tolerance, self.probes)
        sizing = Sizing(features, self.tolerance)
        self.caution = ERRORS.caution(least_power(features, sizing.scales.diffusion.mean(axis=1)))
        self.offset = _typical_value(features)

        self.layout = SolidLayout(equation, _subdomain_planes(request, features, sizing))
        self.partition = self.layout.grid
        self.outputs = [output.on(self.layout) for output in self.form.outputs]
        try:
            self.mesh = sizing.first_mesh(self.partition.lines, weights, self.exclusions.radius)
        except TooFine as too_fine:
            where = self.partition.describe(too_fine.args[0])
            reason = f"has a curved or slanted layer near {where} that is too thin for boxes to follow"
            raise InputError("equation", f"{reason}; widen it. Or {USE_POINTS}") from None

    @property
    def floats(self) -> bool:
        return self.layout.floats

    @property
    def least_memory(self) -> float:
        return BYTES_PER_UNKNOWN * self.unknowns(self.mesh)

    @cached_property
    def caveats(self) -> Caveats:
        return solid_caveats(self.layout, self.exclusions, self.outputs, self.probes)

    @cached_property
    def tiling(self) -> BoxTiling:
        return BoxTiling(self.partition)

    def locate(self, points: Floats) -> Located:
        return self.tiling.locate(points)

    def unknowns(self, mesh: Mesh) -> int:
        """Return the sum over the boxes of the nodes that each has on a `mesh`."""
        along_axes = []
        for lines, intervals in zip(mesh, self.partition.places.T, strict=True):
            along_axes.append(np.array([len(line) for line in lines])[intervals])
        return int(np.prod(along_axes, axis=0).sum())


def _refuse_plane_options(method: EllipticMethod) -> None:
    if method.control not in (None, "residual", "direct"):
        raise InputError("method.control", f'"{method.control}" serves only two dimensions; leave it out')
    for name in ("nodes_per_interface", "nodal_tolerance"):
        if getattr(method, name) is not None:
            raise InputError(f"method.{name}", "serves only two dimensions; remove it, and give a tolerance")
    if method.walks == "free":
        raise InputError("method.walks", '"free" serves only two dimensions; leave it out')


def _subdomain_planes(request: FieldRequest, features: SolidLayout, sizing: Sizing) -> list[Floats]:
    """Return the planes between the subdomains along each axis: those of the `features`, and even cuts between them."""
    grid = features.grid
    extent = np.ptp(grid.bounds, axis=0)
    asked = request.subdomain_counts(extent)
    widths = sizing.default_widths() if asked is None else extent / asked
    for axis in grid.periodic:
        widths[axis] = min(widths[axis], extent[axis] / _FEWEST_PERIODIC)
    if features.floats:
        longest = extent.argmax()
        widths[longest] = min(widths[longest], extent[longest] / _FEWEST_FLOATING)

    counts = [
        np.maximum(np.ceil(np.diff(planes) / width - _COUNT_ROUNDING), 1)
        for planes, width in zip(grid.lines, widths, strict=True)
    ]
    total = math.prod(along_axis.sum() for along_axis in counts)
    if total > MOST_SUBDOMAINS:
        limit = f"the limit is {MOST_SUBDOMAINS:,}"
        if asked is None:
            raise InputError("tolerance", f"would take {total:,.0f} subdomains, for the data's many waves; {limit}")
        raise InputError("domain.subdomains", f"makes {total:,.0f} subdomains; {limit}")
    return list(map(_cut_evenly, grid.lines, counts))


def _cut_evenly(planes: Sequence[float] | Floats, counts: Floats) -> Floats:
    """Return the `planes` along one axis, with the interval after each cut into so many equal parts."""
    intervals = zip(pairwise(planes), counts, strict=True)
    starts = [np.linspace(low, high, int(count), endpoint=False) for (low, high), count in intervals]
    return np.concatenate([*starts, planes[-1:]])


def _typical_value(layout: SolidLayout) -> float:
    """Return a median of the Dirichlet data; or if there are none, of the surroundings of Robin walls; or else 0."""
    dirichlet: list[float] = []
    surroundings = []
    for number, condition in enumerate(layout.equation.conditions):
        faces = layout.grid.faces(layout.walls == number)
        values = sampled(condition.value, faces, SAMPLES)
        if condition.coefficient is None:
            dirichlet += values.ravel().tolist()
            continue
        kappa = condition.coefficient.constant
        if len(faces) and condition.value.constant is not None and kappa is not None and kappa > 0:
            surroundings.append(condition.value.constant / kappa)
    candidates = sorted(dirichlet or surroundings or [0.0])
    return candidates[(len(candidates) - 1) // 2]
