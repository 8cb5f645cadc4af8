"""The weak form on one box and its fast solve, against an assembly point by point and against exact solutions."""

from itertools import product

import numpy as np
import pytest
from numpy.polynomial import Legendre, Polynomial

from pdd import Box, Dirichlet, Elliptic, Neumann, Robin, Source
from solvers.errors import InputError
from solvers.fem.hexahedra.forms import BoxForm
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.fem.hexahedra.lines import Line
from solvers.fem.hexahedra.separable import FastDiagonal, Separable
from solvers.problems.form import Form
from solvers.problems.solid.equation import SolidEquation
from solvers.problems.solid.layout import SolidLayout

SIDES = (1.0, 2.0, 0.5)
BOX = Box((0, 0, 0), SIDES)
UNEVEN = [
    Line(0, 1.0, (0, 0.3, 1), (2, 3)),
    Line(0, 2.0, (0, 1), (3,)),
    Line(0, 0.5, (0, 0.6, 1), (1, 2)),
]
MATRIX = [["3 + x", "y/2", "0.3*z"], ["y/2", "2 + z", "0.2*x"], ["0.3*z", "0.2*x", "1 + x*y"]]
VARYING = Elliptic(
    BOX,
    k=MATRIX,
    b=["1 + y", "-2*x", "x*z"],
    c="-1 - x*z",
    f="x*y - z^2",
    boundary=[Robin("1 + x", "2 - y", "z == 0.5"), Neumann("y*z", "x == 0"), Dirichlet("x + y")],
)


def even_lines(elements, order):
    return [Line(0, side, tuple(np.linspace(0, 1, elements + 1)), (order,) * elements) for side in SIDES]


def form_of(problem, lines, offset=0.0):
    """Return the form of a problem whose whole box is one cell."""
    layout = SolidLayout(SolidEquation(Form(problem)), [np.array([0, side]) for side in SIDES])
    return BoxForm(layout, 0, lines, {}, offset)


def nodes_of(lines):
    return np.meshgrid(*(line.nodes for line in lines), indexing="ij")


def matrix_of(form):
    units = np.eye(np.prod(form.shape))
    return np.column_stack([form.apply(unit.reshape(form.shape)).ravel() for unit in units])


def solution_of(form):
    """Solve the form's system by dense elimination, and return u at the nodes."""
    sums, counts = form.dirichlet_values()
    free = counts.ravel() == 0
    u = (sums / np.maximum(counts, 1)).ravel()
    matrix = matrix_of(form)
    u[free] = np.linalg.solve(matrix[free][:, free], (form.load.ravel() - matrix @ u)[free])
    return u.reshape(form.shape) + form.offset


def lobatto_rule(order):
    polynomial = Legendre.basis(order)
    points = np.array([-1, *polynomial.deriv().roots(), 1])
    return points, 2 / (order * (order + 1) * polynomial(points) ** 2)


def gauss_rule(_order):
    return np.polynomial.legendre.leggauss(8)


def tabulated(line, rule):
    """Return a rule's points and weights on a line, and the basis functions and their derivatives there."""
    rows, first = [], 0
    ends = line.high * np.array(line.breaks)
    for start, end, order in zip(ends[:-1], ends[1:], line.orders, strict=True):
        nodes = lobatto_rule(order)[0]
        half = (end - start) / 2
        for point, weight in zip(*rule(order), strict=True):
            values, slopes = np.zeros((2, len(line)))
            for k, node in enumerate(nodes):
                basis = Polynomial.fromroots(np.delete(nodes, k))
                values[first + k] = basis(point) / basis(node)
                slopes[first + k] = basis.deriv()(point) / basis(node) / half
            rows.append((start + half * (1 + point), half * weight, values, slopes))
        first += order
    return [np.array(column) for column in zip(*rows, strict=True)]


