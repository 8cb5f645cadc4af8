"""What the user asks of an elliptic solve, checked, and the set-up that follows from it."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.features.layers import Resolution
from solvers.fem.stretching import ALWAYS, DEGREE, STRONG
from solvers.geometry.meshing.arrangement import GUIDE
from solvers.geometry.meshing.mesher import Mesher
from solvers.geometry.partition import Partition, grid_for
from solvers.interfaces.sizing import Waves, default_grid, first_mesh
from solvers.problems.elliptic import Elliptic
from solvers.problems.equation import Equation
from solvers.problems.exclusions import Exclusions
from solvers.problems.fields import Data, Field
from solvers.problems.layout import Layout
from solvers.problems.survey import SurveyGrid, survey_boundary

MOST_SUBDOMAINS = 2**16
_SUBDOMAIN_BYTES = 2**18  # with the coarsest mesh
_MOST_NODES = 40
_PUBLISHED = ("pathwise", "none")
_CONTROL_ACCURACY = 1e-3  # of the tolerance, for their first mesh: the gradient of its solution is their control
# The jump in k that walks are tried on, if they were not asked for and if they were; and its whole range, if not.
LARGEST_JUMP, _LARGEST_CONTRAST = {False: 10, True: 100}, 1e4


@dataclass(frozen=True)
class EllipticMethod:
    """The keys of a case's [method] table. With no `control`, walks are used wherever they can serve."""

    control: str | None = None
    walks: str | None = None
    nodes_per_interface: int | None = None
    nodal_tolerance: float | None = None
    schedule: Sequence[float] | None = None
    approximation: Data | None = None

    def __post_init__(self) -> None:
        if self.control is not None:
            checks.choice("method.control", self.control, ("residual", "direct", "pathwise", "none"))
        if self.walks is not None:
            checks.choice("method.walks", self.walks, ("patch", "free"))
            if self.control == "direct":
                raise InputError("method.walks", 'plays no part with control = "direct", which has no walks; remove it')
        if self.nodes_per_interface is not None:
            checks.whole("method.nodes_per_interface", self.nodes_per_interface, 1, _MOST_NODES)
        for name in ("schedule", "approximation"):
            if getattr(self, name) is not None and self.control != "pathwise":
                raise InputError(f"method.{name}", 'needs control = "pathwise"')
        if self.schedule is not None:
            given = self.schedule if checks.is_list(self.schedule) else []
            schedule = [checks.positive("method.schedule", each) for each in given]
            if not schedule or any(finer >= coarser for coarser, finer in pairwise(schedule)):
                raise InputError("method.schedule", "list nodal tolerances from the largest down, such as [0.1, 0.01]")
            object.__setattr__(self, "schedule", schedule)


