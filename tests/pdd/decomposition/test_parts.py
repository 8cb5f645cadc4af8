"""Materials, sources and outputs, against exact answers."""

import dataclasses

import meshio
import numpy as np
import pytest

import pdd
from tests.references import parts, tensor_fem
from tests.references.parts import SQUARE

PARTS = {
    "wall with a foil": parts.layered_wall([0.0125, 1e-5, 0.1, 0.2], [0.2, 1e-4, 0.035, 2]),
    "turned wall": parts.layered_wall([0.0125, 1e-5, 0.1, 0.2], [0.2, 230, 0.035, 2], 0.4),
    **{f"inclusion {each:g}": parts.inclusion(each) for each in (1e-8, 1e-6, 0.2, 1e3, 1e6, 1e8)},
    **{f"checkerboard {each:g}": parts.checkerboard(each) for each in (3, 161.45, 1e6)},
    "capacitor": parts.coaxial([1e-4, 1e-3, 1.1e-3, 5e-3], [2, 300, 4]),
    "well": parts.well(),
    "well of radius 0.1": parts.well(radius=0.1),
}


def assert_outputs(part, result):
    for name, exact in part.outputs.items():
        assert abs(result.outputs[name]["value"] - exact) <= result.outputs[name]["error"] < 1e-2 * abs(exact), name


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
def test_exact_answers(name):
    result = (part := PARTS[name]).solve(1e-5)
    assert result.converged
    assert part.error(result) <= result.error
    assert_outputs(part, result)


@pytest.mark.parametrize("contrast", [2, 100, 1e4])
def test_a_chequered_plate_conducts_as_the_geometric_mean(contrast):
    assert_outputs(part := parts.chequered_plate(contrast), part.solve(1e-4))


def test_the_roof_agrees_with_an_independent_solve():
    result, (points, values, flow) = pdd.solve("roof"), tensor_fem.roof(3, 6)
    assert result.converged
    assert np.abs(result(*points) - values).max() < 0.02
    assert result.outputs["heat flow"]["value"] == pytest.approx(flow, abs=1e-3)
    assert [*result.estimate[:2], flow] == pytest.approx([7.1, 16.8, 9.5], abs=0.1)


def test_a_material_keeps_what_it_leaves_out_and_the_first_applies():
    materials = [pdd.Material(where="x < 0.25", f=-1), pdd.Material(pdd.Box((0, 0), (0.5, 1)), k=5, b=(1, 0), c=-2)]
    typed = {
        "k": "where(0.25 < x < 0.5, 5, 2)",
        "b": ("0.25 < x < 0.5", 0),
        "c": "-2*(0.25 < x < 0.5)",
        "f": "where(x < 0.25, -1, 3)",
    }
    problems = pdd.Elliptic(SQUARE, k=2, f=3, materials=materials), pdd.Elliptic(SQUARE, **typed)
    x, y = np.random.default_rng(0).random((2, 100))
    one, other = (pdd.solve(dataclasses.replace(each, boundary=pdd.Dirichlet(0)), 1e-6)(x, y) for each in problems)
    np.testing.assert_allclose(one, other, atol=2e-6)


@pytest.mark.parametrize("other", [pdd.Ball((0.7, 0.5), 0.2), pdd.Ball((0.25, 0.5), 0.25), pdd.Box((0.5, 0), (1, 1))])
def test_materials_that_touch_give_the_same_whether_or_not_a_cut_passes_there(other):
    problem = pdd.Elliptic(
        SQUARE,
        materials=[pdd.Material(pdd.Ball((0.3, 0.5), 0.2), k=20), pdd.Material(other, k=5)],
        boundary=pdd.Dirichlet("x"),
    )
    one, two = (pdd.solve(problem, 1e-4, probes=[(0.4, 0.6)], subdomains=each) for each in ((2, 2), (3, 1)))
    assert one.converged and two.converged and one.estimate == pytest.approx(two.estimate, abs=2e-4)


def test_an_elliptic_inclusion_is_traced():
    """Its field is uniform, and smaller by the factor (a + b) / (a + k b)."""
    a, b, k = 0.3, 0.1, 20
    focus, inside = a * a - b * b, (a + b) / (a + k * b)

    def exact(x, y):
        z = x + 1j * y + 1e-20
        outside = (z + a * b * (1 - k) * inside / (z + z * np.sqrt(1 - focus / z**2))).real
        return np.where((x / a) ** 2 + (y / b) ** 2 < 1, inside * x, outside)

    problem = pdd.Elliptic(
        pdd.Box((-0.5, -0.5), (0.5, 0.5)), k=f"where((x/{a})^2 + (y/{b})^2 < 1, {k}, 1)", boundary=pdd.Dirichlet(exact)
    )
    result = (part := parts.Part(problem, exact, 1)).solve(1e-4)
    assert part.error(result) <= result.error <= 1e-4


