"""Fields in three dimensions, against exact answers."""

import math
import re

import meshio
import numpy as np
import pytest
from scipy.integrate import quad

import pdd
from pdd import Box, Dirichlet, Elliptic, Material, Neumann, Output, Robin, Source
from pdd.decomposition.core import job
from pdd.decomposition.solid import discretisation
from tests.processes import bits, kill_and_resume, start

CUBE, INSULATED, MIDDLE = Box((0, 0, 0), (1, 1, 1)), Neumann(0), [(0.5, 0.5, 0.5)]
SMOOTH = "sin(2*x + 1)*cos(1.5*y)*exp(0.5*z) + x*y*z"
ACROSS = [Dirichlet(0, "x < 1e-9"), Dirichlet(1, "x > 1 - 1e-9", name="hot"), INSULATED]
PRISM = {"domain": Box((-1, -1, 0), (1, 1, 1)), "holes": [Box((0, -1, 0), (1, 0, 1))], "f": 0}
ANGLE = "mod(atan2(y, x), 2*pi)"
MANUFACTURED = {
    "variable": (Elliptic(CUBE, k="2 + sin(3*x*y + z)", b=["1 + y", "-2*x", 0.5], c="-1 - x*z", exact=SMOOTH), 1e-7),
    "anisotropic": (Elliptic(CUBE, a=[[3, 1, 0.5], [1, 2, "0.3*z"], [0.5, "0.3*z", "1 + x*y"]], exact=SMOOTH), 1e-6),
    "walls": (
        Elliptic(
            CUBE,
            k=2,
            exact="exp(x)*cos(y) + z^2 + 300",
            boundary=[
                Neumann("2*exp(x)*cos(y)", "x > 1 - 1e-9"),
                Robin("1 + x", "4*z + (1 + x)*(exp(x)*cos(y) + 301)", "z == 1"),
            ],
        ),
        1e-8,
    ),
    "materials": (
        Elliptic(
            CUBE,
            materials=[Material(Box((0, 0, 0), (0.3, 1, 1)), k=1e4)],
            exact="sin((x - 0.3)/where(x < 0.3, 1e4, 1))*cos(y + z) + y",
        ),
        1e-7,
    ),
    "edge": (Elliptic(**PRISM, exact=f"(x^2 + y^2)^(1/3)*sin(2/3*{ANGLE})*(1 + z)"), 1e-3),
    "worst edge": (
        Elliptic(
            **PRISM,
            exact=f"(x^2 + y^2)^(1/6)*sin({ANGLE}/3)",
            boundary=Neumann(0, "(x == 0 and y < 0) or z*(1 - z) == 0"),
        ),
        1e-2,
    ),
    "floating": (Elliptic(CUBE, exact="cos(pi*x)*cos(2*pi*y)*cos(pi*z)", boundary=INSULATED), 1e-6),
    "periodic": (Elliptic(CUBE, exact="sin(2*pi*x + 1)*cos(2*pi*z + 0.3)*exp(y)", periodic=["x", "z"]), 1e-6),
    "waves": (Elliptic(CUBE, c=40, exact=SMOOTH), 1e-6),
    "layer": (Elliptic(CUBE, b=[300, 0, 0], exact="exp(-300*x)*cos(y) + z"), 1e-4),
    "front": (Elliptic(CUBE, exact="tanh(30*(x - 0.27)) + y"), 1e-6),
    "spot": (Elliptic(CUBE, exact="exp(-((x - 0.31)^2 + (y - 0.47)^2 + (z - 0.6)^2)/1e-5)"), 1e-2),
    "source": (
        Elliptic(
            CUBE,
            f=0,
            sources=[Source((0.3, 0.4, 0.6), -1)],
            exact="1/(4*pi*sqrt((x - 0.3)^2 + (y - 0.4)^2 + (z - 0.6)^2))",
        ),
        0.3,
    ),
    "far away": (
        Elliptic(Box((5e5, 4e6, -60), (5.02e5, 4.001e6, 0)), k=1e-9, exact="100 + sin(x/400)*cos(y/300 + z/50)"),
        1e-5,
    ),
}


