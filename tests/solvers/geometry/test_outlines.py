import pytest

import pdd
from solvers.geometry.outlines import make_shape

NO_AREA = {
    "in a line": [(0, 0), (1, 1), (2, 2)],
    "along an axis": [(0, 0), (1, 0), (2, 0)],
    "in a line but for rounding": [(512345.1, 5412345.7), (512345.2, 5412346.0), (512345.4, 5412346.6)],
    "thinner than a slit": [(0, 0), (1, 1), (2, 2 + 1e-10)],
    "round a corner and back": [(0, 0), (1, 0), (1, 1), (1, 0)],
    "two distinct points": [(0, 0), (1, 1), (0, 0)],
}


@pytest.mark.parametrize("name", NO_AREA)
def test_every_kind_refuses_a_polygon_of_no_area(name):
    polygon = pdd.Polygon(NO_AREA[name])
    wall = pdd.Dirichlet(0)
    problems = {
        "domain.polygon": [pdd.Elliptic(polygon, f=-1, boundary=wall), pdd.Points(polygon, f=-1, boundary=wall)],
        "material": [pdd.Elliptic(pdd.Box((0, 0), (2, 2)), materials=[pdd.Material(polygon, k=2)], boundary=wall)],
    }
    for key, stated in problems.items():
        for problem in stated:
            with pytest.raises(pdd.InputError, match=f"{key}.*has no area"):
                pdd.solve(problem, 1e-3, probes=[(0.5, 0.5)])


def test_a_hole_of_no_area_is_a_slit():
    shape = make_shape(pdd.Box((-1, -1), (3, 3)), [pdd.Polygon(NO_AREA["in a line"])])
    assert shape.edges.starts[shape.edges.loops == 1].tolist() == [[0, 0], [2, 2]]