def assembled(rule):
    """Return the matrix and the load of VARYING on UNEVEN by this rule, from the basis at every point of the box."""
    points, weights, values, slopes = zip(*(tabulated(line, rule) for line in UNEVEN), strict=True)

    def kron(x_part, y_part, z_part):
        return np.kron(x_part, np.kron(y_part, z_part))

    x, y, z = (each.ravel() for each in np.meshgrid(*points, indexing="ij"))
    volumes, basis = kron(*weights), kron(*values)
    gradient = [kron(*(slopes[k] if k == axis else values[k] for k in range(3))) for axis in range(3)]
    diffusion = [[3 + x, y / 2, 0.3 * z], [y / 2, 2 + z, 0.2 * x], [0.3 * z, 0.2 * x, 1 + x * y]]
    matrix = (basis.T * volumes * (1 + x * z)) @ basis
    for i, j in product(range(3), repeat=2):
        matrix += (gradient[i].T * volumes * diffusion[i][j]) @ gradient[j]
    for drift, derivative in zip([1 + y, -2 * x, x * z], gradient, strict=True):
        matrix -= (basis.T * volumes * drift) @ derivative
    load = -basis.T @ (volumes * (x * y - z**2))

    x, y = (each.ravel() for each in np.meshgrid(points[0], points[1], indexing="ij"))
    top, areas = kron(values[0], values[1], np.eye(len(UNEVEN[2]))[-1:]), np.kron(weights[0], weights[1])
    matrix += (top.T * areas * (1 + x)) @ top
    load += top.T @ (areas * (2 - y))
    left = kron(np.eye(len(UNEVEN[0]))[:1], values[1], values[2])
    load += left.T @ np.kron(weights[1] * points[1], weights[2] * points[2])
    return matrix, load


def test_the_product_is_lobattos_rule_and_the_load_is_gausss():
    form = form_of(VARYING, UNEVEN)
    np.testing.assert_allclose(matrix_of(form), assembled(lobatto_rule)[0], atol=1e-11)
    np.testing.assert_allclose(form.load.ravel(), assembled(gauss_rule)[1], atol=1e-13)


@pytest.mark.parametrize("diffusion", ["k", "a"])
@pytest.mark.parametrize("offset", [0.0, 7.0])
def test_a_polynomial_solution_is_reproduced(diffusion, offset):
    u = "x*y + y*z - 2*x*z + x^2 + 5"
    upward_flux = "0.3*z*(y - 2*z + 2*x) + 0.2*x*(x + z) + (1 + x*y)*(y - 2*x)"
    walls = [Robin("1 + x", f"{upward_flux} + (1 + x)*({u})", "z == 0.5"), Neumann(f"-({upward_flux})", "z == 0")]
    problem = Elliptic(BOX, **{diffusion: MATRIX}, b=VARYING.b, c=VARYING.c, exact=u, boundary=walls)
    lines = even_lines(1, 5)
    x, y, z = nodes_of(lines)
    solution = solution_of(form_of(problem, lines, offset))
    np.testing.assert_allclose(solution, x * y + y * z - 2 * x * z + x**2 + 5, rtol=0, atol=1e-11)


def test_quadratics_converge_at_least_at_the_third_order():
    problem = Elliptic(BOX, k=MATRIX, b=VARYING.b, c=VARYING.c, exact="sin(2*x + y)*exp(z)")
    points = np.random.default_rng(0).random((400, 3)) * SIDES
    exact = np.sin(2 * points[:, 0] + points[:, 1]) * np.exp(points[:, 2])
    errors = []
    for lines in (even_lines(2, 2), even_lines(4, 2)):
        solution = BoxFunction(lines, solution_of(form_of(problem, lines)))
        errors.append(np.sqrt(np.mean((solution.at(points) - exact) ** 2)))
    assert 2.7 < np.log2(errors[0] / errors[1]) < 3.5


def test_a_point_source_loads_its_vertex():
    problem = Elliptic(BOX, f=0, sources=[Source((1, 0, 0.5), 3)], boundary=Robin(1, 0))
    load = form_of(problem, UNEVEN).load
    assert load[-1, 0, -1] == -3
    assert np.count_nonzero(load) == 1


@pytest.mark.parametrize(
    ("terms", "definite"),
    [({"c": -1}, True), ({"c": 1}, False), ({"b": [0, 1, 0]}, False), ({"a": "1 + x"}, False)],
)
def test_only_a_symmetric_form_without_growth_is_definite(terms, definite):
    assert form_of(Elliptic(BOX, boundary=Dirichlet(0), **terms), UNEVEN).definite == definite


@pytest.mark.parametrize(
    "k", ["x - 0.5", [[1, "2*x", 0], ["2*x", 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 1, "0.1*x"], [0, 0, 1]]]
)
def test_a_diffusion_that_is_not_positive_definite_is_refused(k):
    with pytest.raises(InputError, match=r"is not (symmetric|positive definite).* at "):
        form_of(Elliptic(BOX, k=k, boundary=Dirichlet(0)), UNEVEN)


