"""Many samples on one mesh, against scipy's and scikit-fem's solves of one sample at a time."""

import numpy as np
import pytest
import skfem
from scipy.spatial import KDTree
from skfem.helpers import dot, grad

import pdd
from pdd import Box, Dirichlet, Elliptic, Neumann, Output, Robin, Source, Uniform
from solvers.fem.batched.readings import FieldSums, Readings
from solvers.fem.batched.solves import OwnFactors, SharedFactors
from solvers.fem.batched.space import Draws
from solvers.fem.batched.system import BatchedSystem
from solvers.kernels.lanes import QUAD
from solvers.models.random_elliptic.meshes import Meshes
from solvers.problems.random.equation import RandomEquation

PLATE = Box((1, 0), (3, 1))
VALUES = np.linspace(1, 2, 2 * QUAD)  # of the parameter p, one for each sample


def random_elements(symmetric, shift=0.0):
    """Return the dofs, centres, matrices and loads of triangles on a jittered grid. Some nodes are given."""
    rng = np.random.default_rng(0)
    mesh = skfem.MeshTri().refined(3)
    free = rng.random(mesh.nvertices) > 0.15
    dofs = np.where(free, np.cumsum(free) - 1, -1)[mesh.t.T]
    centres = mesh.p[:, mesh.t].mean(axis=1).T + rng.normal(0, 0.01, (len(dofs), 2))
    roots = rng.normal(size=(len(dofs), 3, 3, len(VALUES)))
    matrices = np.einsum("eiks,ejks->eijs", roots, roots) + (1 - shift) * np.eye(3)[..., None]
    if not symmetric:
        matrices += roots - roots.transpose(0, 2, 1, 3)
    return dofs, centres, matrices.reshape(len(dofs), 9, -1).copy(), rng.normal(size=(len(dofs), 3, len(VALUES)))


def dense_system(dofs, matrices, loads):
    """Assemble one sample. The given nodes, which have the number -1, go to a last row and column that are dropped."""
    size = dofs.max() + 2
    matrix, load = np.zeros((size, size)), np.zeros(size)
    np.add.at(matrix, (dofs[:, :, None], dofs[:, None]), matrices.reshape(-1, 3, 3))
    np.add.at(load, dofs, loads)
    return matrix[:-1, :-1], load[:-1]


@pytest.mark.parametrize("symmetric", [True, False])
def test_each_sample_is_solved_with_its_own_matrix(symmetric):
    dofs, centres, matrices, loads = random_elements(symmetric)
    factors = OwnFactors(dofs, centres, symmetric)
    values, negative = factors.solve(matrices, loads)
    for sample in range(len(VALUES)):
        expected = np.linalg.solve(*dense_system(dofs, matrices[..., sample], loads[..., sample]))
        np.testing.assert_allclose(values[:, sample], expected, atol=1e-13)
    assert not negative.any()
    assert np.array_equal(factors.solve(matrices, loads)[0], values)


def test_the_negative_pivots_count_the_negative_eigenvalues():
    dofs, centres, matrices, loads = random_elements(symmetric=True, shift=3.0)
    negative = OwnFactors(dofs, centres, True).solve(matrices, loads)[1]
    systems = [dense_system(dofs, matrices[..., k], loads[..., k]) for k in range(len(VALUES))]
    assert negative.tolist() == [(np.linalg.eigvalsh(matrix) < 0).sum() for matrix, _ in systems]
    assert negative.min() > 0


def test_all_samples_are_solved_with_a_shared_matrix():
    dofs, _, matrices, loads = random_elements(symmetric=False)
    values = SharedFactors(dofs, matrices[..., 0]).solve(loads)
    for sample in range(len(VALUES)):
        expected = np.linalg.solve(*dense_system(dofs, matrices[..., 0], loads[..., sample]))
        np.testing.assert_allclose(values[:, sample], expected, atol=1e-13)


def system_of(problem):
    random = RandomEquation(pdd.RandomElliptic(problem, {"p": Uniform(1, 2)}))
    meshes = Meshes(random, np.empty((0, 2)))
    return random, meshes[0], BatchedSystem(random, meshes[0], meshes.floats)


def draws_of(values):
    return Draws(len(values), {"p": values}, {})


def plate(k, b, c, kappa):
    """Return a problem whose data are so low in degree that both assemblers integrate them exactly."""
    return Elliptic(
        PLATE,
        k=k,
        b=b,
        c=c,
        f="p*x - y",
        sources=[Source((1.7, 0.4), "2*p")],
        boundary=[
            Dirichlet("5 + p*y^2", "x < 1 + 1e-9", name="inlet"),
            Robin(kappa, "p + y", "x > 3 - 1e-9", name="outlet"),
            Neumann("p*x"),
        ],
        outputs=[Output("in", flux="inlet"), Output("out", flux="outlet"), Output("mixed", integral="p*u*ux + uy")],
    )


# Each has the coefficients as the user writes them, and as functions of x, y and p for scikit-fem.
OPERATORS = {
    "a random scalar k": (("p + x", [0, 0], -1, 2), lambda x, y, p: ([[p + x, 0], [0, p + x]], [0, 0], -1, 2)),
    "every coefficient random": (
        ([["2*p", "p*y/4"], ["p*y/4", "1 + x"]], ["p", "-p*x"], "-p", "p^2"),
        lambda x, y, p: ([[2 * p, p * y / 4], [p * y / 4, 1 + x]], [p, -p * x], -p, p**2),
    ),
    "only kappa random": ((1, [0, 0], 0, "p"), lambda x, y, p: ([[1, 0], [0, 1]], [0, 0], 0, p)),
    "shared factors": (("1 + y", [1, 2], -1, 3), lambda x, y, p: ([[1 + y, 0], [0, 1 + y]], [1, 2], -1, 3)),
}