def solved(problem, tolerance, **options):
    result = pdd.solve(problem, tolerance, **options)
    assert result.converged, result.cause
    return result


@pytest.mark.parametrize("control", ["residual", "direct"])
def test_torsion_of_a_cube(control):
    result = solved(Elliptic(CUBE, f=-1, boundary=Dirichlet(0)), 1e-5, probes=MIDDLE, control=control)
    assert result.estimate[0] == pytest.approx(0.0562128, abs=1e-7)
    assert (result.summary["steps"] > 0) == (control == "residual")


@pytest.mark.slow
@pytest.mark.parametrize("name", MANUFACTURED)
def test_the_estimate_covers_the_error(name):
    result = solved(*MANUFACTURED[name])
    assert result.summary["true_error"] <= result.error


def test_waves_in_the_data_do_not_hide_a_singular_edge():
    """One element of order 11 would resolve the waves, and look smooth, with twice the tolerance at its edge."""
    problem = Elliptic(
        **PRISM | {"f": "72*(cos(12*x)*sin(6*y)^2 + sin(6*x)^2*cos(12*y))"},
        exact=f"(x^2 + y^2)^(1/6)*sin({ANGLE}/3) + (sin(6*x)*sin(6*y))^2",
        boundary=Neumann(0, "(x == 0 and y < 0) or z*(1 - z) == 0"),
    )
    result = solved(problem, 0.035, control="direct")
    assert result.summary["true_error"] <= result.error


