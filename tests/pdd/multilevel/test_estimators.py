import json

import meshio
import numpy as np
import pytest
from scipy import stats

import pdd
from pdd.multilevel.errors.richardson import romberg_weights
from tests.accuracy import assert_accurate, assert_error_is_honest
from tests.references.expectations import ANSWERS, ESTIMATORS, PROBE, applies, cost_slope


def model(function, **options):
    """Make a model whose value is `function(level, z)`, for a standard normal z."""

    def sample(level, count, rng):
        z = rng.standard_normal(count)
        return function(level, z), function(level - 1, z)

    return pdd.Model(sample, **options)


SMOOTH = model(lambda level, z: z**2 + 0.5**level * (1 + z))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "estimator"), [(n, e) for n in ANSWERS for e in ESTIMATORS if applies(n, e)])
def test_the_error_is_within_the_tolerance(name, estimator):
    exact, tolerance = ANSWERS[name]
    assert_accurate(name, 3 * tolerance, exact, **ESTIMATORS[estimator])


@pytest.mark.parametrize(
    ("estimator", "low", "high"), [("mc", -3.4, -2.6), ("mlmc", -2.2, -1.8), ("mlqmc", -1.6, -0.7)]
)
def test_cost_against_tolerance(estimator, low, high):
    assert low < cost_slope(estimator, [0.08, 0.04, 0.02, 0.01], 2)[0] < high


def test_romberg_weights_cancel_the_bias():
    sizes = 0.5 ** np.arange(4)
    assert romberg_weights(4, np.array([0.5]))[:, 0] @ np.diff(
        7 + sizes + 3 * sizes**2 - sizes**3, prepend=0
    ) == pytest.approx(7)


def test_corrections_that_are_exactly_zero():
    result = pdd.solve(model(lambda level, z: z), 1e-2)
    assert result.converged
    assert abs(result.estimate[0]) < 0.04
    assert result.summary["rates"]["alpha"] is None


def test_a_huge_mean_with_unit_variance():
    result = assert_accurate(model(lambda level, z: 1e9 + z * (1 + 0.25**level)), 1e-2, 1e9)
    first = result.summary["levels"][0]
    assert first["variance"] == pytest.approx((1 + 0.25 ** first["level"]) ** 2, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mc", "mlmc"])
def test_a_rare_event_that_the_pilot_misses(estimator):
    assert_accurate(model(lambda level, z: np.where(z > 3.9, 1.0, 0.0)), 1e-5, stats.norm.sf(3.9), estimator=estimator)


def test_a_constant_is_returned_with_a_warning():
    result = pdd.solve(model(lambda level, z: 0 * z + 0.1), 1e-3)
    assert result.converged
    assert result.estimate[0] == 0.1
    assert "no sample differed" in result.summary["warnings"][0]


@pytest.mark.parametrize("estimator", ["mc", "mlmc"])
def test_a_model_that_does_not_converge(estimator):
    result = pdd.solve(model(lambda level, z: z + level), 1e-2, estimator=estimator)
    assert not result.converged
    assert "does not converge" in result.cause


def test_too_few_levels_are_admitted():
    result = pdd.solve(SMOOTH, 1e-2, max_levels=3)
    assert not result.converged
    assert result.error == pytest.approx(0.25, rel=0.3)
    assert "finest allowed" in result.cause


@pytest.mark.parametrize("estimator", ["mc", "mlmc", "mlqmc"])
def test_a_budget_is_kept_and_with_a_tolerance_the_first_to_bind_decides(estimator):
    problem = pdd.SDE({"X": 1}, diffusion={"X": "X/2"}, quantity="X^2")
    alone = pdd.solve(problem, budget=1e5, estimator=estimator)
    assert alone.converged
    assert 3e4 < alone.summary["steps"] <= 1e5
    assert_error_is_honest(lambda seed: pdd.solve(problem, budget=1e5, estimator=estimator, seed=seed), np.exp(0.25))
    short, enough = (pdd.solve("european", each, budget=1e5, estimator=estimator) for each in (1e-4, 0.5))
    assert "budget" in short.cause
    assert short.summary["steps"] <= 1e5
    assert enough.converged


def test_a_tolerance_beyond_the_budget_does_not_spend_it_on_a_few_samples_of_a_fine_level():
    within, beyond = (
        np.median([pdd.solve("european", each, budget=1e6, estimator="mc", seed=seed).error for seed in range(7)])
        for each in (0.1, 1e-5)
    )
    assert beyond < 1.5 * within


def test_given_samples_and_constants_are_followed():
    assert [row["samples"] for row in pdd.solve(SMOOTH, samples=[1001, 37, 2]).summary["levels"]] == [1001, 37, 2]
    constants = {"alpha": 1, "beta": 2, "bias": 1, "variance": 3, "level_variance": 1}
    assert_accurate(SMOOTH, 0.02, 1, allocation="a-priori", constants=constants)


def test_every_quantity_of_a_vector_is_within_the_tolerance():
    vector = model(lambda level, z: np.column_stack([z, 5 * z * (1 + 0.5**level), 0.5**level + z / 9]))
    assert max(assert_accurate(vector, 0.03, np.zeros(3)).summary["errors"]) <= 0.03


def test_no_two_batches_share_their_random_numbers():
    seen = []

    def sample(level, count, rng):
        seen.append(rng.random(count))
        return seen[-1], seen[-1]

    pdd.solve(pdd.Model(sample), samples=[5000, 3000, 100])
    values = np.concatenate(seen[1:])  # the first call only counts the quantities
    assert len(seen) > 20
    assert len(np.unique(values)) == len(values) == 8100


def test_measured_costs_are_recorded_and_repeat_the_bits():
    first = pdd.solve("rod", 0.05, overrides={"model.cost": "measured"}).summary
    again = pdd.solve("rod", 0.05, overrides={"model.cost": first["measured_cost"]}).summary
    assert (again["estimate"], again["levels"]) == (first["estimate"], first["levels"])


def test_failed_samples_stop_the_run_unless_dropping_is_chosen():
    def raising(level, count, rng):
        values = np.array([rng.random() for _ in range(count)])
        if level == 1 and (values > 0.97).any():
            raise ArithmeticError("diverged")
        return values, values

    for problem in (pdd.Model(raising), model(lambda level, z: np.where((z > 1.9) & (level == 1), np.nan, z))):
        with pytest.raises(pdd.SampleError, match=r"level [12], sample \d+"):
            pdd.solve(problem, samples=[100, 300, 300])
        summary = pdd.solve(problem, samples=[100, 300, 300], drop_failed=True).summary
        assert 0 < summary["dropped"] < 50
        assert "dropped" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (pdd.Model(lambda level, count, rng: rng.random(count)), {}, "two real arrays"),
        (SMOOTH, {"estimator": "mlqmc"}, "give model.dimension"),
        (SMOOTH, {"estimater": "mc"}, "did you mean 'estimator'"),
        (SMOOTH, {"budget": 3}, "smallest pilot"),
        ("rod", {"overrides": {"model.sampler": "rod.py:smaple"}}, "it defines: integral, sample"),
        ("european", {"overrides": {"model.drift.Z": 1}}, "not in the state"),
        ("heston", {"overrides": {"model.diffusion.S": ["S"]}}, "needs 2 terms"),
        ("random-poisson", {"probes": [[4, 1]]}, "outside"),
    ],
)
def test_bad_input(problem, options, message):
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve(problem, 0.1, **options)


