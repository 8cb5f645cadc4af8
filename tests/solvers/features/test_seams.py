import numpy as np
import pytest
from scipy.special import ellipe

import pdd
from solvers.problems.form import Form
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.plane.layout import Layout

SQUARE = pdd.Box((0, 0), (1, 1))
L_SHAPE = pdd.Polygon([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)])


def layout(domain=SQUARE, **keys):
    return Layout(PlaneEquation(Form(pdd.Elliptic(domain, **{"boundary": pdd.Dirichlet(0), **keys}))), 1e-3, 1e-3, [])


@pytest.mark.parametrize(
    ("text", "length", "accuracy"),
    [
        ("abs(x - 0.3) < 1e-7", 2, 1e-12),
        ("(x - 0.3)^2 < 1e-14", 2, 1e-12),
        ("0.2 < x < 0.4 and 0.1 < y < 0.6", 1.4, 1e-12),
        ("max(abs(x - 0.5), abs(y - 0.5)) < 0.2", 1.6, 1e-12),
        ("abs(x - 0.5) + abs(y - 0.5) < 0.2", 0.8 * 2**0.5, 1e-12),
        ("sqrt((x - 0.4)^2 + (y - 0.5)^2) < 1e-6", 2e-6 * np.pi, 1e-8),
        ("sign(sin(4*pi*x)*sin(4*pi*y))", 6, 1e-12),
        ("mod(floor(3*x) + floor(3*y), 2)", 4, 1e-12),
        ("(mod(x, 0.25) - 0.125)^2 + (mod(y, 0.25) - 0.125)^2 < 0.01", 3.2 * np.pi, 1e-12),
        ("(x - 0.5)^2/0.16 + (y - 0.5)^2/0.04 < 1", 1.6 * ellipe(0.75), 1e-6),
        ("(x - 0.3)^2/4e-10 + (y - 0.6)^2/1e-10 < 1", 8e-5 * ellipe(0.75), 1e-5),
        ("(x - 0.5)^2 > (y - 0.5)^2", 2 * 2**0.5, 1e-8),
    ],
)
def test_seams_are_found_whole_and_nothing_else_is(text, length, accuracy):
    assert layout(f=text).seams.lengths.sum() == pytest.approx(length, rel=accuracy)


@pytest.mark.parametrize(
    ("keys", "power"),
    [
        ({"domain": L_SHAPE}, 2 / 3),
        ({"domain": L_SHAPE, "boundary": [pdd.Neumann(0, "y == 0.5"), pdd.Dirichlet(0)]}, 1 / 3),
        ({"domain": L_SHAPE, "k": [[2, 1], [1, 2]]}, 3 / 4),
        ({"holes": [pdd.Polygon([(0.5, 0.5), (0.7, 0.8)])]}, 1 / 2),
        ({"k": "where((x - 0.5)*(y - 0.5) > 0, 161.4476387975881, 1)"}, 0.1),
        ({"k": "where((x - 0.5)*(y - 0.5) > 0, 1e8, 1)"}, 4 / np.pi * np.arctan(1e-4)),
    ],
)
def test_the_power_at_a_singular_point(keys, power):
    points, powers = layout(**keys).singularities
    assert powers[np.hypot(*(points - 0.5).T) < 1e-9] == pytest.approx([power], rel=1e-5)
