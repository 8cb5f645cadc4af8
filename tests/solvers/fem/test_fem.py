import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad
from skfem.refdom import RefTri

import pdd
from solvers.fem import condensation
from solvers.fem.adaptivity.refinement import bisect, grade, quarter
from solvers.fem.assembly import assemble, element_matrices, weak_form
from solvers.fem.dissection import FrontalFactors, dissect
from solvers.fem.element import lagrange
from solvers.fem.functions import FEFunction
from solvers.fem.maps import ElementMaps
from solvers.fem.numbering import NodeNumbering
from solvers.fem.residuals import TriangleForm
from solvers.fem.substructure import Substructure
from solvers.geometry.meshing.arrangement import Arrangement
from solvers.geometry.meshing.mesher import Mesher
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.geometry.outlines import make_shape
from solvers.geometry.partition import Partition
from solvers.problems.form import Form
from solvers.problems.plane.equation import PlaneEquation
from tests.references.manufactured import Manufactured

SQUARE = pdd.Box((0, 0), (1, 1))
TENSOR = [["2 + sin(4*x)", "x*y/2"], ["x*y/2", "1 + x**2"]]


def mesh_of(domain, divisions):
    shape = make_shape(domain, ())
    return Mesher(Partition(shape, (1, 1)), np.array(divisions), Arrangement.of(shape)).mesh(0)


def into_four(mesh):
    """Each triangle into four similar ones, which bisection does not give."""
    (a, b, c), (ab, bc, ac) = mesh.triangles.T, len(mesh.vertices) + mesh.triangle_edges.T
    triangles = np.array([[a, ab, ac], [b, ab, bc], [c, ac, bc], [ab, bc, ac]]).transpose(0, 2, 1).reshape(-1, 3)
    finer = quarter(mesh, np.ones(len(mesh), dtype=bool))
    return finer.with_triangles(finer.vertices, triangles)


class OurBasis(skfem.ElementH1):
    nodal_dofs, facet_dofs, interior_dofs, maxdeg, refdom = 1, 3, 3, 4, RefTri
    dofnames, doflocs = ["u"] * 7, lagrange(4).nodes

    def lbasis(self, X, i):
        points = X.reshape(2, -1).T
        return lagrange(4).values(points)[i].reshape(X.shape[1:]), lagrange(4).gradients(points)[:, i].reshape(X.shape)


@pytest.mark.parametrize("varying", [1, 0])
def test_element_matrices_are_those_of_scikit_fem(varying):
    def coefficients(x, y):
        return 1 + x * y, y, x

    keys = {"k": "1 + x*y", "b": ("y", 2), "c": "-x"} if varying else {"k": 1.25, "b": (0.5, 2), "c": -0.5}
    equation, element = PlaneEquation(Form(pdd.Elliptic(SQUARE, **keys, boundary=pdd.Dirichlet(0)))), lagrange(4)
    mesh = mesh_of(SQUARE, [2, 3])

    @skfem.BilinearForm
    def form(u, v, w):
        k, b, c = coefficients(*(w.x if varying else (0.5, 0.5)))
        return (k * dot(grad(u), grad(v)) - (b * grad(u)[0] + 2 * grad(u)[1] - c * u) * v) / 1.25

    basis = skfem.Basis(skfem.MeshTri(mesh.vertices.T.copy(), mesh.triangles.T.copy()), OurBasis(), intorder=10)
    ours, dofs = np.zeros((basis.N, basis.N)), basis.element_dofs.T
    matrices = element_matrices(weak_form(equation, ElementMaps.of(mesh, element), element.quadrature[0]), element)
    np.add.at(ours, (dofs[:, :, None], dofs[:, None, :]), matrices)
    np.testing.assert_allclose(ours, form.assemble(basis).toarray(), atol=1e-12)


@pytest.mark.parametrize(("order", "cells"), [(4, 4), (6, 4), (8, 4), (12, 2)])
@pytest.mark.parametrize(("domain", "key"), [(SQUARE, "a"), (pdd.Ball((0.5, 0.5), 0.5), "k")])
def test_error_falls_at_the_order_of_the_element(domain, key, order, cells):
    wave = "sin(7*x + 1)*cos(5*y)" if order < 12 else "sin(11*x + 1)*cos(8*y)"
    known = Manufactured(domain, wave, {key: TENSOR, "b": ["3*y", -2], "c": "-1 - x"})
    equation, element, errors = PlaneEquation(Form(known.problem)), lagrange(order), []
    mesh = mesh_of(domain, [cells, cells])
    for _ in range(2):
        maps = ElementMaps.of(mesh, element)
        form = TriangleForm(equation, NodeNumbering(equation.boundary, mesh, maps, element))
        solver = Substructure(form)
        solution = solver.solve(solver.reduce(form.load, form.given_values), np.empty(0))
        points, values = FEFunction(maps, solution).sample(element.quadrature[0])
        squares = (values + equation.offset - known.exact(*points.transpose(2, 0, 1))) ** 2
        errors.append(np.sqrt(np.mean(squares @ element.quadrature[1])))
        mesh = into_four(mesh)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.5 if order < 12 else 1)


