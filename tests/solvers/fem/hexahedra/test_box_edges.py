"""Which planes of a layout hold an edge where the solution may be singular."""

import pytest

from pdd import Box, Dirichlet, Elliptic, Neumann
from solvers.fem.hexahedra.edges import planes_of_singular_edges
from solvers.fem.hexahedra.sizing import Scales
from solvers.problems.form import Form
from solvers.problems.solid.equation import SolidEquation
from solvers.problems.solid.layout import SolidLayout, feature_planes


@pytest.mark.parametrize(
    ("changes", "planes"),
    [
        ({"boundary": [Dirichlet(0, "x == 0"), Neumann(0)]}, [[], [], []]),
        ({"k": "where(x < 0.3, 5, 1)*where(y < 0.6, 2, 1)"}, [[], [], []]),
        ({"holes": [Box((0.3, 0.6, 0), (1, 1, 1))]}, [[0.3], [0.6], []]),
        ({"k": "where(y < 0.6 and z < 0.2, 5, 1)"}, [[], [0.6], [0.2]]),
        ({"boundary": [Dirichlet(0, "z == 1 and x < 0.3"), Neumann(0)]}, [[0.3], [], [1.0]]),
    ],
)
def test_the_planes_of_singular_edges(changes, planes):
    equation = SolidEquation(Form(Elliptic(Box((0, 0, 0), (1, 1, 1)), **{"boundary": Dirichlet(0)} | changes)))
    layout = SolidLayout(equation, feature_planes(equation, []))
    conductivities = Scales.of(layout).diffusion.mean(axis=1)
    for axis in range(3):
        assert planes_of_singular_edges(layout, conductivities, axis) == pytest.approx(planes[axis])
