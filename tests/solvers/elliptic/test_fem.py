import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import pdd
from benchmarks.problems import Manufactured
from solvers.elliptic.fem import DirichletSolver, element_matrices, weak_form
from solvers.fem.element import lagrange
from solvers.fem.functions import Elements, FEFunction
from solvers.geometry.meshes import SubdomainMesh
from solvers.problems.equation import Equation

TENSOR = [["2 + sin(4*x)", "x*y/2"], ["x*y/2", "1 + x**2"]]


def test_element_matrices_are_those_of_scikit_fem():
    problem = pdd.Elliptic(pdd.Box((0, 0), (1, 1)), k="1 + x*y", b=("y", 2), c="-x", boundary=pdd.Dirichlet(0))
    equation, element = Equation(problem), lagrange(4)
    mesh = SubdomainMesh.coarse(equation.domain, equation.domain.bounds, np.array([2, 3]))

    @skfem.BilinearForm
    def form(u, v, w):
        x, y = w.x
        return ((1 + x * y) * dot(grad(u), grad(v)) - (y * grad(u)[0] + 2 * grad(u)[1] - x * u) * v) / 1.25

    basis = skfem.Basis(mesh.mesh, element, intorder=10)
    ours, dofs = np.zeros((basis.N, basis.N)), basis.element_dofs.T
    matrices = element_matrices(weak_form(equation, Elements.of(mesh), element)[0], element)
    np.add.at(ours, (dofs[:, :, None], dofs[:, None, :]), matrices)
    np.testing.assert_allclose(ours, form.assemble(basis).toarray(), atol=1e-12)


@pytest.mark.parametrize("order", [4, 6, 8])
@pytest.mark.parametrize(("domain", "key"), [(pdd.Box((0, 0), (1, 1)), "a"), (pdd.Ball((0.5, 0.5), 0.5), "k")])
def test_error_falls_at_the_order_of_the_element(domain, key, order):
    known = Manufactured(domain, "sin(7*x + 1)*cos(5*y)", {key: TENSOR, "b": ["3*y", -2], "c": "-1 - x"})
    equation, element, errors = Equation(known.problem), lagrange(order), []
    mesh = SubdomainMesh.coarse(domain, domain.bounds, np.array([4, 4]))
    for _ in range(2):
        elements = Elements.of(mesh)
        solver = DirichletSolver(equation, mesh, elements, element)
        values = solver.solve(equation.boundary_values(solver.points)) + equation.offset
        x, y = elements.points(element.quadrature[0]).transpose(2, 0, 1)
        errors.append(np.sqrt(np.mean((values @ element.jets[2] - known.exact(x, y)) ** 2)))
        mesh = mesh.refined(np.ones(len(elements), dtype=bool))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.5)


def test_points_are_found_in_curved_elements_and_on_the_boundary():
    disc = pdd.Ball((0.5, 0.5), 0.5)
    elements = Elements.of(SubdomainMesh.coarse(disc, disc.bounds, np.array([2, 2])))
    nodes = elements.points(lagrange(8).doflocs)
    edge = np.concatenate(disc.curves(200))
    points = np.concatenate([edge, 0.5 + (edge - 0.5) * np.random.default_rng(0).uniform(0.9, 1, (800, 1))])
    np.testing.assert_allclose(FEFunction(elements, nodes @ [1, 2])(points), points @ [1, 2], atol=1e-12)
