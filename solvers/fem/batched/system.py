"""The finite element system of a random equation on one mesh. All that the inputs do not touch is made once."""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.fem.assembly import WallEdges, coefficient_matrices, element_matrices, pairing
from solvers.fem.batched.fronts import halve_elements
from solvers.fem.batched.solves import OwnFactors, SharedFactors, eliminate, substitute
from solvers.fem.batched.space import Draws, Formulas, Sites, Space
from solvers.fem.element import tabulate_modes
from solvers.fem.maps import invert_maps
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.problems.equation import Coefficients
from solvers.problems.random.equation import RandomEquation

KERNELS = (tabulate_modes, invert_maps, halve_elements, eliminate, substitute)
_NONE = Draws(1, {}, {})
_KEYS = (None, None, None, "equation.b", "equation.b", "equation.c")
_USE_LOGNORMAL = "A normal input takes any value; use a lognormal or a uniform one, or exp(...) of a field"


@dataclass(frozen=True)
class Solutions:
    """`values` (nodes, samples) are those of u less the offset. `residuals` (nodes, samples) are the fluxes out
    through the nodes at which u is given, and `wall_fluxes` (edges, samples) those through each Robin edge.
    `negative` counts the eigenvalues that c has passed in each sample."""

    values: Floats
    residuals: Floats
    wall_fluxes: Floats
    negative: Floats