def test_walks_keep_the_rounds_level_as_the_subdomains_multiply():
    """Along an insulated bar. The local solves alone would take rounds in proportion to its length."""

    def rounds(length):
        problem = Elliptic(
            Box((0, 0, 0), (length, 2, 2)), f=-1 / length**2, boundary=[Dirichlet(0, "x == 0"), INSULATED]
        )
        result = solved(problem, 1e-6, probes=[(length, 1, 1)], subdomains=[length, 2, 2], control="residual")
        assert result.estimate[0] == pytest.approx(0.5, abs=1e-6)
        return len(result.summary["rounds"])

    assert rounds(32) <= 1.5 * rounds(8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flange", "stud"])
def test_thin_plates_do_not_stall_the_rounds(name):
    """With no source, what flows in must flow out, and u stays between the surroundings' values."""
    shapes = {
        "flange": {"holes": [Box((0.3, 0.02, 0.7), (1, 1, 1))]},
        "stud": {"materials": [Material(where="abs(y - 0.5) < 0.005 or (x < 0.01 and abs(y - 0.6) < 0.1)", k=2000)]},
    }
    walls = [Robin(10, 10, "x == 0", name="in"), Robin(3, 0, name="out")]
    outputs = [Output("in", flux="in"), Output("out", flux="out")]
    result = solved(Elliptic(CUBE, k=1, boundary=walls, outputs=outputs, **shapes[name]), 1e-2)
    assert result.outputs["in"]["value"] == pytest.approx(-result.outputs["out"]["value"], rel=1e-5)
    assert 0 < result.arrays["nodal_values"].min() < result.arrays["nodal_values"].max() < 1


def test_a_cube_less_an_octant_converges():
    problem = Elliptic(Box((-1, -1, -1), (1, 1, 1)), holes=[CUBE], f=-1, boundary=Dirichlet(0))
    probes = [(-0.01, -0.02, -0.03), (-0.03, -0.01, -0.02), (0.5, -1e-3, -1e-3)]
    rough, fine = (solved(problem, tolerance, probes=probes) for tolerance in (2e-2, 3e-3))
    assert np.abs(rough.estimate - fine.estimate).max() <= rough.error
    assert fine.estimate[0] == pytest.approx(fine.estimate[1], abs=1e-4)
    assert math.isnan(fine(0.5, 0.5, 0.5))


def test_a_layered_wall_with_a_foil():
    layers = [(0.015, 0.7), (0.0151, 200), (0.2, 0.035), (0.3, 1.1)]
    resistance = 0.13 + 0.04 + np.diff([0, *(end for end, _ in layers)]) @ [1 / k for _, k in layers]
    problem = Elliptic(
        Box((0, 0, 0), (0.3, 4, 2.5)),
        materials=[Material(where=f"x < {end}", k=k) for end, k in layers],
        boundary=[Robin("1/0.13", "293/0.13", "x < 1e-9", name="in"), Robin(25, 25 * 263, "x > 0.3 - 1e-9"), INSULATED],
        outputs=[Output("loss", flux="in", tolerance=1e-5)],
    )
    result = solved(problem, 1e-4, probes=[(0.1, 1, 1)])
    assert result.outputs["loss"]["value"] == pytest.approx(300 / resistance, abs=1e-5)
    assert result.summary["gradients"][0] == pytest.approx([-30 / resistance / 0.035, 0, 0], abs=1e-4)


def test_the_iron_bar_of_iso_10211():
    result = solved("iron-bar", None)
    assert result.outputs["heat flow"]["value"] / 20 == pytest.approx(0.540, abs=5e-4)
    assert result.estimate[0] / 20 == pytest.approx(0.805, abs=2e-3)


def test_outputs_are_within_their_errors():
    u = "exp(x)*cos(y) + z^2"
    outputs = [
        Output("q", flux="r", tolerance=1e-8),
        Output("part", integral="u*(x < 0.3)"),
        Output("slope", average="uz^2"),
    ]
    result = solved(Elliptic(CUBE, exact=u, boundary=Dirichlet(u, "x == 1", name="r"), outputs=outputs), 1e-3)
    exact = math.e * math.sin(1), math.expm1(0.3) * math.sin(1) + 0.1, 4 / 3
    for found, value in zip(result.outputs.values(), exact, strict=True):
        assert abs(found["value"] - value) <= found["error"] < 1e-6


@pytest.mark.parametrize("place", [0.37, 0.5, 0.8123])
def test_a_smooth_glue_line_is_found(place):
    problem = Elliptic(
        CUBE, k=f"1 - 0.99*exp(-((x - {place})/1e-4)^2)", boundary=ACROSS, outputs=[Output("q", flux="hot")]
    )
    extra = 1e-4 * quad(lambda t: 1 / (1 - 0.99 * math.exp(-t * t)) - 1, -9, 9, points=[0])[0]
    result = solved(problem, 1e-4, probes=[(0.2, 0, 0)])
    assert result.estimate[0] == pytest.approx(0.2 / (1 + extra), abs=result.error)


def test_a_small_source_with_a_sharp_rim_is_found():
    f = "-1e6*max(0, 1 - ((x - 0.31)^2 + (y - 0.47)^2 + (z - 0.6)^2)/1e-4)"
    result = solved(Elliptic(CUBE, f=f, boundary=Dirichlet(0, name="all"), outputs=[Output("q", flux="all")]), 0.5)
    assert abs(result.outputs["q"]["value"] + 8 * math.pi / 15) <= result.outputs["q"]["error"] < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("contrast", "converges"), [(10, True), (1000, False)])
def test_a_checkerboard_meets_its_tolerance_or_says_so(contrast, converges):
    k, outputs = f"where((x - 0.5)*(y - 0.5) > 0, {contrast}, 1)", [Output("q", flux="hot")]
    result = pdd.solve(Elliptic(CUBE, k=k, boundary=ACROSS, outputs=outputs), 0.05)
    assert result.converged == converges
    assert abs(result.outputs["q"]["value"] - math.sqrt(contrast)) <= result.outputs["q"]["error"]


