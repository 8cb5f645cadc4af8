import pytest

import pdd
from pdd.decomposition.methods import field_job
from pdd.decomposition.subdomains.request import EllipticMethod, FieldRequest
from tests.references.manufactured import tiles


def setup(problem, tolerance, subdomains=None, **method):
    request = FieldRequest(problem, tolerance, subdomains=subdomains, method=EllipticMethod(**method))
    return field_job(request).method.make_setup(request)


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
    assert setup(problem, 1e-3, control="none").partition.shape == pytest.approx((count, count), rel=0.15)


def test_the_default_cuts_avoid_a_reentrant_corner():
    outline = pdd.Polygon([(0, 0), (2, 0), (2, 0.7), (1, 0.7), (1, 2), (0, 2)])
    assert setup(pdd.Elliptic(outline, boundary=pdd.Dirichlet(0)), 1e-3).partition.shape == (3, 2)


def test_many_waves_get_large_subdomains_of_high_order_and_one_mesh_is_enough():
    assert (len((chosen := setup(tiles(64).problem, 1e-6)).partition), chosen.order) == (pytest.approx(55, abs=20), 14)
    assert setup(tiles(64).problem, 1e-6, (64, 64)).order < 14
    summary = tiles(24).solve(1e-6, subdomains=None).summary
    assert (summary["converged"], summary["meshes"]) == (True, 1)
