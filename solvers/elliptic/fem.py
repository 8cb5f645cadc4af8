"""One Dirichlet problem on one mesh: assembled and factored once, then solved for any boundary values."""

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from skfem.assembly import Dofs
from skfem.refdom import RefTri

from solvers.arrays import Floats, Integers
from solvers.factors import factor
from solvers.fem.element import LagrangeTriangle
from solvers.fem.functions import Elements
from solvers.geometry.meshes import ON_BOUNDARY, SubdomainMesh
from solvers.problems.equation import Equation

_CHUNK = 64  # elements assembled at a time, so that the work arrays stay in cache


def weak_form(equation: Equation, elements: Elements, element: LagrangeTriangle) -> tuple[Floats, Floats]:
    """The integrands of  (a grad u, grad v) - (b . grad u, v) - (c u, v) = -(f, v)  on the reference element.

    The first result, (elements, 3, 3, points), pairs the jet (d/dx, d/dy, value) of v with that of u. The second,
    (elements, points), multiplies v. Quadrature weights are included.
    """
    reference, weights = element.quadrature
    data = equation.coefficients(elements.points(reference), weak=True)
    (xs, ys), (xt, yt) = elements.jacobians(reference).transpose(2, 3, 0, 1)
    determinant = xs * yt - ys * xt
    measure = np.abs(determinant) * weights
    gradients = [(yt / determinant, -xt / determinant), (-ys / determinant, xs / determinant)]  # of s and of t
    form = np.zeros((len(elements), 3, 3, len(weights)))
    for k, (ux, uy) in enumerate(gradients):
        for row, (vx, vy) in enumerate(gradients):
            form[:, row, k] = (data.a11 * ux * vx + data.a12 * (ux * vy + uy * vx) + data.a22 * uy * vy) * measure
        form[:, 2, k] = -(data.b1 * ux + data.b2 * uy) * measure
    form[:, 2, 2] = -data.c * measure
    return form, -data.f * measure


def element_matrices(form: Floats, element: LagrangeTriangle) -> Floats:
    """(elements, test, trial). scikit-fem's assembler loops over pairs of basis functions: 2,025 at order 8."""
    trial = element.jets.transpose(2, 0, 1)
    weighted = (form.transpose(0, 3, 1, 2) @ trial).reshape(len(form), -1, trial.shape[2])
    return trial.reshape(-1, trial.shape[2]).T @ weighted


def _add_robin(
    condensed: Floats,
    equation: Equation,
    mesh: SubdomainMesh,
    elements: Elements,
    element: LagrangeTriangle,
    facets: Integers,
    conditions: Integers,
) -> None:
    """<kappa u, v> - <value, v> on these facets. Inner nodes vanish there, so it can follow their elimination."""
    t, weights = legendre.leggauss(element.maxdeg + 2)
    owners = mesh.mesh.f2t[0, facets]
    for local, (start, end) in enumerate(RefTri.p.T[RefTri.facets]):
        chosen = mesh.mesh.t2f[local, owners] == facets
        reference = start + (1 + t[:, None]) / 2 * (end - start)
        lengths = np.linalg.norm((end - start) @ elements.jacobians(reference)[owners[chosen]], axis=-1) * weights / 2
        coefficient, value = equation.robin(elements.points(reference)[owners[chosen]], conditions[chosen, None])
        basis = element.values(reference)[: element.outer]
        condensed[owners[chosen], :, :-1] += (basis * (coefficient * lengths)[:, None]) @ basis.T
        condensed[owners[chosen], :, -1] -= (value * lengths) @ basis.T


class DirichletSolver:
    """The nodes inside each element are eliminated first, so the sparse factorisation holds the edges' alone.

    `points` (n, 2) are the nodes with given values. `sides` says which side of the cell each is on, or ON_BOUNDARY,
    and then `conditions` says which condition gives it.
    """

    def __init__(self, equation: Equation, mesh: SubdomainMesh, elements: Elements, element: LagrangeTriangle) -> None:
        dofs, outer = Dofs(mesh.mesh, element), element.outer
        self._dofs = dofs.element_dofs[:outer].T
        size = self._dofs.max() + 1
        form, source = weak_form(equation, elements, element)
        loads = source @ element.jets[2].T
        facets = np.flatnonzero(mesh.facet_sides == ON_BOUNDARY)
        conditions = equation.boundary.numbers_between(*mesh.mesh.p.T[mesh.mesh.facets[:, facets]])
        given = equation.boundary.dirichlet[conditions]
        # Inner values are `_inner` @ (outer values, 1).
        self._inner = np.empty((len(elements), element.interior_dofs, outer + 1))
        condensed = np.empty((len(elements), outer, outer + 1))
        for start in range(0, len(elements), _CHUNK):
            part = slice(start, start + _CHUNK)
            matrices = element_matrices(form[part], element)
            coupled = np.concatenate([matrices[:, :, :outer], -loads[part, :, None]], axis=2)
            self._inner[part] = -np.linalg.solve(matrices[:, outer:, outer:], coupled[:, outer:])
            condensed[part] = coupled[:, :outer] + matrices[:, :outer, outer:] @ self._inner[part]

        if not given.all():
            _add_robin(condensed, equation, mesh, elements, element, facets[~given], conditions[~given])

        sides, numbers = np.full(size, -1), np.zeros(size, dtype=int)
        on_facets = np.concatenate([dofs.nodal_dofs[0, mesh.mesh.facets], dofs.facet_dofs])
        for side in range(ON_BOUNDARY):
            sides[on_facets[:, mesh.facet_sides == side]] = side
        # A Dirichlet boundary comes last, and so takes the ends of the interfaces.
        sides[on_facets[:, facets[given]]], numbers[on_facets[:, facets[given]]] = ON_BOUNDARY, conditions[given]
        self._free, self._fixed = np.flatnonzero(sides < 0), np.flatnonzero(sides >= 0)
        points = np.empty((size, 2))
        points[self._dofs] = elements.points(element.doflocs[:outer])
        self.points, self.sides, self.conditions = points[self._fixed], sides[self._fixed], numbers[self._fixed]

        order = np.argsort(np.concatenate([self._free, self._fixed])).astype(np.int32)[self._dofs]
        rows, columns = np.repeat(order, outer, axis=1).ravel(), np.tile(order, outer).ravel()
        free = len(self._free)
        matrix = sparse.csc_array((condensed[..., :outer].ravel(), (rows, columns)), shape=(size, size))[:free]
        self._coupling = matrix[:, free:].tocsr()
        self._load = -np.bincount(order.ravel(), condensed[..., outer].ravel(), size)[:free]
        self._factors = factor(matrix[:, :free])
        self.unknowns = int(dofs.N)

    def solve(self, boundary_values: Floats) -> Floats:
        """Values at the nodes of each element, (elements, nodes), from those at `points`."""
        values = np.empty(len(self._free) + len(self._fixed))
        values[self._fixed] = boundary_values
        values[self._free] = self._factors.solve(self._load - self._coupling @ boundary_values)
        outer = values[self._dofs]
        inner = (self._inner[..., :-1] @ outer[..., None])[..., 0] + self._inner[..., -1]
        return np.concatenate([outer, inner], axis=1)
