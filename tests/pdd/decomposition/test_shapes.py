import numpy as np
import pytest
import shapely
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import pdd
from solvers.fem.element import lagrange
from solvers.fem.maps import ElementMaps
from solvers.geometry.meshing.arrangement import Arrangement
from solvers.geometry.meshing.mesher import Mesher
from solvers.geometry.partition import Partition
from solvers.problems.form import Form
from solvers.problems.plane.equation import PlaneEquation
from tests.references.manufactured import WALLED, Manufactured

L_SHAPE = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
SQUARE = pdd.Box((0, 0), (1, 1))


@pytest.mark.parametrize(("name", "exact"), [("l-shape", 1.0267919261073), ("plate", 18.2537565)])
def test_references(name, exact):
    result = pdd.solve(name)
    assert result.converged
    assert result.estimate[0] == pytest.approx(exact, abs=result.summary["tolerance"])


@pytest.mark.parametrize("name", WALLED)
def test_holes_and_mixed_conditions(name):
    result = WALLED[name].solve(1e-3, seed=7)
    assert result.converged
    assert result.summary["method"]["control"] == "residual"
    assert WALLED[name].error(result) < 1e-3


@pytest.mark.parametrize(
    "corners",
    [
        [(0.86, 0.53), (0.315, 0.95), (-0.51, 0.135), (-0.48, -0.68), (0.86, -0.07)],
        [(0.457, 0.226), (0.211, 0.517), (-0.677, 0.472), (-0.252, -0.485), (-0.195, -1.038), (0.054, -0.515)],
    ],
)
def test_rounds_contract_at_oblique_walls_and_corners_that_reflect(corners):
    known = Manufactured(pdd.Polygon(corners), "sin(2*x - y + 1) + x*y", {"c": -3}, (2, 3), robin={"1": 0})
    result = known.solve(1e-4)
    assert known.error(result) < result.error < 1e-4
    assert len(result.summary["rounds"]) <= 25


def test_walks_are_not_trapped_in_a_hole_that_lies_across_the_edge_of_their_patch():
    assert all(WALLED["Neumann in the holes"].solve(1e-5, seed=seed).converged for seed in (0, 1))


@pytest.mark.parametrize("grid", [(2, 2), (3, 3)])
def test_reflecting_walls_along_the_sides_of_cells(grid):
    known = Manufactured(pdd.Polygon(L_SHAPE), "sin(2*x + y) + x*y", {}, grid, robin={"x > 1e-9": 0})
    result = known.solve(1e-3)
    assert result.converged
    assert known.error(result) < 1e-3


def test_the_whole_of_a_singular_solution_is_within_the_tolerance():
    known = Manufactured(pdd.Box((-1, 0), (1, 1)), "(x**2 + y**2)**(1/4)*cos(atan2(y, x)/2)", subdomains=(3, 2))
    problem = pdd.Elliptic(known.domain, boundary=[pdd.Neumann(0, "y < 1e-9 and x > 0"), pdd.Dirichlet(known.solution)])
    result, near = pdd.solve(problem, 1e-3, subdomains=(3, 2)), np.geomspace(1e-9, 0.1, 50)
    assert max(known.error(result), np.abs(result(near, 0 * near) - np.sqrt(near)).max()) < 1e-3
    assert result.converged
    assert result.summary["meshes"] <= 3  # the mesh is graded toward the point many levels at once


def test_where_the_data_jump_the_result_says_what_it_leaves_out():
    problem = pdd.Elliptic(
        pdd.Box((-1, 0), (1, 1)),
        f=0,
        boundary=pdd.Dirichlet("atan2(y + 1e-300, x - 0.3)"),
        exact="atan2(y + 1e-300, x - 0.3)",
    )
    summary = pdd.solve(problem, 1e-3).summary
    assert summary["converged"]
    assert summary["true_error"] < 1e-3
    np.testing.assert_allclose(summary["excluded"]["centres"], [[0.3, 0]], atol=1e-6)
    lid = pdd.solve(
        pdd.Elliptic(SQUARE, boundary=[pdd.Dirichlet(1, "y > 1 - 1e-9"), pdd.Dirichlet(0)]), 1e-3, probes=[(0.5, 0.5)]
    )
    assert lid.converged
    assert len(lid.summary["excluded"]["centres"]) == 2
    assert lid.estimate[0] == pytest.approx(0.25, abs=1e-3)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.tuples(st.integers(2, 4), st.integers(1, 4)), st.booleans())