class BatchedSystem:
    """u is `given` at those nodes. If it `floats`, one is held, and then the mean is taken out.

    `dirichlet` marks the walls of the `space` that hold u.
    """

    def __init__(self, random: RandomEquation, mesh: SubdomainMesh, floats: bool = False) -> None:
        self._random, self._floats, equation = random, floats, random.typical
        self.space = space = Space(equation, mesh)
        entries = equation.boundary.of_edges[space.wall_edges]
        self.dirichlet = held = equation.boundary.dirichlet[entries]

        on_walls, firsts = np.unique(space.same[space.wall_dofs[held]], return_index=True)
        self.given = space.same[space.dofs[mesh.heights.argmax(), :1]] if floats else on_walls
        nodes = space.wall_dofs[held].ravel()[firsts]
        sites = Sites(space, space.nodes[nodes], nodes[:, None], np.ones(1))
        self._wall_values = Formulas(sites, [random.wall_value], entries[held][firsts // 3])
        free = space.same == np.arange(len(space.nodes))
        free[self.given] = False
        self._rows = np.full(len(free), -1)  # in the unknowns, followed by the given values
        self._rows[np.append(np.flatnonzero(free), self.given)] = np.arange(free.sum() + len(self.given))
        self._rows = self._rows[space.same]
        dofs = np.where(free[space.same], self._rows, -1)[space.dofs]
        self._beside = np.flatnonzero((dofs < 0).any(axis=1))
        self._lifted = np.maximum(self._rows[space.dofs[self._beside]] - free.sum() + 1, 0)  # 0 where u is not given
        self._to_given = space.matrix(self._lifted.reshape(-1, 1), np.ones(1)).T[1 : len(self.given) + 1].tocsr()

        self._robin = (
            WallEdges(space.maps, space.element, space.walls[~held], entries[~held]) if (~held).any() else None
        )
        if robin := self._robin:
            sites = Sites(space, robin.points, space.dofs[robin.elements, None], robin.basis.transpose(0, 2, 1))
            self._robin_data = Formulas(sites, random.robin, robin.conditions)
            self._robin_tests = robin.basis * (robin.lengths * equation.weight(robin.points))[:, None]
            self._robin_pairs = (self._robin_tests[:, :, None] * robin.basis[:, None]).reshape(len(robin.basis), 36, -1)
            self._robin_turns = [np.flatnonzero(space.walls[~held, 1] == k) for k in range(3)]
        self._source = Formulas(space.interior, [random.source])
        self._tests = -space.element.jets[:, 2].T * space.volumes[:, None]
        points = space.located(
            equation.domain.off_boundary(equation.sources[:, :2]) if len(equation.sources) else np.empty((0, 2))
        )
        self._strengths = Formulas(points, [random.strength], np.arange(len(equation.sources)))
        self._split_operator()

        self._shared: SharedFactors | None = None
        if not self._parts and not random.is_random(random.robin[0]):
            self._matrices = self._fixed[..., None].copy()
            if robin:
                self._add_to_walls(
                    self._matrices, self._robin_pairs @ Formulas(sites, random.robin[:1], robin.conditions)(_NONE)[0]
                )
            self._shared = SharedFactors(dofs, self._matrices[..., 0])
        else:
            symmetric = all(each.constant == 0 for each in random.operator[3:5])
            self._own = OwnFactors(dofs, space.maps.corners.mean(axis=1), symmetric)

    def _split_operator(self) -> None:
        """Into the element matrices of the coefficients that are fixed, and those for a unit of each random one at each
        point. A scalar diffusion is one coefficient."""
        random, space, operator = self._random, self.space, self._random.operator
        scalar = operator[0].program == operator[2].program and operator[1].constant == 0
        groups = [[0, 2], [3], [4], [5]] if scalar else [[k] for k in range(6)]
        self._parts = [each for each in groups if random.is_random(operator[each[0]])]
        self._coefficients = Formulas(space.interior, [each for each in operator])
        weight = np.broadcast_to(space.equation.weight(space.interior.points), space.volumes.shape)
        jacobians = space.maps.jacobians(space.element.quadrature[0])

        def form(values: dict[int, Floats | float]) -> Floats:
            return pairing(Coefficients(*(values.get(k, 0) * weight for k in range(6))), jacobians, weight.shape[1])

        fixed = [k for k, each in enumerate(operator) if not random.is_random(each) and each.constant != 0]
        found = Formulas(space.interior, [operator[k] for k in fixed])(_NONE)
        for k, each in zip(fixed, found, strict=True):
            self._require_finite(each, _KEYS[k] or random.diffusion_key, space.interior)
        self._fixed = np.zeros((len(weight), 36))
        if fixed:
            values = {k: each[..., 0] for k, each in zip(fixed, found, strict=True)}
            self._fixed = element_matrices(form(dict(values)), space.element).reshape(-1, 36)
        self._has_fixed = bool(fixed)
        self._units = [coefficient_matrices(form(dict.fromkeys(each, 1.0)), space.element) for each in self._parts]

    def _require_finite(self, values: Floats, key: str, sites: Sites) -> Floats:
        if not np.isfinite(values).all():
            place = self.space.equation.frame.describe(sites.points[~np.isfinite(values).all(axis=-1)][0])
            reason = "Look for a division by zero, an overflow, or the root or logarithm of a negative number"
            raise InputError(key, f"is not finite at {place} in some samples. {reason}")
        return values

    def _add_to_walls(self, target: Floats, parts: Floats) -> None:
        assert self._robin
        for rows in self._robin_turns:  # an element may have more than one wall
            target[self._robin.elements[rows]] += parts[rows]

    def _operator(self, draws: Draws) -> Floats:
        """The element matrices, (elements, 36, samples)."""
        interior, key = self.space.interior, self._random.diffusion_key
        found = self._coefficients(draws)
        matrices = None if self._parts else np.zeros((*self._fixed.shape, draws.samples))
        for part, unit in zip(self._parts, self._units, strict=True):
            own = unit @ np.ascontiguousarray(self._require_finite(found[part[0]], _KEYS[part[0]] or key, interior))
            matrices = own if matrices is None else np.add(matrices, own, out=own)
        if self._parts and self._parts[0][0] < 3:
            least = found[0] if len(self._parts[0]) > 1 else np.minimum(found[0], found[0] * found[2] - found[1] ** 2)
            if least.min() <= 0:
                place = self.space.equation.frame.describe(interior.points[least.min(axis=-1) <= 0][0])
                raise InputError(key, f"is not positive at {place} in some samples. {_USE_LOGNORMAL}")
        assert matrices is not None
        return np.add(matrices, self._fixed[..., None], out=matrices) if self._has_fixed else matrices

    def _loads(self, draws: Draws) -> Floats:
        """(elements, 6, samples), of the sources."""
        if self._random.source.constant == 0:
            loads = np.zeros((*self.space.dofs.shape, draws.samples))
        else:
            source = self._require_finite(self._source(draws)[0], "equation.f", self.space.interior)
            loads = self._tests @ np.ascontiguousarray(source)
        if len((points := self._strengths.sites).points):
            strengths = self._require_finite(self._strengths(draws)[0], "source.strength", points)
            np.subtract.at(loads, points.elements, points.basis[..., None] * strengths[:, None])
        return loads

    def solve(self, draws: Draws) -> Solutions:
        """For a multiple of QUAD samples."""
        matrices, loads = self._matrices if self._shared else self._operator(draws), self._loads(draws)
        if self._robin:
            sites = self._robin_data.sites
            coefficient, value = (self._require_finite(each, "boundary", sites) for each in self._robin_data(draws))
            if coefficient.min() < 0:
                raise InputError("boundary", f"a robin coefficient is negative in some samples. {_USE_LOGNORMAL}")
            self._add_to_walls(loads, self._robin_tests @ np.ascontiguousarray(value))
            if not self._shared and self._random.robin[0].constant != 0:
                self._add_to_walls(matrices, self._robin_pairs @ np.ascontiguousarray(coefficient))

        given = np.zeros((1 + len(self.given), draws.samples))
        if not self._floats:
            given[1:] = self._require_finite(self._wall_values(draws)[0], "boundary", self._wall_values.sites)
        beside, own_loads = matrices[self._beside].reshape(-1, 6, 6, matrices.shape[-1]), loads[self._beside]
        loads[self._beside] -= _times(beside, given[self._lifted])
        if self._shared:
            unknowns, negative = self._shared.solve(loads), np.zeros(draws.samples)
        else:
            unknowns, negative = self._own.solve(matrices, loads)
        values = np.concatenate([unknowns, given[1:]])[self._rows]

        residuals = _times(beside, values[self.space.dofs[self._beside]]) - own_loads
        fluxes = np.empty((0, draws.samples))
        if self._robin:
            density = value - coefficient * sites.values(values)
            fluxes = np.einsum("eq,eqs->es", self._robin_tests.sum(axis=1), density)
        if self._floats:
            values -= np.tensordot(self.space.volumes, self.space.interior.values(values), 2) / self.space.volumes.sum()
        return Solutions(values, self._to_given @ residuals.reshape(-1, draws.samples), fluxes, negative)

    def imbalance(self, draws: Draws) -> Floats:
        """For a u that floats: what the held node gives off in each sample, as a share of all that flows in or out."""
        solved = self.solve(draws)
        turnover = np.abs(self._loads(draws)).sum(axis=(0, 1)) + np.abs(solved.wall_fluxes).sum(axis=0)
        return np.abs(solved.residuals[0]) / (turnover + np.finfo(float).tiny)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Each element's matrix times its vector. There is one matrix for each sample, or one for all."""
    return matrices[..., 0] @ vectors if matrices.shape[-1] == 1 else np.einsum("eijs,ejs->eis", matrices, vectors)
