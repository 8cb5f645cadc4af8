import numpy as np
import pytest

import pdd
from pdd.decomposition.plane.setup import PlaneSetup
from pdd.decomposition.subdomains.request import EllipticMethod, FieldRequest

DOMAINS = [pdd.Box((0, 0), (2, 2)), pdd.Box((0, 0), (32, 32)), pdd.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (0, 2)])]


def jumps(domain, boundary, tolerance):
    setup = PlaneSetup(FieldRequest(pdd.Elliptic(domain, boundary=boundary), tolerance, 0, (), None, EllipticMethod()))
    return setup.equation.frame.physical(setup.exclusions.jumps)


@pytest.mark.parametrize("domain", [*DOMAINS, pdd.Ball((0, 0), 1)])
@pytest.mark.parametrize("data", ["sin(2*x + 1)*cos(1.5*y)", "1000*x - y", "sqrt(abs(x - 0.3))", "sqrt(abs(x))"])
def test_continuous_data_have_no_jumps_even_at_corners(domain, data):
    assert len(jumps(domain, pdd.Dirichlet(data), 1e-8)) == 0


@pytest.mark.parametrize("domain", DOMAINS)
def test_jumps_are_found_at_a_corner_and_along_a_side(domain):
    found = jumps(domain, [pdd.Dirichlet(1, "y < 1e-9 and x < 1.3"), pdd.Dirichlet("x*y")], 1e-4)
    assert found[np.argsort(found[:, 0])] == pytest.approx(np.array([[0, 0], [1.3, 0]]), abs=1e-4)