@pytest.mark.parametrize("subdomains", [1, (3, 2)])
def test_fluxes_balance_the_source_however_coarse_the_mesh(subdomains):
    boundary = [
        pdd.Dirichlet("y", "x < 1e-9", name="left"),
        pdd.Dirichlet("x*y", "y < 1e-9 and x < 0.5", name="foot"),
        pdd.Robin(3, 1, "y > 1 - 1e-9", name="top"),
        pdd.Neumann(0.5, name="rest"),
    ]
    problem = pdd.Elliptic(
        SQUARE,
        k="where(x + y < 0.9, 7, 1 + x)",
        f="x*y",
        sources=[pdd.Source((0.7, 0.4), -2)],
        boundary=boundary,
        outputs=[pdd.Output(each.name, flux=each.name) for each in boundary],
    )
    fluxes = [each["value"] for each in pdd.solve(problem, 0.5, subdomains=subdomains).outputs.values()]
    assert (sum(fluxes), fluxes[-1]) == pytest.approx((0.25 - 2, 0.75), abs=1e-7)


@pytest.mark.slow
def test_an_output_is_refined_for_until_it_meets_its_own_tolerance():
    def solve(tolerance):
        outputs = [pdd.Output("current", flux="anode", tolerance=tolerance)]
        return pdd.solve(dataclasses.replace(parts.chequered_plate(25).problem, outputs=outputs), 0.5)

    loose, tight, hopeless = solve(None), solve(1e-7), solve(1e-17)
    assert loose.outputs["current"]["error"] > 1e-5
    assert tight.converged and abs(tight.outputs["current"]["value"] - 5) <= tight.outputs["current"]["error"] <= 1e-7
    assert not hopeless.converged and "the output 'current'" in hopeless.cause


def test_a_flux_beside_a_jump_is_said_to_be_infinite():
    boundary = [pdd.Dirichlet(1, "y > 1 - 1e-9", name="lid"), pdd.Dirichlet(0)]
    result = pdd.solve(pdd.Elliptic(SQUARE, boundary=boundary, outputs=[pdd.Output("q", flux="lid")]), 1e-2)
    assert result.outputs["q"]["error"] == np.inf
    assert any("infinite" in each for each in result.summary["warnings"])


def test_gradients_at_probes_anywhere_and_in_the_files(tmp_path):
    def exact(x, y):
        return np.stack([np.cos(x / 10) * y / 10, np.sin(x / 10)], axis=-1)

    result = pdd.solve(pdd.Elliptic(pdd.Ball((5, 5), 30), exact="sin(x/10)*y"), 1e-6, probes=[(1, 2), (35, 5)])
    errors = np.abs(result.summary["gradients"] - exact(*np.transpose(result.summary["probes"]))).max(axis=1)
    assert (errors <= result.summary["gradient_errors"]).all() and max(result.summary["gradient_errors"]) < 1e-4
    result.save(tmp_path)
    x, y = np.meshgrid([-10.0, 3, 20], [0.0, 11])
    np.testing.assert_allclose(pdd.load(tmp_path).gradient(x, y), exact(x, y), atol=1e-5)
    assert np.isnan(result.gradient(99, 0)).all()
    mesh = meshio.read(tmp_path / "solution.vtu")
    np.testing.assert_allclose(mesh.point_data["gradient"][:, :2], exact(*mesh.points.T[:2]), atol=1e-4)


def test_the_excluded_disc_leaves_a_probe_near_a_well_outside():
    result = (part := parts.well()).solve(1e-4, probes=[(200.15, 100), (200, 100)])
    assert result.summary["excluded"]["radius"] < 0.15
    assert result.estimate[0] == pytest.approx(part.exact(200.15, 100), abs=5e-4)
    assert any("probes[1]" in each for each in result.summary["warnings"])


def test_stretched_elements_are_stored(tmp_path):
    (part := parts.checkerboard(100)).solve(1e-3).save(tmp_path)
    near = np.geomspace(1e-12, 0.5, 40)
    np.testing.assert_allclose(pdd.load(tmp_path)(near, -near / 3), part.exact(near, -near / 3), atol=2e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"material": [{"k": 2}]}, "exactly one of box, ball, polygon, where and tag"),
        ({"material": [{"where": "x > 3", "k": 2}]}, r"material\[0\]: applies nowhere"),
        ({"material": [{"tag": "steel", "k": 2}]}, "no tag of a mesh"),
        ({"material": [{"where": "x > 0", "k": -2}]}, "not positive definite"),
        ({"material": [{"where": "x > 0", "k": 2}], "equation.a": 2}, "materials give k"),
        ({"material": {"where": "x > 0", "k": 2}}, "double brackets"),
        ({"source": [{"at": [3, 0], "strength": 1}]}, "outside the domain"),
        ({"source": [{"at": [1, 0], "strength": 1}]}, "Dirichlet boundary"),
        ({"output": [{"name": "q", "flux": "wall"}]}, "no part of the boundary is named 'wall'"),
        ({"output": [{"name": "q", "integral": "u", "average": "u"}]}, "exactly one"),
        ({"output": [{"name": "q", "integral": "u"}] * 2}, "no other output"),
        ({"output": [{"name": "q", "integral": "log(-u)"}]}, "not finite"),
        ({"output": [{"name": "q", "integral": "u"}], "parameters.u": 1}, "rename it"),
        ({"equation.c": 1, "method.control": "none"}, "does not serve c > 0"),
        ({"equation.k": "1 + (x > 0)", "method.control": "pathwise"}, "does not serve a k that jumps"),
        ({"domain.axisymmetric": True}, "x >= 0"),
        ({"domain.periodic": ["z"]}, "'x' or 'y'"),
        ({"kind": "parabolic"}, 'kind = "points"'),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve("torsion", 1e-2, overrides=keys)