def test_points_are_found_in_curved_elements_and_on_the_boundary():
    disc, element = pdd.Ball((0.5, 0.5), 0.5), lagrange(8)
    maps = ElementMaps.of(mesh_of(disc, [2, 2]), element)
    edge = make_shape(disc, ()).sample(200)[1]
    points = np.concatenate([edge, 0.5 + (edge - 0.5) * np.random.default_rng(0).uniform(0.9, 1, (len(edge), 1))])
    found = FEFunction(maps, maps.points(element.nodes) @ [1, 2])(points)
    np.testing.assert_allclose(found, points @ [1, 2], atol=1e-12)


def test_points_are_found_in_a_crescent():
    """A triangle whose third corner lies almost on the chord of its arc. Stored results can hold such."""
    disc, element, ends = pdd.Ball((0, 0), 1), lagrange(8), np.array([[1, 0], [np.cos(0.39), np.sin(0.39)]])
    vertices = np.vstack([ends, 0.9995 * np.array([0.97, 0.03]) @ ends, [0, 0]])
    curves = Arrangement.of(make_shape(disc, ()))
    mesh = SubdomainMesh(
        curves, disc.bounds, vertices, np.array([[0, 1, 2]]), np.array([[0, 1]]), np.array([[0, 0.39]])
    )
    maps = ElementMaps.of(mesh, element)
    points = maps.points(element.quadrature[0])[0]
    np.testing.assert_allclose(
        FEFunction(maps, maps.points(element.nodes) @ [1, 2])(points), points @ [1, 2], atol=1e-9
    )


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_nested_dissection_gives_the_schur_complement_and_the_solution(dimension):
    rng, size = np.random.default_rng(dimension), 300
    places, centres = rng.random((size, dimension)), rng.random((150, dimension))
    blocks = [np.argsort(np.linalg.norm(places - each, axis=1))[: rng.integers(5, 25)] for each in centres]
    blocks += [np.array([k, -1]) for k in range(size)]
    centres, matrices = (
        np.vstack([centres, places]),
        [rng.random((len(k),) * 2) + len(k) * np.eye(len(k)) for k in blocks],
    )
    whole, kept, load = np.zeros((size + 1, size + 1)), rng.random(size) < 0.1, rng.random(size)
    for block, matrix in zip(blocks, matrices, strict=True):
        whole[np.ix_(block, block)] += matrix
    inverse, factors = np.linalg.inv(whole[:-1, :-1]), FrontalFactors(dissect(blocks, centres, kept), matrices)
    np.testing.assert_allclose(factors.schur, np.linalg.inv(inverse[np.ix_(kept, kept)]), atol=1e-10)
    factors.forward(values := load.copy())
    values[kept] = np.linalg.solve(factors.schur, values[kept])
    factors.backward(values)
    np.testing.assert_allclose(values, inverse @ load, atol=1e-12)


def test_a_refined_mesh_computes_only_its_new_elements_and_gets_the_same_bits(monkeypatch):
    disc, element, counts = pdd.Ball((0.5, 0.5), 0.5), lagrange(8), []
    equation = PlaneEquation(Form(pdd.Elliptic(disc, k=TENSOR, boundary=pdd.Dirichlet(0))))
    coarse = mesh_of(disc, [4, 4])
    earlier = condensation.CondensedElements(equation, ElementMaps.of(coarse, element), element, None)
    maps = ElementMaps.of(quarter(coarse, np.arange(len(coarse)) == 3), element)
    afresh = condensation.CondensedElements(equation, maps, element, None)
    monkeypatch.setattr(condensation, "assemble", lambda *given: counts.append(len(given[1])) or assemble(*given))
    np.testing.assert_array_equal(condensation.CondensedElements(equation, maps, element, earlier).schur, afresh.schur)
    assert 4 <= sum(counts) < len(maps) / 2


def test_elements_share_factors_only_where_their_matrices_are_the_same():
    element = lagrange(4)
    maps = ElementMaps.of(mesh_of(SQUARE, [4, 4]), element)

    def condensed(earlier=None, **terms):
        equation = PlaneEquation(Form(pdd.Elliptic(SQUARE, **terms, boundary=pdd.Dirichlet(0))))
        return condensation.CondensedElements(equation, maps, element, earlier)

    uniform = condensed(c=-1)
    assert len(uniform.schur) < len(maps) / 2
    assert len(condensed(c="-1 - x").schur) == len(maps)
    np.testing.assert_array_equal(condensed(uniform, c=-100).schur, condensed(c=-100).schur)


def test_bisection_leaves_no_hanging_vertex_and_keeps_the_triangles_in_shape():
    mesh, rng = (
        grade(mesh_of(SQUARE, [3, 2]), np.array([[0.3, 0.7]]), np.array([1e-6]), 10**6),
        np.random.default_rng(0),
    )
    assert mesh.diameters.min() < 1e-6 and len(mesh) < 500
    for _ in range(8):
        mesh = bisect(mesh, rng.choice(len(mesh.edges), 30))
    areas = np.abs(np.linalg.det(mesh.corners[:, 1:] - mesh.corners[:, :1])) / 2
    assert (areas.sum(), mesh.edge_lengths[mesh.edge_sides >= 0].sum()) == pytest.approx((1, 4))
    assert (areas / mesh.diameters**2).min() > 0.1
