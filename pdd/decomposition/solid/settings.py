"""The set-up of a solve in three dimensions, which is the same on every rank."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pdd.decomposition.settings import LARGEST_JUMP, EllipticMethod
from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.fem.hexahedra.sizing import Scales, Sizing
from solvers.geometry.cells import USE_POINTS
from solvers.problems.elliptic import Elliptic
from solvers.problems.outputs import SOLID_SOLUTION, Functional, read_outputs
from solvers.problems.solid.contacts import least_power
from solvers.problems.solid.equation import SolidEquation, sampled
from solvers.problems.solid.exclusions import SolidExclusions
from solvers.problems.solid.features import TooFine
from solvers.problems.solid.layout import MOST_CELLS, SAMPLES, SolidLayout, feature_planes

_MOST_UNEVEN = 10  # the ratio of the widths of neighbouring subdomains, up to which walks are tried by default
_LEAST_SEEN_POWER = 0.3  # of the distance from a singular edge: with a lower one, two orders differ ever less


class SolidSetup:
    """The workers solve for u - `offset`. The `partition` is the layout's grid, and `mesh` the first one on it.

    Estimates of the error at singular edges are multiplied by the `caution`.
    """

    walks, nodal = "patch", False

    def __init__(
        self, problem: Elliptic, tolerance: Any, seed: Any, probes: Any, subdomains: Any, method: EllipticMethod
    ) -> None:
        _check_method(method)
        self.tolerance, self.seed, self.method = checks.positive("tolerance", tolerance), checks.seed(seed), method
        self.equation = equation = SolidEquation(problem)
        self.probes, outputs = checks.points("probes", probes, 3), problem.outputs
        features = SolidLayout(equation, feature_planes(equation, []))
        if weights := [field for each in self._outputs(outputs, features) for field in each.weights]:
            features = SolidLayout(equation, feature_planes(equation, weights))
        features.check()
        for number in np.flatnonzero(features.grid.locate(self.probes) < 0):
            raise InputError(
                f"probes[{number}]", f"{self.probes[number].tolist()} is outside the domain; move or remove it"
            )
        self.exclusions, sizing = (
            SolidExclusions(features, self.tolerance, self.probes),
            Sizing(features, self.tolerance),
        )
        extent = np.ptp(equation.box.bounds, axis=0)
        widths = sizing.default_widths() if subdomains is None else extent / _counts(subdomains, extent)
        widths[equation.periodic] = np.minimum(widths, extent / 3)[equation.periodic]  # a box has two neighbours
        widths[extent.argmax()] = min(widths[extent.argmax()], extent.max() / (1 + features.floats))  # for the anchor
        self.layout = SolidLayout(equation, _planes(features.grid.lines, widths, subdomains is None))
        self.partition, self.outputs = self.layout.grid, self._outputs(outputs, self.layout)
        self.caution = max(_LEAST_SEEN_POWER / least_power(features, sizing.scales.diffusion.mean(axis=1)), 1)
        self.offset = _typical_value(features)
        try:
            self.mesh = sizing.first_mesh(self.partition.lines, weights, self.exclusions.radius)
        except TooFine as found:
            where = self.partition.describe(found.args[0])
            raise InputError(
                "equation",
                f"has a curved or slanted layer near {where} that is too thin for boxes to follow; "
                f"widen it. Or {USE_POINTS}",
            ) from None

    def _outputs(self, given: Any, layout: SolidLayout) -> list[Functional]:
        return read_outputs(given, self.equation.box, layout, self.equation.names, SOLID_SOLUTION)

    @property
    def walks_required(self) -> bool:
        return self.method.control == "residual"

    @cached_property
    def against_walks(self) -> str | None:
        """Why walks cannot serve this problem, if that is known before they are tried."""
        grid, scales = self.partition, Scales.of(self.layout)
        numbers, axes, _ = np.nonzero(grid.neighbours >= 0)

        def step(values: Floats) -> float:
            return float((values[numbers, axes] / values[grid.neighbours[grid.neighbours >= 0], axes]).max(initial=1))

        if scales.c.max() > 0:
            return "c is positive, so the weights of the walks would grow without bound"
        if self.layout.floats:
            return "nothing absorbs the walks, as only fluxes are given"
        if grid.periodic:
            return "the walks do not cross periodic sides"
        if (jump := step(scales.diffusion)) > 1.001 * LARGEST_JUMP[self.walks_required]:
            return (
                f"k changes by a factor of {jump:.3g} between two subdomains, and the walks' variance grows with that"
            )
        if not self.walks_required and (ratio := step(np.ptp(grid.cells, axis=1))) > _MOST_UNEVEN:
            return f"a subdomain is {ratio:.3g} times as thick as the next, and the walks' variance grows with that"
        return None


def _check_method(method: EllipticMethod) -> None:
    if method.control in ("pathwise", "none"):
        raise InputError("method.control", f'"{method.control}" serves only two dimensions; leave it out')
    for name in ("nodes_per_interface", "nodal_tolerance"):
        if getattr(method, name) is not None:
            raise InputError(f"method.{name}", "serves only two dimensions; remove it, and give a tolerance")
    if method.walks == "free":
        raise InputError("method.walks", '"free" serves only two dimensions; leave it out')


def _counts(subdomains: Any, extent: Floats) -> Floats:
    """Along each axis. For a number, those of the grid whose cells are nearest to cubes."""
    key = "domain.subdomains"
    if checks.is_list(subdomains):
        if len(subdomains) != 3:
            raise InputError(
                key, f"give a count, or the numbers along x, y and z such as [4, 2, 1]; got {subdomains!r}"
            )
        return np.array([checks.whole(key, each, 1, MOST_CELLS) for each in subdomains])
    count = checks.whole(key, subdomains, 1, MOST_CELLS)
    divisors = [each for each in range(1, count + 1) if count % each == 0]
    grids = np.array([(count // (y * z), y, z) for z in divisors for y in divisors if count % (y * z) == 0])
    return grids[np.log(extent / grids).var(axis=1).round(9).argmin()]


def _planes(features: Sequence[Floats], widths: Floats, by_default: bool) -> list[Floats]:
    """With each interval between the feature planes cut evenly, into parts of at most these widths."""
    counts = [
        np.maximum(np.ceil(np.diff(each) / width - 1e-6), 1) for each, width in zip(features, widths, strict=True)
    ]
    if (count := math.prod(each.sum() for each in counts)) > MOST_CELLS:
        if by_default:
            raise InputError(
                "tolerance",
                f"would take {count:,.0f} subdomains, for the data's many waves; the limit is {MOST_CELLS:,}",
            )
        raise InputError("domain.subdomains", f"makes {count:,.0f} subdomains; the limit is {MOST_CELLS:,}")
    return [
        np.concatenate(
            [
                *(
                    np.linspace(*ends, int(count), endpoint=False)
                    for ends, count in zip(pairwise(cuts), own, strict=True)
                ),
                cuts[-1:],
            ]
        )
        for cuts, own in zip(features, counts, strict=True)
    ]


def _typical_value(layout: SolidLayout) -> float:
    """That of the Dirichlet data, or else of the surroundings. A large constant in u would swamp the arithmetic."""
    given, ambient = [np.empty(0)], [np.empty(0)]
    for number, entry in enumerate(layout.equation.conditions):
        values = sampled(entry.value, faces := layout.grid.faces(layout.walls == number), SAMPLES)
        if entry.coefficient is None:
            given.append(values.ravel())
        elif (entry.coefficient.constant or 0) > 0 and len(faces) and entry.value.constant is not None:
            ambient.append(np.array([entry.value.constant / (entry.coefficient.constant or 1)]))
    found = np.concatenate(given) if sum(map(len, given)) else np.concatenate(ambient)
    return float(np.sort(found)[(len(found) - 1) // 2]) if len(found) else 0.0