def test_jumps_in_the_data_are_left_out_and_said():
    problem = Elliptic(
        CUBE, boundary=[Dirichlet(1, "z > 1 - 1e-9", name="lid"), Dirichlet(0)], outputs=[Output("q", flux="lid")]
    )
    result = solved(problem, 1e-2, probes=MIDDLE)
    assert result.estimate[0] == pytest.approx(1 / 6, abs=1e-5)
    assert (len(result.summary["excluded"]["edges"]), result.outputs["q"]["error"]) == (4, math.inf)


def test_python_functions_are_sampled_and_that_is_said():
    problem = Elliptic(
        CUBE, k=lambda x, y, z: 1 + x * y, f=lambda x, y, z: y, boundary=Dirichlet(lambda x, y, z: x + z)
    )
    result = solved(problem, 1e-6)
    assert (result(0.2, 0.9, 0.4), "sampling" in result.summary) == (pytest.approx(0.6, abs=1e-6), True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain": pdd.Ball((0, 0, 0), 1)}, 'takes only boxes; kind = "points"'),
        ({"holes": [pdd.Ball((0.5, 0.5, 0.5), 0.1)]}, r'holes\[0\].*kind = "points"'),
        ({"materials": [Material(where="x + y < 0.7", k=2)]}, 'slanted.*kind = "points"'),
        ({"f": "(x - 0.3)^2 + (y - 0.4)^2 + z^2 < 1e-6"}, "curved"),
        ({"f": "tanh((sqrt(x^2 + y^2 + z^2) - 0.5)/1e-4)"}, "too thin"),
        (
            {"boundary": [Dirichlet(1, "z == 1 and (x - 0.3)^2 + (y - 0.3)^2 < 1e-4"), INSULATED]},
            r"boundary\[0\].where.*curved",
        ),
        ({"holes": [Box((0, 0), (1, 1))]}, "three coordinates"),
        ({"holes": [Box((0, 0, 0), (0.5, 0.5, 1)), Box((0.5, 0.5, 0), (1, 1, 1))]}, "touch only along an edge"),
        (
            {"holes": [Box((0.4, 0, 0), (0.6, 1, 1))], "boundary": [Dirichlet(0, "x == 0"), INSULATED]},
            "cut off a piece",
        ),
        ({"boundary": INSULATED, "f": 1}, "differ by 1"),
        ({"boundary": Dirichlet(0, "x < 1e-9")}, "no condition applies"),
        ({"k": "x - 0.5"}, "positive definite"),
        ({"b": [1, 0]}, "three entries"),
        ({"f": "log(x - 0.5)"}, "not finite"),
    ],
)
def test_what_is_not_served_is_refused(changes, message):
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve(Elliptic(**{"domain": CUBE, "boundary": Dirichlet(0)} | changes), 1e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_first_mesh_that_cannot_fit_is_refused_with_the_memory_that_it_needs(dimension, monkeypatch):
    monkeypatch.setattr(job, "available_memory", lambda pool: 2**30)
    problem = Elliptic(Box([0] * dimension, [1] * dimension), f=-1, boundary=Dirichlet(0))
    with pytest.raises(pdd.InputError, match=r"27,000 subdomains.* at least [\d.]+ GB of memory.* have 1 GB"):
        pdd.solve(problem, 1e-3, subdomains=27_000)


def test_refinement_stops_short_of_the_memory_and_says_so(monkeypatch):
    monkeypatch.setattr(discretisation, "available_memory", lambda pool: 2e6)
    result = pdd.solve(Elliptic(CUBE, f=-1, boundary=Dirichlet(0)), 1e-9, probes=MIDDLE)
    assert "a finer mesh would need at least" in result.cause
    assert abs(result.estimate[0] - 0.0562128) < result.error < 1e-4


@pytest.mark.parametrize("side", [400, 257 * 2 * math.pi / 1.9, 5000, 1e5])
def test_waves_too_many_to_sample_are_counted_and_refused(side):
    problem = Elliptic(Box((0, 0, 0), (side, side, side)), exact="cos(1.9*x)*sin(1.9*y)*cos(1.9*z)")
    with pytest.raises(pdd.InputError, match="many waves") as refusal:
        pdd.solve(problem, 1e-5)
    count = float(re.search(r"take ([\d,]+) subdomains", str(refusal.value))[1].replace(",", ""))
    assert 4 < side / count ** (1 / 3) < 7  # as for `cubes`, a box is one or two waves wide


def test_a_tolerance_below_rounding_is_given_up_on_small_meshes():
    result = pdd.solve(Elliptic(CUBE, f=-1, boundary=Dirichlet(0)), 1e-30, probes=MIDDLE)
    assert "double precision" in result.cause
    assert result.summary["unknowns"] < 1e6
    assert abs(result.estimate[0] - 0.0562128) < result.error < 1e-5


def test_the_factorisations_are_counted():
    summary = solved(Elliptic(CUBE, f=-1, boundary=Dirichlet(0)), 1e-5).summary
    assert summary["meshes"] > 1
    assert summary["factorisations"] == summary["meshes"] * summary["subdomains"]


def test_the_error_of_the_quadrature_is_measured():
    """With the fluxes given, the level of u is the integral of f over that of c. Its error is the quadrature's."""
    problem = Elliptic(CUBE, c=-1e-3, f="-1e-3*(x + 0.01)^0.5", boundary=INSULATED, outputs=[Output("u", average="u")])
    result = solved(problem, 0.1)
    error = abs(result.outputs["u"]["value"] - (1.01**1.5 - 0.01**1.5) / 1.5)
    assert result.summary["error_parts"]["quadrature"] == pytest.approx(error, rel=0.5)
    constant = solved(Elliptic(CUBE, f=-1, boundary=Dirichlet(0)), 1e-3)
    assert constant.summary["error_parts"]["quadrature"] == 0


def test_files_hold_the_field(tmp_path):
    problem, _ = MANUFACTURED["walls"]
    solved(problem, 1e-6).save(tmp_path)
    result, mesh = pdd.load(tmp_path), meshio.read(tmp_path / "solution.vtu")
    for points, values in (
        (mesh.points, mesh.point_data["u"]),
        (result.arrays["nodes"], result.arrays["nodal_values"]),
        (mesh.points, result(*mesh.points.T)),
    ):
        x, y, z = points.T
        np.testing.assert_allclose(values, np.exp(x) * np.cos(y) + z**2 + 300, rtol=0, atol=1e-6)
    np.testing.assert_allclose(mesh.point_data["gradient"], result.gradient(*mesh.points.T), atol=1e-5)
    corners = mesh.points[mesh.cells_dict["hexahedron"]]
    assert np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1]).sum() == pytest.approx(1)
    with pytest.raises(TypeError, match="give x, y and z"):
        result(0.5, 0.5)


@pytest.mark.slow
def test_the_bits_depend_on_neither_the_ranks_nor_a_kill(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(
        'kind = "elliptic"\ntolerance = 1e-3\nprobes = [[0.2, 0.3, 0.4]]\n'
        "domain.box = [[0, 0, 0], [1, 1, 1]]\ndomain.subdomains = [3, 2, 2]\n"
        "domain.holes = [{box = [[0.6, 0.6, 0], [1, 1, 1]]}]\n"
        'equation = {k = "where(x < 0.3, 2 + sin(5*x*z), 1)", f = -1}\n'
        'boundary = [{name = "a", where = "z == 0", dirichlet = 0}, {robin = {coefficient = 3}}]\n'
        'output = [{name = "q", flux = "a"}]\n'
    )
    for ranks in (1, 2):
        assert start([str(case)], tmp_path / str(ranks), ranks).communicate()[1] == ""
    assert kill_and_resume([str(case)], tmp_path / "3", 2)[0] > 0
    assert bits(tmp_path / "1") == bits(tmp_path / "2") == bits(tmp_path / "3")
    assert pdd.load(tmp_path / "1").summary["method"]["control"] == "residual"
