import numpy as np
import pytest

import pdd
from tests.references.manufactured import DISC, HARD, VARIABLE, Manufactured, check_points, tiles, torsion

SQUARE = pdd.Box((0, 0), (1, 1))


def assert_honest(known, tolerance, **options):
    result = known.solve(tolerance, **options)
    error = known.error(result)
    assert result.converged
    assert result.summary["method"]["control"] == "residual"
    assert error <= tolerance * known.size
    assert error / 2 <= result.error <= 30 * error
    return result


def test_variable_within_its_budget_of_steps():
    assert assert_honest(VARIABLE, 1e-6).summary["steps"] < 2e5


def test_disc():
    assert_honest(DISC, 1e-5)


def test_torsion():
    result, (x, y) = pdd.solve("torsion"), check_points(pdd.Box((-1, -1), (1, 1)), 81).T
    assert result.estimate[0] == pytest.approx(0.294685413126055, abs=1e-6)
    assert np.abs(result(x, y) - torsion(x, y)).max() <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_hard_problems(name):
    assert_honest(HARD[name], 1e-4, seed=11)


@pytest.mark.parametrize("subdomains", [1, 7, (1, 5), (5, 5), (10, 10)])
def test_any_partition_of_the_disc(subdomains):
    assert_honest(DISC, 1e-4, subdomains=subdomains)


def test_free_walks():
    assert_honest(tiles(3), 1e-5, walks="free")


def test_work_hardly_grows_with_the_accuracy():
    coarse, fine = (assert_honest(tiles(2), each).summary["steps"] for each in (1e-3, 1e-8))
    assert fine < 3 * coarse


def test_a_peak_between_all_quadrature_points_is_found():
    known = Manufactured(SQUARE, "exp(-((x - 0.137)**2 + (y - 0.811)**2)/0.002**2)")
    assert known.solve(1e-2, probes=[(0.137, 0.811)]).estimate[0] == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("seed", range(6))
def test_a_heater_as_small_as_the_survey_can_see_is_found(seed):
    """A unit source in a disc, whose potential outside is that of a point."""
    x, y = np.random.default_rng(seed).uniform(0.1, 0.4, 2)
    square = f"((x - {x})^2 + (y - {y})^2)"
    source, potential = f"where({square} < 0.002^2, -1/(pi*0.002^2), 0)", f"-log({square})/(4*pi)"
    result = pdd.solve(pdd.Elliptic(SQUARE, f=source, boundary=pdd.Dirichlet(potential)), 2e-2, probes=[(x + 0.01, y)])
    assert result.converged
    assert result.estimate[0] == pytest.approx(-np.log(0.01) / (2 * np.pi), abs=2e-2)


@pytest.mark.parametrize("place", [0.2871, 0.6143, 0.7309])
def test_a_flux_that_jumps_within_its_expression(place):
    """A unit flux into a body that loses little, so that u is nearly 1/|c| everywhere."""
    flux = pdd.Neumann(f"where(abs(x - {place}) < 0.001 and y < 0.5, 500, 0)")
    result = pdd.solve(pdd.Elliptic(SQUARE, c=-1e-4, boundary=flux), 10, probes=[(0.5, 0.5)])
    assert result.converged
    assert result.estimate[0] == pytest.approx(1e4, abs=10)


def test_a_source_that_jumps():
    solution = "where(r2 < 0.04, (r2 - 0.04)/4, 0.01*log(r2/0.04))"
    problem = pdd.Elliptic(SQUARE, exact=solution, parameters={"r2": "(x - 0.43)^2 + (y - 0.52)^2"})
    result = pdd.solve(problem, 1e-3)
    assert result.converged
    assert result.summary["error_parts"]["quadrature"] > 0
    assert result.summary["true_error"] < 1e-3


def test_functions_serve_as_well_as_expressions():
    known = Manufactured(SQUARE, "sin(3*x)*exp(y)", {"k": "1 + x*y"})
    problem = pdd.Elliptic(
        SQUARE,
        k=lambda x, y: np.where((x >= 0) & (y <= 1), 1 + x * y, np.nan),
        f=known.source,
        boundary=[pdd.Dirichlet(0, where=lambda x, y: x == 0), pdd.Dirichlet(known.exact)],
    )
    assert known.error(pdd.solve(problem, 1e-7)) < 1e-7


def test_the_exact_solution_does_not_help():
    given = {"f": -1, "boundary": pdd.Dirichlet(0)}
    plain, misled = (pdd.solve(pdd.Elliptic(SQUARE, **given, exact=each), 1e-3) for each in (None, "5 + x"))
    assert plain.summary["rounds"] == misled.summary["rounds"]
    assert misled.summary["true_error"] == pytest.approx(6)


def test_a_constant_solution_has_no_variance_and_still_ends():
    result = pdd.solve(pdd.Elliptic(SQUARE, boundary=pdd.Dirichlet(3)), 1e-9, probes=[(0.5, 0.5), (0, 1)])
    assert result.converged
    np.testing.assert_array_equal(result.estimate, 3)


@pytest.mark.parametrize(
    ("problem", "tolerance", "options", "cause"),
    [
        (tiles(1).problem, 1e-17, {}, "double precision"),
        (VARIABLE.problem, 1e-6, {"nodes_per_interface": 3}, "too few nodes"),
        (pdd.Elliptic(SQUARE, b=("200 - 400*x", "200 - 400*y"), f=-1, boundary=pdd.Dirichlet(0)), 1e-3, {}, "drift"),
    ],
)
def test_a_miss_is_admitted_with_its_cause(problem, tolerance, options, cause):
    result = pdd.solve(problem, tolerance, **options)
    assert not result.converged
    assert result.error > tolerance
    assert cause in result.cause