def test_a_function_and_its_gradient_are_exact_for_polynomials():
    x, y, z = nodes_of(UNEVEN)
    function = BoxFunction(UNEVEN, x**2 * y**3 * z)
    points = np.random.default_rng(1).random((50, 3)) * SIDES
    x, y, z = points.T
    np.testing.assert_allclose(function.at(points), x**2 * y**3 * z, atol=1e-13)
    gradient = np.column_stack([2 * x * y**3 * z, 3 * x**2 * y**2 * z, x**2 * y**3])
    np.testing.assert_allclose(function.gradient(points), gradient, atol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        {"k": [[1, 0, 0], [0, 2, 0], [0, 0, 3]], "b": [1, -2, 3], "c": -4, "boundary": Robin(2, 0, "x == 1")},
        {"k": "exp(x)*(1 + y)", "c": "-exp(x)*(1 + y)", "boundary": Neumann(0, "z == 0")},
    ],
)
def test_fast_diagonalisation_solves_a_separable_box(terms):
    form = form_of(Elliptic(BOX, exact=0, **terms), UNEVEN)
    solver = FastDiagonal(Separable.of(form))
    assert solver.exact

    def on_faces(values):
        return [np.moveaxis(values, axis, 0)[ends] for axis, ends in enumerate(solver.ends)]

    u = np.random.default_rng(2).normal(size=form.shape)
    load = form.apply(u)
    coefficients = solver.extended(on_faces(u)) + solver.solved(load[solver.inner])
    np.testing.assert_allclose(solver.nodal(coefficients), u, atol=1e-10)
    for flux, expected in zip(solver.fluxes(coefficients), on_faces(load), strict=True):
        np.testing.assert_allclose(flux, expected, atol=1e-9)


@pytest.mark.parametrize("k", ["1 + x*y", [[2, 1, 0], [1, 2, 0], [0, 0, 1]]])
def test_other_boxes_are_not_taken_for_separable(k):
    assert not Separable.of(form_of(Elliptic(BOX, k=k, boundary=Dirichlet(0)), UNEVEN)).exact


def test_the_quadrature_defect_is_the_residual_less_the_exactly_integrated_one():
    """The data of VARYING are polynomials, which the finer rule integrates exactly."""
    form = form_of(VARYING, UNEVEN, offset=7.0)
    u = np.random.default_rng(3).normal(size=form.shape)
    matrix, load = assembled(gauss_rule)
    exact_residual = matrix @ (u.ravel() + 7) - load
    expected = (form.apply(u) - form.load).ravel() - exact_residual
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(form.quadrature_defect(u).ravel(), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("data", "integral"),
    [
        ({"f": "exp(8*x)", "boundary": Robin(1, 0)}, -np.expm1(8) / 8),
        ({"f": 0, "boundary": [Neumann("exp(8*x)", "y == 2"), Robin(1, 0)]}, np.expm1(8) / 16),
    ],
)
def test_the_quadrature_defect_measures_the_error_of_the_load(data, integral):
    form = form_of(Elliptic(BOX, **data), even_lines(1, 2))
    defect = form.quadrature_defect(np.ones(form.shape))
    assert defect.sum() == pytest.approx(integral - form.load.sum(), rel=0.02)


def test_the_finer_rule_keeps_a_polynomial_solution_of_the_equation_with_a():
    """At order 2 the nodes cannot differentiate this a. The finer rule can, so its residual vanishes inside."""
    problem = Elliptic(BOX, a="1 + x^3*y + z^4", exact="x^2 + y*z")
    lines = even_lines(2, 2)
    form = form_of(problem, lines)
    x, y, z = nodes_of(lines)
    u = x**2 + y * z
    residual = (form.apply(u) - form.load)[1:-1, 1:-1, 1:-1]
    assert np.abs(residual).max() > 1e-3
    np.testing.assert_allclose(form.quadrature_defect(u)[1:-1, 1:-1, 1:-1], residual, rtol=0, atol=1e-12)


def test_data_that_are_constant_in_the_box_have_no_quadrature_defect():
    walls = [Robin(2, "3 + x", "x == 1"), Dirichlet("x*y")]
    equation = SolidEquation(Form(Elliptic(BOX, k="where(x < 5, 2, 3)", b=[1, 0, 0], c=-1, f=4, boundary=walls)))
    layout = SolidLayout(equation, [np.array([0, side]) for side in SIDES])
    form = BoxForm(layout, 0, UNEVEN, {id(equation.a[k][k]): 2.0 for k in range(3)}, 1.0)
    assert form.quadrature_defect(np.ones(form.shape)) is None
