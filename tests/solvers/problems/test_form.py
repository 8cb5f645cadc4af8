import numpy as np
import pytest

import pdd
from solvers.expressions.expression import Expression, variable
from solvers.expressions.parser import parse
from solvers.models.points.equation import PointEquation
from solvers.problems.checking.boxes import BoxPlaces
from solvers.problems.checking.locations import read_probes
from solvers.problems.form import Form
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.plane.layout import Layout
from solvers.problems.random.equation import RandomEquation
from solvers.problems.solid.equation import SolidEquation
from solvers.problems.solid.layout import SolidLayout, feature_planes

SQUARE = pdd.Box((0, 0), (1, 1))
CUBE = pdd.Box((0, 0, 0), (1, 1, 1))
FIXED = pdd.Dirichlet(0)
X, Y, U, UX, UY = 0.3, 0.7, 1.3, -0.4, 0.9
STATE = {"x": X, "y": Y, "u": U, "ux": UX, "uy": UY}


def values(trees):
    if isinstance(trees, Expression):
        return float(trees.evaluate(STATE))
    return np.array([values(tree) for tree in trees])


@pytest.mark.parametrize("key", ["a", "k"])
def test_the_flux_the_source_and_their_jacobian(key):
    diffusion = [["2 + x^2", "x*y"], ["x*y", "3 + y"]]
    form = Form(pdd.Elliptic(SQUARE, **{key: diffusion}, b=["y", 5], c="-x", f="x + y", boundary=FIXED))
    a = np.array([[2 + X**2, X * Y], [X * Y, 3 + Y]])
    divergence = np.array([2 * X + X, Y + 1])
    b = np.array([Y, 5]) - divergence if key == "a" else np.array([Y, 5])
    assert values(form.flux) == pytest.approx(a @ [UX, UY])
    assert values(form.source) == pytest.approx(b @ [UX, UY] - X * U - (X + Y))
    assert values(form.expanded_drift()) == pytest.approx(b + divergence)

    jacobian = form.jacobian(shift=10)
    assert values(jacobian.flux_by_gradient) == pytest.approx(a)
    assert values(jacobian.flux_by_value) == pytest.approx([0, 0])
    assert values(jacobian.source_by_gradient) == pytest.approx(b)
    assert values(jacobian.source_by_value) == pytest.approx(-X - 10)


def test_the_jacobian_of_a_nonlinear_form():
    form = Form(pdd.Elliptic(SQUARE, k=lambda x, y: 1 + x, boundary=FIXED))
    names = {name: variable(name) for name in STATE} | {"g": form.a[0][0].expression}
    form.flux = [parse(text, names, "q") for text in ("(1 + u^2)*ux - u*uy", "exp(g*u)*uy^3")]
    form.source = parse("sin(u)*ux - x*uy/u", names, "s")
    form.mass = parse("2 + y", names, "m")

    jacobian = form.jacobian(shift=3)
    growth = np.exp((1 + X) * U)
    assert values(jacobian.flux_by_gradient) == pytest.approx(np.array([[1 + U**2, -U], [0, 3 * growth * UY**2]]))
    assert values(jacobian.flux_by_value) == pytest.approx([2 * U * UX - UY, (1 + X) * growth * UY**3])
    assert values(jacobian.source_by_gradient) == pytest.approx([np.sin(U), -X / U])
    assert values(jacobian.source_by_value) == pytest.approx(np.cos(U) * UX + X * UY / U**2 - 3 * (2 + Y))


def test_the_plane_assembles_the_jacobian():
    form = Form(pdd.Elliptic(SQUARE, boundary=FIXED))
    form.source = parse("7*ux - 3*u", {name: variable(name) for name in STATE}, "s")
    coefficients = PlaneEquation(form).coefficients(np.array([[X, Y]]), weak=True)
    assert (coefficients.b1, coefficients.b2, coefficients.c) == (7, 0, -3)


