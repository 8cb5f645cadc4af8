"""No feature is missed for being narrow, small or finely drawn."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdd
from tests.references.parts import NARROW_KINDS, SQUARE, Part, narrow, shell

ENDS = [pdd.Dirichlet(0, "x < 1e-9"), pdd.Dirichlet(1, "x > 1 - 1e-9"), pdd.Neumann(0)]


def assert_solved(part, tolerance, **options):
    result = part.solve(tolerance, **options)
    assert result.converged
    assert part.error(result) <= tolerance * part.size
    return result


@pytest.mark.slow
@pytest.mark.parametrize("kind", [each for each in NARROW_KINDS if each != "shell"])
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_a_feature_of_any_place_and_width_is_found(kind, seed):
    assert_solved(narrow(kind, seed), 1e-3)


def test_a_thin_shell():
    assert_solved(shell(0.1, 1e-4, 0.45 + 0.52j), 1e-5)


def test_a_spot_that_is_not_round_is_found():
    heater = "-exp(-((x - 0.3)^2 + 4*(y - 0.6)^2)/1e-10)*2/pi/1e-10"
    problem = pdd.Elliptic(
        SQUARE, f=heater, boundary=pdd.Dirichlet(0, name="all"), outputs=[pdd.Output("q", flux="all")]
    )
    assert pdd.solve(problem, 1e-3).outputs["q"]["value"] == pytest.approx(-1, abs=1e-4)


def test_a_narrow_peak_in_the_boundary_data_is_found():
    solution = "1e-5*(y + 1e-5)/((x - 0.3137)^2 + (y + 1e-5)^2)"
    boundary = [pdd.Dirichlet("1/(1 + ((x - 0.3137)/1e-5)^2)", "y < 1e-9")]
    assert pdd.solve(pdd.Elliptic(SQUARE, f=0, boundary=boundary, exact=solution), 1e-4).summary["true_error"] < 1e-4


def test_a_layer_that_no_mesh_can_follow_is_admitted():
    result = pdd.solve(pdd.Elliptic(SQUARE, f="1e5*exp(-((y - 0.5 - sin(9*x)/9)/1e-5)^2)", boundary=ENDS), 1e-3)
    assert (result.converged, result.error) == (False, np.inf)
    assert "equation.f has a feature" in result.cause


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"a": 1e-4, "b": (-1, 0), "boundary": ENDS}, lambda x, y: np.exp(1e4 * (x - 1))),
        ({"c": -1e8, "boundary": ENDS}, lambda x, y: np.exp(1e4 * (x - 1))),
        ({"f": "-0.24/x^1.4", "boundary": pdd.Dirichlet("x^0.6")}, lambda x, y: np.abs(x) ** 0.6),
        (
            {"f": "0.75/sqrt(abs(x - 0.4))", "boundary": pdd.Dirichlet("abs(x - 0.4)^1.5")},
            lambda x, y: np.abs(x - 0.4) ** 1.5,
        ),
        ({"b": ("1/x", 0), "f": 4, "boundary": ENDS[1:]}, lambda x, y: x**2),
        ({"k": "x", "f": "4*x", "boundary": ENDS[1:]}, lambda x, y: x**2),
    ],
    ids=["drift", "absorption", "pole on a wall", "pole inside", "1/r as a drift", "k that vanishes"],
)
def test_layers_and_poles_take_few_elements(keys, exact):
    assert assert_solved(Part(pdd.Elliptic(SQUARE, **keys), exact, 1), 1e-4).summary["elements"] < 1500


def test_a_layer_along_a_curved_wall():
    problem = pdd.Elliptic(pdd.Ball((0, 0), 1), a=1e-3, b=(-1, 0), exact="exp(1e3*(x - 1)) + y")
    assert pdd.solve(problem, 1e-4).summary["true_error"] < 1e-4


def test_a_tiny_hole():
    radius, walls = 1e-4, [pdd.Dirichlet(1, "x^2 + y^2 < 0.5"), pdd.Dirichlet(0)]
    problem = pdd.Elliptic(pdd.Ball((0, 0), 1), holes=[pdd.Ball((0, 0), radius)], boundary=walls)
    assert_solved(Part(problem, lambda x, y: np.log(np.hypot(x, y)) / np.log(radius), 1), 1e-6)


@pytest.mark.parametrize("subdomains", [None, (2, 2)])
def test_the_two_faces_of_a_slit_have_their_own_values(subdomains):
    outline = pdd.Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)])
    solution = "(x^2 + y^2)^0.25*cos(mod(atan2(y, x), 2*pi)/2)"
    faces = pdd.Neumann(0, "y == 0 and x > 0")
    result = pdd.solve(pdd.Elliptic(outline, f=0, boundary=faces, exact=solution), 1e-6, subdomains=subdomains)
    assert result.converged and result.summary["true_error"] < 1e-6
    assert result([0.25, 0.25], [1e-7, -1e-7]) == pytest.approx([0.5, -0.5], abs=1e-5)


def test_a_point_right_beside_the_tip_of_a_slit_is_inside():
    outline = pdd.Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)])
    problem = pdd.Elliptic(outline, f=0, exact="(x^2 + y^2)^0.25*sin(mod(atan2(y, x), 2*pi)/2)")
    result, near = pdd.solve(problem, 1e-5, subdomains=(2, 2)), np.geomspace(1e-7, 1e-3, 20)
    np.testing.assert_allclose(result(0, [near, -near]), [np.sqrt(near / 2)] * 2, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "tolerance"), [(20_000, 1e-6), (400, 2e-6)])
@pytest.mark.parametrize("wall", [pdd.Dirichlet(0), pdd.Robin(1, 0)])
def test_a_fine_polygon_costs_little_and_is_not_taken_for_its_circle(count, tolerance, wall):
    """Its mean radius is 1 - (pi / n)^2 / 3, and its perimeter is short by half as much."""
    angles, short = 2 * np.pi * np.arange(count) / count, (np.pi / count) ** 2 / 3
    problem = pdd.Elliptic(pdd.Polygon(np.c_[np.cos(angles), np.sin(angles)]), f=-1, boundary=wall)
    result = pdd.solve(problem, tolerance, probes=[(0, 0)])
    exact = (1 - short) ** 2 / 4 + isinstance(wall, pdd.Robin) * (1 - 1.5 * short) / 2
    assert result.converged and result.estimate[0] == pytest.approx(exact, abs=tolerance)
    assert count == 400 or result.summary["elements"] < 300


@pytest.mark.slow
def test_a_python_function_is_called_only_in_the_domain_and_its_resolution_is_stated():
    def within(x, y):
        assert ((x**2 + y**2 <= 1) & ~((x > 0.2) & (x < 0.5) & (y > 0.1) & (y < 0.3))).all()
        return 2 + x * y

    hole = pdd.Box((0.2, 0.1), (0.5, 0.3))
    walls = [pdd.Robin(within, within, lambda x, y: within(x, y) > 2.2), pdd.Dirichlet(within)]
    result = pdd.solve(pdd.Elliptic(pdd.Ball((0, 0), 1), holes=[hole], a=within, f=within, boundary=walls), 1e-3)
    assert result.converged
    assert 1e-3 < result.summary["sampling"]["resolution"] < 1e-2
    assert "sampled" in result.summary["warnings"][-1]
    with pytest.raises(pdd.InputError, match="cannot follow a jump in a Python function"):
        pdd.solve(pdd.Elliptic(SQUARE, k=lambda x, y: 1.0 + (x > 0.3), boundary=ENDS), 1e-3)
