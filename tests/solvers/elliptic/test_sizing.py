import pytest

import pdd
from solvers.elliptic.sizing import default_grid
from solvers.problems.equation import Equation


@pytest.mark.parametrize(
    ("f", "count"),
    [
        ("sin(50*x)*cos(50*y)", 50 * 2**0.5 / 2.5),
        ("exp(x + y) - exp(x)*exp(y)", 2),
        ("(x + y)^2/3 - x^2/3 - 2*x*y/3 - y^2/3", 2),
    ],
)
def test_waves_get_more_subdomains_and_rounding_noise_does_not(f, count):
    problem = pdd.Elliptic(pdd.Box((0, 0), (1, 1)), f=f, boundary=pdd.Dirichlet(0))
    assert default_grid(Equation(problem)) == pytest.approx((count, count), rel=0.15)


def test_the_default_cuts_avoid_a_reentrant_corner():
    outline = pdd.Polygon([(0, 0), (2, 0), (2, 0.7), (1, 0.7), (1, 2), (0, 2)])
    assert default_grid(Equation(pdd.Elliptic(outline, boundary=pdd.Dirichlet(0)))) == (3, 2)
