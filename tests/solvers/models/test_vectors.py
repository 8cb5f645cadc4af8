"""Vector states, correlated noise, Stratonovich's calculus and several times."""

import numpy as np
import pytest
from scipy.stats import norm

import pdd
from solvers.expressions.expression import FUNCTIONS, variable
from solvers.expressions.parser import parse
from solvers.models.sampler import Noise
from solvers.models.sde.coupling import Routine
from solvers.models.sde.machine import Legs, Machine, Randomness
from tests.accuracy import assert_accurate

GEOMETRIC = "exp(-0.05)*max(exp(mean(log(S))) - 100, 0)"


def basket(count, correlation):
    deviation = 0.2 * np.sqrt((1 + (count - 1) * correlation) / count)
    d = 0.03 / deviation
    return 100 * np.exp(-0.05) * (np.exp(0.03 + deviation**2 / 2) * norm.cdf(d + deviation) - norm.cdf(d))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mlmc", "mlqmc"])
@pytest.mark.parametrize(
    ("count", "correlation", "matrix"),
    [(50, 0.3, False), (10, 0.3, True), (3, -0.4, False), (4, 1, True), (5, None, False)],
)
def test_geometric_baskets(count, correlation, matrix, estimator):
    given = correlation + (1 - correlation) * np.eye(count) if matrix else correlation
    problem = pdd.SDE(
        {"S": [100] * count}, drift={"S": "0.05*S"}, diffusion={"S": "0.2*S"}, correlation=given, quantity=GEOMETRIC
    )
    result = assert_accurate(problem, 0.045, basket(count, correlation or 0), estimator=estimator)
    assert not result.summary["antithetic"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "covariance"),
    [
        ({"state": {"X": [0, 0]}, "diffusion": {"X": "s"}, "correlation": 0.5, "parameters": {"s": [2, 3]}}, 3),
        ({"state": {"X": [0, 0]}, "diffusion": {"X": [[2, 0], [1.5, 1]]}}, 3),
        ({"state": {"X": [0, 0]}, "diffusion": {"X": lambda t, x: np.array([2.0, 3.0])}, "correlation": -0.5}, -3),
        ({"state": {"A": 0, "B": 0}, "diffusion": {"A": 2, "B": 3}, "correlation": 0.5}, 3),
        ({"state": {"A": 0, "B": 0}, "diffusion": {"A": [2, 0], "B": [0, 3]}, "correlation": 0.5}, 3),
        ({"state": {"A": 0, "B": 0}, "diffusion": {"A": 2, "B": 3}}, 6),
    ],
)
def test_which_motions_drive_what(keys, covariance):
    problem = pdd.SDE(**keys, quantity="prod(X)" if "X" in keys["state"] else "A*B")
    assert_accurate(problem, 0.1, covariance)


def test_elements_that_interact_and_a_vector_quantity():
    problem = pdd.SDE(
        {"X": [0, 1, "2*h"]},
        drift={"X": "m - X"},
        diffusion={"X": 0.1},
        parameters={"m": "mean(X)", "h": 2.5},
        quantity="X",
    )
    result = assert_accurate(problem, 4e-3, 2 + np.array([-2, -1, 3]) / np.e)
    assert result.summary["names"] == ["E[X[0]]", "E[X[1]]", "E[X[2]]"]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["milstein", "euler"])
@pytest.mark.parametrize("term", ["0.5*X", lambda t, x: 0.5 * x])
def test_stratonovich_at_several_times(scheme, term):
    problem = pdd.SDE(
        {"X": 1},
        diffusion={"X": term},
        calculus="stratonovich",
        time=[0.3, 1],
        quantity=["X", "log(abs(X))"],
        scheme=scheme,
    )
    assert_accurate(problem, 8e-3, [np.exp(0.3 / 8), 0, np.exp(1 / 8), 0])


def test_stratonovich_with_correlated_noise():
    """Y is the integral of X o dW, for the motion X that has the correlation 0.6 with W."""
    problem = pdd.SDE(
        {"X": 0, "Y": 0}, diffusion={"X": 1, "Y": "X"}, correlation=0.6, calculus="stratonovich", quantity="Y"
    )
    assert_accurate(problem, 6e-3, 0.3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusion": {"S": [0.1, 0.2, 0.3]}}, "for a vector give one term"),
        ({"drift": {"S": [1, 2]}}, "a list of 3"),
        ({"drift": {"S": "S*w"}, "parameters": {"w": [1, 2]}}, "2 and 3 elements"),
        ({"drift": {"v": "S"}}, "has 3 elements, and one value is needed"),
        ({"drift": {"v": "S[3]"}}, r"S\[0\] to S\[2\]"),
        ({"drift": {"v": "mean(v)"}}, "takes one vector"),
        ({"diffusion": {"S": 1}, "correlation": -0.6}, "between -0.5 and 1"),
        (
            {"diffusion": {"S": 1}, "correlation": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]},
            "negative eigenvalue",
        ),
        ({"diffusion": {"S": 1}, "correlation": 2 * np.eye(3)}, "ones on its diagonal"),
        ({"diffusion": {"v": 1}, "correlation": 0.5}, "two or more"),
        ({"time": [1, 0.5]}, "increasing order"),
        ({"drift": {"v": "sin(1e9*t)"}}, "changes more than"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(pdd.InputError, match=message):
        pdd.solve(pdd.SDE({"S": [1, 2, 3], "v": 1}, **keys, quantity="v"), 0.1)


@pytest.mark.slow
def test_the_interpreter_agrees_with_numpy():
    names = {name: variable(name) for name in ("a", "b", "h")}
    calls = [f"{name}(a)" for name in FUNCTIONS if name not in ("mod", "atan2", "min", "max", "where", "acosh")]
    calls += [
        "mod(b, a)",
        "atan2(a, -b)",
        "min(a, b)",
        "max(a, b)",
        "where(a < 0.5 and not b > 0.7, a, -b)",
        "acosh(1 + a)",
    ]
    calls += ["a^b", "a^-1.75", "a*b - h", "h - a*b", "a*b + b*b", "(a >= b) + 2*(a != b) or a <= 0", "h*3", "b", "2"]
    updates = {"a": parse("b", names, ""), "b": parse("a*b + a*0", names, "")}  # each needs the other's old value
    outputs = [parse(each, names, "") for each in calls]
    machine = Machine(Routine(dict.fromkeys("ab", parse("0", {}, "")), updates, outputs, [["w"]], 0), np.eye(1))
    start = np.random.default_rng(0).uniform(0.1, 0.9, (2, 160))
    positions, legs = start.copy(), Legs(np.array([0, 0.5]), np.array([1]), np.array([True]))
    (found,) = machine.run(legs, 160, Randomness(Noise(0, 0, 0, 160).states()), positions)
    np.testing.assert_allclose(positions, [start[1], start.prod(axis=0)], rtol=1e-14)
    expected = [
        np.broadcast_to(each.evaluate({"a": positions[0], "b": positions[1], "h": 0.5}), 160) for each in outputs
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-15)