def test_a_form_on_an_interval():
    problem = pdd.Elliptic(
        pdd.Box((0,), (1,)),
        exact="x^3",
        materials=[pdd.Material(pdd.Box((0.2,), (0.4,)), k=4)],
        sources=[pdd.Source((0.5,), -1)],
        outputs=[pdd.Output("energy", integral="ux^2")],
    )
    form = Form(problem)
    assert values(form.flux) == pytest.approx([4 * UX])
    assert form.f(np.array([[0.3], [0.5]])) == pytest.approx([4 * 6 * 0.3, 6 * 0.5])
    assert values(form.outputs[0].integrand) == pytest.approx(UX**2)


def test_a_random_input_named_t_is_no_time():
    problem = pdd.RandomElliptic(pdd.Elliptic(SQUARE, exact="t*x^2"), {"t": pdd.Normal(1, 0.1)})
    assert RandomEquation(problem).form.f.expression.evaluate(STATE | {"t": 5.0}) == pytest.approx(10)


def test_an_initial_value_needs_an_end():
    with pytest.raises(pdd.InputError, match=r"time\.initial: plays no part"):
        Form(pdd.Points(SQUARE, boundary=FIXED, initial=1))


def solid_layout(**keys):
    equation = SolidEquation(Form(pdd.Elliptic(CUBE, **{"boundary": FIXED} | keys)))
    return SolidLayout(equation, feature_planes(equation, []))


@pytest.mark.parametrize("k", [1, 50])
def test_a_tiny_material_applies(k):
    """With k = 1 it changes nothing, so no plane of the boxes follows it."""
    solid_layout(materials=[pdd.Material(pdd.Box([0.3] * 3, [0.300001] * 3), k=k)]).check()
    speck = pdd.Material(pdd.Box([0.3] * 2, [0.30001] * 2), k=k)
    Layout(PlaneEquation(Form(pdd.Elliptic(SQUARE, boundary=FIXED, materials=[speck]))), 1e-3, 1e-3, []).check()


@pytest.mark.parametrize(
    ("domain", "where"),
    [
        (pdd.Ball([0], 1), "x == 1"),
        (SQUARE, "y == 0 and abs(x - 0.3) < 1e-8"),
        (CUBE, "z == 1 and (x - 0.3)^2 + (y - 0.3)^2 < 1e-12"),
        (pdd.Box([0] * 20, [1] * 20), "x20 > 1 - 1e-9 and x1 < 1e-4 and x2 < 1e-4"),
        (pdd.Ball([0, 0, 0], 1), "z > 1 - 1e-9"),
        (pdd.Ball([0] * 10, 1), "x > 0.999"),
        (pdd.Polygon([(0, 0), (1, 0), (0, 1)]), "abs(x - 0.3) < 1e-7 and y > 0.5"),
        (pdd.Surface(np.vstack([np.zeros(3), np.eye(3)]), [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]), "x > 0.9999"),
        (SQUARE, "x == 0 and abs(t - 0.5) < 1e-7"),
    ],
)
def test_a_tiny_part_of_the_boundary_applies_for_walks(domain, where):
    PointEquation(Form(pdd.Points(domain, boundary=[pdd.Dirichlet(1, where), FIXED], end=1, initial=0)))


def test_a_rest_that_is_empty_and_a_zero_flux_on_periodic_sides_are_no_slips():
    PlaneEquation(Form(pdd.Elliptic(SQUARE, boundary=[pdd.Dirichlet(0, "x < 2"), pdd.Neumann(1)])))
    walls = [pdd.Neumann(0, "x == 0"), FIXED]
    PlaneEquation(Form(pdd.Elliptic(SQUARE, boundary=walls, periodic=["x"])))
    solid_layout(boundary=walls, periodic=["x"]).check()


def test_probes_may_lie_on_the_boundary_but_not_in_a_hole():
    layout = solid_layout(holes=[pdd.Box([0.4] * 3, [0.6] * 3)])
    assert read_probes([(1, 1, 1), (0.4, 0.5, 0.5)], layout.equation.form, BoxPlaces(layout)).shape == (2, 3)
    with pytest.raises(pdd.InputError, match=r"probes\[1\]: .* is outside"):
        read_probes([(1, 1, 1), (0.5, 0.5, 0.5)], layout.equation.form, BoxPlaces(layout))