def test_diagnose_finds_a_wrong_coupling_and_high_kurtosis():
    def warnings(problem):
        return " ".join(pdd.diagnose(problem, levels=5, samples=20_000).summary["warnings"])

    assert not warnings(SMOOTH)
    assert "kurtosis" in warnings("digital")
    assert "share their noise" in warnings(pdd.Model(lambda level, count, rng: tuple(rng.random((2, count)))))
    assert "telescoping" in warnings(pdd.Model(lambda level, count, rng: (z := rng.random(count), z + 0.3**level)))


@pytest.mark.parametrize("estimator", ["mc", "mlmc"])
def test_the_plan_is_near_the_run(estimator):
    planned = pdd.plan("european", 0.02, estimator=estimator)
    ran = pdd.solve("european", 0.02, estimator=estimator)
    assert 0.4 < planned["steps"] / ran.summary["steps"] < 2.5
    assert planned["pilot_steps"] < ran.summary["steps"] / 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [("rod", "--set", "method.samples=[1001, 7, 2]"), ("heston", "--set", "method.estimator=mlqmc"), ("darcy",)],
    ids=["counts that do not divide, and idle ranks", "mlqmc", "fields"],
)
def test_the_same_bits_on_1_2_and_3_ranks(command, tmp_path, words):
    summaries = []
    for ranks in (1, 2, 3):
        command("run", *words, "--set", "tolerance=0.02", "-o", ranks, ranks=ranks)
        summaries.append(json.loads((tmp_path / f"{ranks}/summary.json").read_text()))
    assert all(
        (each["estimate"], each["levels"]) == (summaries[0]["estimate"], summaries[0]["levels"]) for each in summaries
    )


@pytest.mark.slow
def test_fields_are_written_and_diagnose_prints_its_table(command, tmp_path):
    assert (
        command("run", "random-poisson", "-o", "out", "--set", f"probes=[{list(PROBE)}, ['pi/2', 'pi/2']]").returncode
        == 0
    )
    mesh = meshio.read(tmp_path / "out/solution.vtu")
    result = pdd.load(tmp_path / "out")
    centre = np.abs(mesh.points[:, :2] - np.pi / 2).sum(axis=1).argmin()
    odd = np.arange(1.0, 99, 2) ** 2
    assert mesh.point_data["mean"][centre] == pytest.approx(result.estimate[1])
    assert mesh.point_data["variance"][centre] == pytest.approx((np.add.outer(odd, odd) ** -4.25).sum(), abs=3e-3)
    assert "kurtosis" in command("diagnose", "european", "--samples", 1000, plots=True).stdout
    assert (tmp_path / "european-diagnosis/levels.png").exists()
