"""Solids of revolution, periodic sides, fluxes alone on the boundary, and c > 0."""

import numpy as np
import pytest

import pdd
from tests.references.parts import SQUARE


def solved(problem, tolerance, **options):
    result = pdd.solve(problem, tolerance, **options)
    assert result.converged
    assert result.summary.get("true_error", 0) <= tolerance
    return result


def test_fluxes_and_integrals_are_over_the_solid():
    outputs = [pdd.Output("loss", flux="side"), pdd.Output("volume", integral=1), pdd.Output("mean", average="u")]
    walls = [pdd.Neumann(0, "x < 1e-9"), pdd.Dirichlet(0, "x > 3 - 1e-9", name="side"), pdd.Neumann(0)]
    rod = pdd.Elliptic(pdd.Box((0, 0), (3, 2)), axisymmetric=True, k=5, f=-1, boundary=walls, outputs=outputs)
    result = solved(rod, 1e-8, probes=[(0, 1)])
    found = [*result.estimate, *(each["value"] for each in result.outputs.values())]
    assert found == pytest.approx([0.45, -18 * np.pi, 18 * np.pi, 0.225])


@pytest.mark.parametrize(
    "keys",
    [
        {"f": 0, "sources": [pdd.Source((0, 0), -1)], "exact": "1/(4*pi*sqrt(x^2 + y^2))"},
        {"f": 0, "k": "where(x^2 + y^2 < 0.25, 10, 1)", "exact": "y - 0.75*y*min(0.125/(x^2 + y^2)^1.5, 1)"},
        {"a": "1 + x^2", "b": ("x", 1), "exact": "cos(x)*sin(y)"},
    ],
    ids=["point source", "sphere", "manufactured"],
)
def test_solids_of_revolution(keys):
    solved(pdd.Elliptic(pdd.Box((0, -1), (1, 1)), axisymmetric=True, **keys), 1e-4)


@pytest.mark.parametrize("subdomains", [None, 1, (3, 2)])
def test_periodic_sides(subdomains):
    strip = pdd.Elliptic(SQUARE, periodic=["x"], k="2 + sin(2*pi*x)", exact="sin(2*pi*x + 1)*exp(y) + y")
    assert "periodic" in solved(strip, 1e-7, subdomains=subdomains).summary["method"]["reason"]
    wave = "sin(pi*x + 1)*cos(2*pi*y)"
    torus = pdd.Elliptic(pdd.Box((1, 2), (3, 3)), periodic=["x", "y"], f=f"-5*pi^2*{wave}", exact=wave)
    solved(torus, 1e-7, subdomains=subdomains)


def test_a_periodic_cell_gives_the_same_wherever_it_is_cut():
    def flux(shift):
        k = f"where(sin(2*pi*(x - {shift}))*(y - 0.5) > 0, 100, 1)"
        walls, outputs = [pdd.Dirichlet(0, "y < 1e-9"), pdd.Dirichlet(1, name="top")], [pdd.Output("q", flux="top")]
        return solved(pdd.Elliptic(SQUARE, periodic="x", k=k, boundary=walls, outputs=outputs), 1e-4).outputs["q"][
            "value"
        ]

    assert flux(0) == pytest.approx(flux(0.13), rel=1e-6)


def test_with_fluxes_alone_the_mean_is_zero():
    solved(pdd.Elliptic(SQUARE, f="-4*pi^2*cos(2*pi*x)", exact="cos(2*pi*x)", boundary=pdd.Neumann(0)), 1e-9)
    walls = [pdd.Neumann(1, "x < 1e-9"), pdd.Neumann(-1, "x > 1 - 1e-9"), pdd.Neumann(0)]
    result = solved(pdd.Elliptic(SQUARE, k="where(x < 0.5, 1e-4, 1e4)", boundary=walls), 1e-4, probes=[(0, 0), (1, 1)])
    assert result.estimate == pytest.approx([3750.0000125, -1250.0000375], abs=1e-4)


def test_fluxes_that_do_not_balance_are_refused_with_the_imbalance():
    with pytest.raises(pdd.InputError, match=r"differ by 4\.8\."):
        pdd.solve(pdd.Elliptic(pdd.Box((0, 0), (3, 2)), k=7, f=1.3, boundary=pdd.Neumann(0.3)), 1e-3)


@pytest.mark.parametrize(("c", "warned"), [(4, False), (19.7, True), (1000, False)])
def test_a_positive_c_is_solved_directly(c, warned):
    summary = solved(pdd.Elliptic(SQUARE, c=c, exact="sin(3*x)*exp(y)"), 1e-7).summary
    assert "c is positive" in summary["method"]["reason"]
    assert ("near an eigenvalue, within about 2e-03" in "".join(summary.get("warnings", []))) == warned


@pytest.mark.parametrize(
    ("c", "options", "cause"), [("2*pi^2", {}, "eigenvalue"), (4, {"control": "residual"}, "c is positive")]
)
def test_what_cannot_be_solved_says_why(c, options, cause):
    result = pdd.solve(pdd.Elliptic(SQUARE, c=c, f=-1, boundary=pdd.Dirichlet(0)), 1e-3, **options)
    assert not result.converged and cause in result.cause
