"""Nothing that is drawn may be lost for being small, thin, or far from the origin."""

import math

import meshio
import numpy as np
import pytest

import pdd

DISC = pdd.Ball((0, 0), 1)
ELECTRODE = [pdd.Dirichlet(1, "x^2 + y^2 < 0.5"), pdd.Dirichlet(0)]
EAST, NORTH = 512345.1, 5412345.7

# Each is 0.02 long, which is 1% of the disc, and has next to no width.
STRIPS = {
    "slit": [(-0.01, 0), (0.01, 0)],
    "slanted slit": [(-0.005, -0.008), (0.007, 0.008)],
    "bent slit": [(-0.01, 0), (0, 1e-5), (0.01, 0), (0, 1e-5)],
    "diamond": [(-0.01, 0), (0, -1e-6), (0.01, 0), (0, 1e-6)],
    "triangle": [(-0.01, 0), (0.01, 0), (0, 1e-5)],
}


def beside_strip(length):
    """u at (0.5, 0). From afar a strip acts as a disc whose radius is a quarter of its length, by Joukowski's map."""
    return math.log(0.5) / math.log(length / 4)


@pytest.mark.parametrize("subdomains", [1, (2, 2)])
@pytest.mark.parametrize("name", STRIPS)
def test_a_short_strip_holds_its_value(name, subdomains):
    problem = pdd.Elliptic(DISC, holes=[pdd.Polygon(STRIPS[name])], boundary=ELECTRODE)
    result = pdd.solve(problem, 1e-3, probes=[(0.5, 0)], subdomains=subdomains, control="direct")
    assert result.converged
    assert result.estimate[0] == pytest.approx(beside_strip(0.02), abs=1e-3)


def test_a_short_crack_in_a_mesh_file_holds_its_value(tmp_path):
    """In a square of side 2, the centre's conformal radius is 8 sqrt(pi) / gamma(1/4)^2."""
    points = [(-1, -1), (1, -1), (1, 1), (-1, 1), (-0.01, 0), (0.01, 0), (0, 0), (0, 0)]
    triangles = [(0, 1, 6), (0, 6, 4), (1, 5, 6), (1, 2, 5), (2, 3, 7), (2, 7, 5), (3, 4, 7), (3, 0, 4)]
    meshio.write(tmp_path / "crack.vtu", meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", triangles)]))
    outline, holes = pdd.read_mesh(tmp_path / "crack.vtu")
    walls = [pdd.Dirichlet(1, "x^2 + y^2 < 0.5", name="crack"), pdd.Dirichlet(0)]
    problem = pdd.Elliptic(outline, holes=holes, boundary=walls, outputs=[pdd.Output("charge", flux="crack")])
    charge = pdd.solve(problem, 1e-3, control="direct").outputs["charge"]["value"]
    conformal_radius = 8 * math.sqrt(math.pi) / math.gamma(0.25) ** 2
    assert charge == pytest.approx(2 * math.pi / math.log(conformal_radius / 0.005), rel=1e-3)


def test_a_short_lens_of_material_keeps_its_source():
    """Its total is 1, and from afar it acts as a point."""
    lens = pdd.Material(pdd.Polygon([(-0.01, 0), (0, -2e-5), (0.01, 0), (0, 2e-5)]), f=-1 / (0.02 * 2e-5))
    problem = pdd.Elliptic(DISC, materials=[lens], boundary=pdd.Dirichlet(0))
    result = pdd.solve(problem, 1e-3, probes=[(0.5, 0)], subdomains=1, control="direct")
    assert result.estimate[0] == pytest.approx(math.log(2) / (2 * math.pi), abs=1e-3)


@pytest.mark.parametrize(
    ("hole", "message"),
    [
        (pdd.Ball((0, 0), 1e-10), "too small"),
        (pdd.Polygon([(0, 0), (1e-11, 0)]), "too small"),
        (pdd.Box((0, 0), (0.1, 1e-11)), "thinner than .* slit"),
    ],
)
def test_a_hole_that_would_vanish_is_refused(hole, message):
    with pytest.raises(pdd.InputError, match=rf"holes\[0\].*{message}"):
        pdd.solve(pdd.Elliptic(DISC, holes=[hole], boundary=ELECTRODE), 1e-3)


@pytest.mark.parametrize("radius", [0.003, 0.05, 0.3, 1])
def test_small_circles_in_map_coordinates(radius):
    disc = pdd.Ball((EAST, NORTH), radius)
    heated = pdd.Elliptic(disc, f=-1 / radius**2, boundary=pdd.Dirichlet(0))
    result = pdd.solve(heated, 1e-4, probes=[disc.center], subdomains=(4, 4), control="direct")
    assert result.converged
    assert result.estimate[0] == pytest.approx(0.25, abs=1e-4)

    inner = f"(x - {EAST})^2 + (y - {NORTH})^2 < {radius**2 / 2}"
    walls = [pdd.Dirichlet(1, inner), pdd.Dirichlet(0)]
    ring = pdd.Elliptic(disc, holes=[pdd.Ball(disc.center, radius / 4)], boundary=walls)
    result = pdd.solve(ring, 1e-4, probes=[(EAST + radius / 2, NORTH)], subdomains=(4, 4), control="direct")
    assert result.converged
    assert result.estimate[0] == pytest.approx(0.5, abs=1e-4)
