"""Elliptic problems with uncertain inputs, against exact statistics."""

import dataclasses
import math

import meshio
import numpy as np
import pytest

import pdd
from pdd import Ball, Box, Dirichlet, Elliptic, LogNormal, Material, Neumann, Normal, Output, Robin, Source, Uniform
from solvers.models.random_elliptic.sampler import RandomEllipticSampler
from solvers.models.sampler import Noise
from tests.accuracy import assert_accurate
from tests.references.uncertain import BAR, KNOWN, LEFT_TO_RIGHT, SQUARE, TORSION, darcy, lognormal

FLUX = [Output("q", flux="inlet")]
# Each has one parameter p, the probes, and the share of each quantity by which level 3 may be off.
PARTS = {
    "a fin": (
        Elliptic(
            Box((0, 0), (0.1, 0.004)),
            k="150*p",
            boundary=[Dirichlet(373.15, where="x < 1e-9", name="inlet"), Robin("20*p^2", "20*p^2*293.15")],
            outputs=FLUX,
        ),
        [(0.1, 0.002)],
        1e-5,
    ),
    "a corner": (
        Elliptic(
            pdd.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]),
            c="-p",
            f="-p*x",
            boundary=Dirichlet(0),
            outputs=[Output("energy", integral="ux^2 + p*uy^2")],
        ),
        [(0.9, 0.9)],
        3e-4,
    ),
    "a drift's layer": (Elliptic(SQUARE, k=1e-3, b=["-p", 0], f=-1, boundary=Dirichlet(0)), [(0.999, 0.5)], 3e-3),
    "an inclusion": (
        Elliptic(SQUARE, materials=[Material(Ball((0.5, 0.5), 0.2), k="20*p")], boundary=LEFT_TO_RIGHT, outputs=FLUX),
        [(0.4, 0.5)],
        1e-5,
    ),
    "a glue line": (
        Elliptic(
            SQUARE, materials=[Material(Box((0.3, 0), (0.3002, 1)), k="p/1e3")], boundary=LEFT_TO_RIGHT, outputs=FLUX
        ),
        [(0.6, 0.5)],
        1e-7,
    ),
    "axisymmetric, with no Dirichlet wall": (
        Elliptic(
            Box((0, 0), (0.02, 0.1)),
            axisymmetric=True,
            k="10*p*(1 + 10*y)",
            f=-1e6,
            boundary=Robin(500, 1e4, name="inlet"),
            outputs=[*FLUX, Output("mean", average="u")],
        ),
        [(0, 0.05)],
        1e-4,
    ),
    "periodic, with shared factors": (
        Elliptic(
            SQUARE, holes=[Ball((0.5, 0.5), 0.25)], periodic=["x", "y"], f="-1 - p*sin(2*pi*x)", boundary=Dirichlet("p")
        ),
        [(0.1, 0.3)],
        1e-5,
    ),
    "fluxes alone": (Elliptic(SQUARE, k="p", f="p^2*cos(pi*x)", boundary=Neumann(0)), [(0, 0.3)], 1e-5),
    "a matrix a": (
        Elliptic(Ball((0, 0), 1), a=[["1 + p*x^2", "0.3*p"], ["0.3*p", 1]], f=-1, boundary=Dirichlet("x")),
        [(0.2, 0.1)],
        1e-5,
    ),
    "a narrow spot": (
        Elliptic(SQUARE, k="p", f="-exp(-((x - 0.31)^2 + (y - 0.62)^2)/1e-6)*1e6", boundary=Dirichlet(0)),
        [(0.31, 0.62)],
        1e-3,
    ),
    "beyond the first eigenvalue": (Elliptic(SQUARE, c="25 + 5*p", f=1, boundary=Dirichlet(0)), [(0.5, 0.5)], 1e-4),
    "a well, on a map": (
        Elliptic(
            Box((512000, 5400000), (514000, 5401000)),
            k="2e-3*p",
            sources=[Source((513200, 5400400), 0.01)],
            boundary=[Dirichlet(0, where="x < 512000.001", name="inlet"), Neumann(0)],
            outputs=FLUX,
        ),
        [(513200.15, 5400400)],
        1e-4,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
def test_a_sample_is_the_solution_for_its_inputs(name):
    problem, probes, share = PARTS[name]
    stated = pdd.RandomElliptic(
        dataclasses.replace(problem, outputs=[*problem.outputs, Output("p", average="p")]), {"p": Uniform(1, 2)}
    )
    *found, p = RandomEllipticSampler(stated, probes, 2).sample(3, Noise(0, 0, 0, 3), False)[0][:, 2]
    fixed = pdd.solve(
        dataclasses.replace(problem, parameters={"p": p}), share * abs(found[0]) / 10, probes=probes, control="direct"
    )
    assert found == pytest.approx([*fixed.estimate, *(each["value"] for each in fixed.outputs.values())], rel=share)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mlmc", "mlqmc"])
@pytest.mark.parametrize("name", [name for name in KNOWN if "stock" not in name])
def test_the_error_is_within_the_tolerance(name, estimator):
    KNOWN[name].check(looser=3, estimator=estimator)


@pytest.mark.slow
def test_an_interface_that_moves():
    layered = Elliptic(SQUARE, k="where(x < p, 1, 10)", boundary=LEFT_TO_RIGHT, outputs=FLUX)
    assert_accurate(pdd.RandomElliptic(layered, {"p": Uniform(0.3, 0.6)}), 0.02, math.log(0.64 / 0.37) / 0.27)


def test_darcy_flow_has_the_rates_of_a_smooth_field_and_its_exact_mean_logarithm():
    """Turned by a right angle, the square with 1/k has the inverse flux. As 1/k has the law of k, E[log flux] is 0."""
    rates = pdd.diagnose(darcy(), levels=4, samples=200).summary["rates"]
    assert rates["beta"] > rates["gamma"] > 1.9
    problem = darcy()
    sampler = RandomEllipticSampler(problem, (), 2)
    logarithms = np.log(sampler.sample(2, Noise(0, 0, 0, 4000), False)[0][0])
    assert abs(logarithms.mean()) < 3 * logarithms.std() / 4000**0.5 < 0.015


def test_the_mean_and_the_deviation_are_written_as_fields(tmp_path):
    result = pdd.solve(BAR, 2e-3)
    result.save(tmp_path)
    mesh = meshio.read(tmp_path / "solution.vtu")
    exact = pdd.solve("torsion", 1e-6)(*mesh.points[:, :2].T)
    assert np.abs(mesh.point_data["mean"] - exact * lognormal(0, 0.5, "mean")).max() < 6e-3
    assert np.abs(mesh.point_data["deviation"] - exact * lognormal(0, 0.5, "variance") ** 0.5).max() < 0.05 * TORSION
    assert "fields" in pdd.load(tmp_path).plot()


def test_only_random_data_share_one_factorisation():
    loaded = pdd.RandomElliptic(Elliptic(SQUARE, f="q", boundary=Dirichlet("q")), {"q": Normal(0, 1)})
    assert RandomEllipticSampler(loaded, [(0.5, 0.5)], 2).level(1).system.shares_factors
    assert not RandomEllipticSampler(BAR, [(0.5, 0.5)], 2).level(1).system.shares_factors


FIELD = {"p": pdd.GaussianField("matern", length=0.3)}


@pytest.mark.parametrize(
    ("keys", "inputs", "message"),
    [
        ({"k": "p"}, {"p": Normal(1, 1)}, "is not positive.*lognormal"),
        ({"c": "p^2"}, {"p": Uniform(4, 5)}, "passes an eigenvalue"),
        ({"f": "p", "boundary": Neumann(0)}, {"p": Normal(0, 1)}, "Balance them"),
        ({"boundary": [Dirichlet(0, where="x < p/2"), Neumann(0)]}, {"p": Uniform(1, 1.5)}, "may not be random"),
        ({"sources": [Source((0.5, 0.5), "p")]}, {"p": Normal(0, 1)}, "at a point source"),
        ({"f": "exp(-((x - p)^2 + (y - 0.5)^2)/1e-8)"}, {"p": Uniform(0.2, 0.8)}, "No mesh can follow"),
        ({"f": "p"}, {"p": pdd.GaussianField("matern", length=1e-4)}, "too short"),
        ({"f": "p"}, {"p": pdd.GaussianField("spherical", length=1)}, "random.p.field"),
        ({"k": "p"}, {"p": LogNormal(200, 20)}, "natural logarithm"),
        ({"f": "x"}, {"x": Normal(0, 1)}, "random.x"),
        ({"f": "log(p)"}, FIELD, "equation.f: is not finite"),
        ({}, {}, "names no input"),
    ],
)
def test_bad_input(keys, inputs, message):
    problem = Elliptic(SQUARE, **{"f": 1, "boundary": Dirichlet(0)} | keys)
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve(pdd.RandomElliptic(problem, inputs), 1e-3, probes=[(0.5, 0.5)])
