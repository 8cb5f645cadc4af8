import numpy as np
import pytest
from scipy.stats import qmc

import pdd
from solvers.kernels import sobol
from solvers.models.random_poisson.sampler import RandomPoissonSampler
from solvers.models.sampler import Noise
from solvers.models.sde.sampler import SDESampler
from tests.accuracy import assert_accurate
from tests.references.expectations import PROBE, poisson_mean, poisson_variance

# Clark and Cameron's system, whose Levy area matters: E[Y^2] = 1/2.
CLARK_CAMERON = {"state": {"X": 0, "Y": 0}, "diffusion": {"X": [1, 0], "Y": [0, "X"]}, "quantity": "cos(Y)"}


@pytest.mark.parametrize(
    ("problem", "overrides", "expected"),
    [
        ("european", {"model.scheme": "euler"}, {"beta": 1, "gamma": 1}),
        ("european", {}, {"alpha": 1, "beta": 2}),
        ("digital", {}, {"beta": 1}),
        ("rod", {}, {"alpha": 2, "beta": 4, "gamma": 1}),
        (pdd.SDE(**CLARK_CAMERON), None, {"beta": 2}),
        (pdd.SDE(**CLARK_CAMERON, scheme="euler"), None, {"beta": 1}),
    ],
)
def test_rates(problem, overrides, expected):
    rates = pdd.diagnose(
        problem,
        overrides=overrides,
        levels=6 if problem == "rod" else 9,
        samples=10**6 if problem == "digital" else 50_000,
    ).summary["rates"]
    assert {name: rates[name] for name in expected} == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"estimator": "mlqmc"}, {"refinement": 3}])
def test_noise_that_does_not_commute(options):
    result = assert_accurate(pdd.SDE(**CLARK_CAMERON), 4e-3, np.cosh(1) ** -0.5, **options)
    assert result.summary["antithetic"]


def test_a_stiff_system_driven_in_time_gets_a_stable_coarsest_step():
    problem = pdd.SDE({"X": 1}, drift={"X": "-30*X + 30*sin(8*pi*t)"}, diffusion={"X": 1}, quantity=["X", "X^2"])
    mean = -30 * 8 * np.pi / (900 + 64 * np.pi**2)
    assert_accurate(problem, 3e-3, [mean, mean**2 + 1 / 60])


def test_numpy_functions_make_the_same_paths_as_expressions():
    text = pdd.SDE(**CLARK_CAMERON, drift={"X": "t - X"}, steps=2)
    functions = pdd.SDE(
        {"X": 0, "Y": 0},
        drift={"X": lambda t, x, y: t - x},
        diffusion={"X": [1, 0], "Y": [0, lambda t, x, y: x]},
        quantity=lambda t, x, y: np.cos(y),
        steps=2,
    )
    samplers = [SDESampler(each, 3) for each in (text, functions)]
    assert [each.prepare() for each in samplers] == [0, 0]
    compiled, interpreted = (each.sample(2, Noise(1, 0, 0, 5, replicates=3), True) for each in samplers)
    np.testing.assert_allclose(compiled, interpreted, atol=1e-8)
    assert pdd.solve(functions, 0.01).estimate == pytest.approx(pdd.solve(text, 0.01).estimate, abs=0.04)


def test_a_path_that_leaves_its_domain_is_named():
    with pytest.raises(pdd.SampleError, match=r"level \d+, sample \d+.*max"):
        pdd.solve(pdd.SDE({"X": 0.01}, diffusion={"X": "sqrt(X)"}, quantity="X > 0.01", scheme="euler", steps=4), 1e-2)


def test_scrambled_points_keep_the_strata_of_scipys_and_can_be_made_in_runs():
    keys = np.random.default_rng(0).integers(2**32, size=(5, 3, 2), dtype=np.uint32)
    points = sobol.scrambled_points(sobol.directions(5), keys, 0, 256)
    np.testing.assert_array_equal(sobol.scrambled_points(sobol.directions(5), keys, 77, 9), points[..., 77:86])
    plain = qmc.Sobol(5, scramble=False).random(256).T
    for cells in (2, 16, 256):
        ours, theirs = (points[:, 1] * cells).astype(int), (plain * cells).astype(int)
        np.testing.assert_array_equal(ours[:, :, None] == ours[:, None], theirs[:, :, None] == theirs[:, None])
    assert not np.isin(points[:, 0], points[:, 1]).any()


@pytest.mark.parametrize("steps", [1, 6, 16])
def test_the_bridge_gives_independent_unit_increments(steps):
    matrix = sobol.bridge(np.eye(steps), 1.0 + np.arange(steps) % 3)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(steps), atol=1e-14)


def test_spectral_level_variances_match_their_formula():
    rows = pdd.diagnose("random-poisson", levels=5, samples=4000).summary["levels"]
    for level, row in enumerate(rows):
        assert row["variance"] == pytest.approx(poisson_variance(level), rel=4 * np.sqrt(2 / 4000))


def test_finite_elements_converge_to_the_spectral_solution():
    noise, samplers = (
        Noise(0, 0, 0, 4),
        [RandomPoissonSampler(pdd.RandomPoisson(mean_k=1, solver=each), [PROBE], 2) for each in ("spectral", "fem")],
    )
    gaps = [np.abs(np.subtract(*(each.sample(level, noise, False)[0] for each in samplers))).max() for level in (2, 4)]
    assert gaps[1] < gaps[0] / 30 < 1e-3
    assert_accurate("random-poisson", 6e-3, poisson_mean(), overrides={"model.solver": "fem"})


@pytest.mark.parametrize(("modes", "bound"), [(2, 0.02), (8, 5e-4)])
def test_darcy_flow_matches_the_elliptic_solver(modes, bound):
    from solvers.models.random_poisson.elements import SeriesOnMesh

    source, log_a = np.zeros((2, modes, modes, 1))
    source[0, 1], log_a[1, 0] = 1, 0.4
    square = pdd.Box((0, 0), (np.pi, np.pi))
    problem = pdd.Elliptic(square, k="exp(0.4*cos(2*x)*cos(y))", f="sin(x)*sin(2*y)", boundary=pdd.Dirichlet(0))
    expected = pdd.solve(problem, 1e-5, probes=[(1, 0.7)]).estimate[0]
    assert SeriesOnMesh(modes, np.array([[1, 0.7]]), True).solve(source, log_a)[0, 0] == pytest.approx(
        expected, abs=bound
    )