def by_scikit_fem(mesh, coefficients, p):
    """Return the places of the nodes, u there, and the readings: u at (2.2, 0.3), and the outputs of `plate`."""
    basis = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=6)
    outlet = basis.boundary(lambda x: x[0] > 3 - 1e-9, intorder=6)
    sides = basis.boundary(lambda x: np.abs(x[1] - 0.5) > 0.5 - 1e-9, intorder=6)
    kappa = coefficients(0, 0, p)[3]

    @skfem.BilinearForm
    def operator(u, v, w):
        k, b, c, _ = coefficients(*w.x, p)
        flux = np.array([row[0] * grad(u)[0] + row[1] * grad(u)[1] for row in k])
        return dot(flux, grad(v)) - (b[0] * grad(u)[0] + b[1] * grad(u)[1] + c * u) * v

    matrix = operator.assemble(basis) + skfem.BilinearForm(lambda u, v, w: kappa * u * v).assemble(outlet)
    load = skfem.LinearForm(lambda v, w: -(p * w.x[0] - w.x[1]) * v).assemble(basis)
    load += skfem.LinearForm(lambda v, w: (p + w.x[1]) * v).assemble(outlet)
    load += skfem.LinearForm(lambda v, w: p * w.x[0] * v).assemble(sides)
    load -= 2 * p * basis.point_source(np.array([1.7, 0.4]))
    inlet = np.flatnonzero(basis.doflocs[0] < 1 + 1e-9)
    u = skfem.solve(*skfem.condense(matrix, load, x=5 + p * basis.doflocs[1] ** 2, D=inlet))
    readings = [
        (basis.probes(np.array([[2.2], [0.3]])) @ u).item(),
        (matrix @ u - load)[inlet].sum(),
        skfem.Functional(lambda w: p + w.x[1] - kappa * w.u).assemble(outlet, u=u),
        skfem.Functional(lambda w: p * w.u * grad(w.u)[0] + grad(w.u)[1]).assemble(basis, u=u),
    ]
    return basis.doflocs.T, u, readings


@pytest.mark.parametrize("name", OPERATORS)
def test_a_sample_and_its_readings_are_scikit_fems(name):
    stated, coefficients = OPERATORS[name]
    random, mesh, system = system_of(plate(*stated))
    frame = random.typical.frame
    solved = system.solve(draws_of(VALUES))
    readings = Readings(random, system, frame.local(np.array([[2.2, 0.3]])))(draws_of(VALUES), solved)
    their_mesh = skfem.MeshTri(frame.physical(mesh.vertices).T.copy(), mesh.triangles.T.copy())
    for sample in (1, len(VALUES) - 2):
        places, u, their_readings = by_scikit_fem(their_mesh, coefficients, VALUES[sample])
        nodes = KDTree(frame.physical(system.space.nodes)).query(places)[1]
        np.testing.assert_allclose(solved.values[nodes, sample] + random.typical.offset, u, atol=1e-9)
        np.testing.assert_allclose(readings[:, sample], their_readings, atol=1e-8)


@pytest.mark.parametrize("name", OPERATORS)
def test_a_sample_does_not_depend_on_its_batch(name):
    """BLAS may round differently for another number of samples, so only a batch of one size has the same bits."""
    system = system_of(plate(*OPERATORS[name][0]))[2]
    whole = system.solve(draws_of(VALUES)).values
    np.testing.assert_allclose(
        system.solve(draws_of(VALUES[:1:-1][:QUAD])).values, whole[:, ::-1][:, :QUAD], atol=1e-11
    )
    others_changed = np.append(VALUES[0], np.full(len(VALUES) - 1, 1.3))
    assert np.array_equal(system.solve(draws_of(others_changed)).values[:, 0], whole[:, 0])


def test_a_solution_that_floats_has_the_mean_zero_and_shows_an_imbalance():
    random, _, system = system_of(
        Elliptic(PLATE, k="p", f="2*p", boundary=[Neumann("4*p", "x > 3 - 1e-9"), Neumann(0)])
    )
    x = random.typical.frame.physical(system.space.nodes)[:, :1]
    np.testing.assert_allclose(system.solve(draws_of(VALUES)).values - (x - 1) ** 2, -4 / 3, atol=1e-11)
    assert system.imbalance(draws_of(VALUES)).max() < 1e-12
    unbalanced = system_of(Elliptic(PLATE, f="p", boundary=Neumann(0)))[2]
    assert unbalanced.imbalance(draws_of(VALUES)) == pytest.approx(1)


def test_periodic_sides_are_joined():
    problem = Elliptic(PLATE, k="p", f="-(pi^2)*p*sin(pi*x + 1)", periodic=["x"], boundary=Robin(1, "sin(pi*x + 1)"))
    random, _, system = system_of(problem)
    x = random.typical.frame.physical(system.space.nodes)[:, :1]
    values = system.solve(draws_of(VALUES)).values + random.typical.offset
    assert np.abs(values - np.sin(np.pi * x + 1)).max() < 0.03


def test_the_sums_of_a_field_are_those_of_its_values_and_their_squares():
    space = system_of(plate(*OPERATORS["shared factors"][0]))[2].space
    rng = np.random.default_rng(1)
    points = rng.random((30, 2)) * space.nodes.max(axis=0)
    nodal = rng.normal(size=(len(space.nodes), 7))
    sums, values = FieldSums(space, points), space.located(points).values(nodal)
    gathered = sums.gathered(nodal[:, :3]) + sums.gathered(nodal[:, 3:])
    np.testing.assert_allclose(sums.at_points(gathered), [values.sum(axis=1), (values**2).sum(axis=1)], atol=1e-12)