@dataclass(frozen=True)
class Setup:
    """The same on every rank. `probes` (n, 2) are in the user's coordinates.

    If `nodal`, the tolerance is on the error at each interface node, and not on that everywhere. The elements are
    of this `order`, and a subdomain's first mesh has `divisions` squares along its two sides. The `mesher` makes
    it, graded toward the `data_seeds` among others.
    """

    equation: Equation
    partition: Partition
    tolerance: float
    nodal: bool
    seed: int
    probes: Floats
    method: EllipticMethod
    approximation: Field | None
    order: int
    divisions: Integers
    survey: SurveyGrid
    layout: Layout
    mesher: Mesher
    data_seeds: Floats
    exclusions: Exclusions

    @classmethod
    def of(
        cls, problem: Elliptic, tolerance: Any, seed: Any, probes: Any, subdomains: Any, method: EllipticMethod
    ) -> "Setup":
        nodal = method.nodal_tolerance is not None or method.schedule is not None
        if method.nodal_tolerance is not None:
            tolerance = checks.positive("method.nodal_tolerance", method.nodal_tolerance)
        else:
            tolerance = method.schedule[-1] if method.schedule else checks.positive("tolerance", tolerance)
        equation = Equation(problem)
        published = method.control in _PUBLISHED
        survey_boundary(equation)
        waves = Waves.of(equation, tolerance * _CONTROL_ACCURACY**published)
        layout = Layout(equation, tolerance, waves.accuracy, [])
        layout.check()
        grid = default_grid(layout, waves, published) if subdomains is None else _grid(subdomains, equation)
        partition = Partition(equation.domain, grid, equation.periodic)
        if (nodal or published) and partition.sides.max() < 0:
            raise InputError("domain.subdomains", "leaves no interface for this method to work on; use two or more")
        given = method.approximation
        approximation = None if given is None else equation.field(given, "method.approximation")
        places = _probes(probes, equation)
        stated = tolerance, nodal, checks.seed(seed), places, method, approximation
        order, divisions = first_mesh(partition, waves)
        curves, seeds, data_seeds = layout.refined(
            Resolution((partition.cell_size / divisions).max(), order, waves.accuracy)
        )
        exclusions = Exclusions(equation, tolerance, equation.frame.local(places))
        curves = dataclasses.replace(curves, stretches=stretches(layout, exclusions, np.empty((0, 2))))
        mesher = Mesher(partition, divisions, curves, np.vstack([seeds, data_seeds]))
        survey = SurveyGrid.of(equation, partition, divisions, waves.wavenumber)
        setup = cls(equation, partition, *stated, order, divisions, survey, layout, mesher, data_seeds, exclusions)
        if published:
            setup._check_published()
        return setup

    def _check_published(self) -> None:
        equation, advice = self.equation, "for this problem leave it out"
        if equation.convex is None:
            raise InputError("method.control", f"serves boxes and discs with Dirichlet data; {advice}")
        unserved = {
            "c > 0": self.amplifies,
            "a k that jumps": self.layout.diffusion_jump,
            "point sources": len(equation.sources),
            "outputs": equation.outputs,
            "axisymmetric problems": equation.axisymmetric,
            "features too fine to follow": self.layout.unresolved,
        }
        for what in (what for what, present in unserved.items() if present):
            raise InputError("method.control", f'"{self.method.control}" does not serve {what}; {advice}')

    @cached_property
    def singular_points(self) -> tuple[Floats, Floats]:
        """Where u may be singular, (n, 2), and the power of the distance that its error goes as there."""
        points, powers = self.layout.singularities
        return np.vstack([self.exclusions.points, points]), np.append(self.exclusions.powers, powers)

    @cached_property
    def _narrow_places(self) -> Floats:
        """Points (n, 2) in the thin layers and the spots of the data."""
        edges = self.mesher.curves.edges
        return np.vstack([edges[edges.labels == GUIDE].middles(), self.data_seeds[:, :2]])

    @cached_property
    def amplifies(self) -> bool:
        """Whether c is positive anywhere."""
        return self.layout.amplifies(self._narrow_places)

    @cached_property
    def contrast(self) -> float:
        """The largest diffusion over the smallest."""
        return self.layout.contrast(self._narrow_places)

    @cached_property
    def against_walks(self) -> str | None:
        """Why walks cannot serve this problem, if that is known before they are tried."""
        if self.amplifies:
            return "c is positive, so the weights of the walks would grow without bound"
        if self.layout.floats:
            return "nothing absorbs the walks, as only fluxes are given"
        if self.equation.periodic:
            return "the walks do not cross periodic sides"
        if (jump := self.layout.diffusion_jump) and jump[0] > 1.001 * LARGEST_JUMP[self.walks_required]:
            return f"k jumps by a factor of {jump[0]:.3g}, and the walks' length and variance grow with that"
        if not self.walks_required and self.contrast > _LARGEST_CONTRAST:
            return f"the diffusion varies by a factor of {self.contrast:.1e}, and the walks' variance grows with that"
        return None

    @property
    def published(self) -> bool:
        return self.method.control in _PUBLISHED

    @property
    def walks(self) -> str:
        return self.method.walks or ("free" if self.published else "patch")

    @property
    def walks_required(self) -> bool:
        return self.method.control == "residual"

    @property
    def fixed_panel_nodes(self) -> int | None:
        """The nodes on each interface, its ends included, if the user has fixed them.

        For a nodal tolerance they only say where u is reported, as fixed panels would pass their error on to the nodes.
        """
        count = self.method.nodes_per_interface
        return count + 2 if count and (self.published or not self.nodal) else None


def check_memory(subdomains: int, ranks: int) -> None:
    """Only what cannot fit even with a node for each rank is refused."""
    needed, memory = _SUBDOMAIN_BYTES * subdomains / ranks, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > memory:
        reason = f"needs at least {needed / 2**30:.0f} GB on each rank, and a node has {memory / 2**30:.0f}"
        raise InputError("domain.subdomains", f"{reason}; use fewer, or more nodes")


def stretches(layout: Layout, exclusions: Exclusions, wanted: Floats) -> Floats:
    """Rows of x, y and the stretch: for the most singular points, and for those among the `wanted` (n, 2) that can have
    one. Each stands on every periodic side. The axis and the excluded discs have none."""
    equation, (points, powers) = layout.equation, layout.singularities
    asked = np.isin(points @ [1, 1j], wanted @ [1, 1j])
    chosen = (
        (powers < np.where(asked, STRONG, ALWAYS))
        & (exclusions.distance(points) > 1e-6)
        & (equation.weight(points) > 0)
    )
    rows = np.c_[points, DEGREE / powers][chosen]
    for axis in equation.periodic:
        period = equation.domain.bounds[1, axis] * np.eye(3)[axis]
        rows = np.vstack([rows, rows - period, rows + period])
    return rows


def _grid(subdomains: Any, equation: Equation) -> tuple[int, int]:
    key = "domain.subdomains"
    if not checks.is_list(subdomains):
        return grid_for(checks.whole(key, subdomains, 1, MOST_SUBDOMAINS), np.ptp(equation.domain.bounds, axis=0))
    if len(subdomains) != 2:
        raise InputError(key, f"give a count, or the numbers along x and y such as [4, 1]; got {subdomains!r}")
    columns, rows = (checks.whole(key, each, 1, MOST_SUBDOMAINS) for each in subdomains)
    if columns * rows > MOST_SUBDOMAINS:
        raise InputError(key, f"makes {columns * rows:,} subdomains; the limit is {MOST_SUBDOMAINS:,}")
    return columns, rows


def _probes(probes: Any, equation: Equation) -> Floats:
    points = checks.points("probes", probes, 2)
    outside = ~equation.frame.contains(equation.domain, points)
    if outside.any():
        number = int(outside.argmax())
        raise InputError(f"probes[{number}]", f"{points[number].tolist()} is outside the domain; move or remove it")
    return points