def test_random_polygons(seed, grid, on_lattice):
    """On a lattice, the cuts pass through corners and along edges."""
    rng = np.random.default_rng(seed)
    angles = np.sort(rng.uniform(0, 2 * np.pi, rng.integers(4, 12)))
    points = rng.uniform(0.4, 1, (len(angles), 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    figure = shapely.Polygon(points := np.round(points * 3) / 3 if on_lattice else points)
    assume(figure.is_valid and figure.area > 0.3)
    problem = pdd.Elliptic(pdd.Polygon(points), f=0, boundary=pdd.Dirichlet("1 + 2*x - y"), exact="1 + 2*x - y")
    equation = PlaneEquation(Form(problem))
    partition = Partition(equation.domain, grid)

    mesher = Mesher(partition, np.array([2, 2]), Arrangement.of(equation.domain))
    reference, weights = lagrange(8).quadrature
    maps = (ElementMaps.of(mesher.mesh(k), lagrange(8)) for k in range(len(partition)))
    area = sum((np.abs(np.linalg.det(each.jacobians(reference))) * weights).sum() for each in maps)
    assert area * equation.frame.scale**2 == pytest.approx(figure.area, rel=1e-9)
    summary = pdd.solve(problem, 1e-4, subdomains=grid, control="residual").summary
    assert summary["converged"]
    assert summary["true_error"] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0.035, 0.025, 0.012, 1e-4])
@pytest.mark.parametrize(("turn", "radius"), [(0.2, 0.35), (2.12, 0.35), (4.72, 0.004)])
def test_a_hole_close_to_a_curved_wall(gap, turn, radius):
    hole = pdd.Ball((1 - radius - gap) * np.array([np.cos(turn), np.sin(turn)]), radius)
    known = Manufactured(pdd.Ball((0, 0), 1), "sin(2*x - y)", holes=(hole,), robin={"x^2 + y^2 > 1 - 1e-9": 0})
    result = known.solve(1e-5)
    assert known.error(result) < 1e-5
    assert (result.converged, result.summary["meshes"] <= 2) == (True, True)


def test_a_hole_that_touches_the_cuts_and_a_boundary_of_thousands_of_segments():
    touching = Manufactured(SQUARE, "sin(3*x)*exp(y)", subdomains=(4, 4), holes=(pdd.Ball((0.5, 0.5), 0.25),))
    assert touching.error(touching.solve(1e-4)) < 1e-4
    angles = np.linspace(0, 2 * np.pi, 2000)
    flower = pdd.Polygon(((1 + 0.2 * np.cos(5 * angles)) * np.array([np.cos(angles), np.sin(angles)])).T)
    assert pdd.solve(pdd.Elliptic(flower, exact="sin(x)*exp(y)"), 1e-3, subdomains=(3, 3)).summary["true_error"] < 1e-3


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"domain.polygon": [[0, 0], [2, 2], [2, 0], [0, 2]]}, r"crosses or touches itself near \(1, 1\)"),
        ({"domain.holes": [{"ball": {"center": [1.5, 1.5], "radius": 0.2}}]}, r"holes\[0\]: is not wholly inside"),
        (
            {"domain.holes": [{"box": [[0.1, 0.1], [0.5, 0.5]]}, {"ball": {"center": [0.6, 0.3], "radius": 0.1}}]},
            "touches or overlaps",
        ),
        ({"boundary": [{"neumann": 1}]}, "They differ by -8"),
        ({"boundary": [{"robin": {"coefficient": -1}}]}, "negative"),
        ({"boundary": [{"where": "x > 3", "neumann": 0}, {"dirichlet": 0}]}, "matches no part"),
        ({"boundary": [{"neumann": 0, "dirichlet": 0}]}, "exactly one"),
        ({"equation.a": "where(x < 0.7, 1, 10)"}, r"equation\.a: jumps .* equation\.k"),
        ({"method.control": "none"}, "boxes and discs"),
    ],
)
def test_bad_input(overrides, message):
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve("l-shape", overrides=overrides)
