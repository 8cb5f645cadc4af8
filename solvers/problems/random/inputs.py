"""Uncertain inputs as the user states them, and as functions of standard normals."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.names import check_name

# The Matern smoothness nu of each kind of covariance. For "matern" it is only the default.
_SMOOTHNESS_OF = {"matern": 1.5, "exponential": 0.5, "gaussian": math.inf}


@dataclass(frozen=True)
class InputLimits:
    """What a random input may be. All were chosen by trial."""

    # A rougher field converges too slowly, and a smoother one is as good as Gaussian.
    least_smoothness: float = 0.1
    greatest_smoothness: float = 50
    # A lognormal whose |mean| + deviation is larger was surely given by its own mean, and not by its logarithm's.
    largest_logarithm: float = 100


_LIMITS = InputLimits()


@dataclass(frozen=True)
class Normal:
    """A random parameter with a normal distribution.

    Args:
        mean: Its mean.
        deviation: Its standard deviation.

    Example:
        pdd.Normal(0.05, 0.01)
    """

    mean: float
    deviation: float


@dataclass(frozen=True)
class LogNormal:
    """A positive random parameter, whose natural logarithm is normal.

    Args:
        mean: The mean of the logarithm, so the median is exp(mean).
        deviation: The standard deviation of the logarithm.

    Example:
        pdd.LogNormal(0, 0.5)
    """

    mean: float
    deviation: float


@dataclass(frozen=True)
class Uniform:
    """A random parameter with a uniform distribution.

    Args:
        low: Its least value.
        high: Its greatest value.

    Example:
        pdd.Uniform(1, 2)
    """

    low: float
    high: float


@dataclass(frozen=True)
class GaussianField:
    """A stationary Gaussian random field in the plane, of mean zero.

    Args:
        covariance: How the correlation falls, at r lengths apart. "exponential" is exp(-r), and "gaussian" is
            exp(-r^2 / 2). "matern" is 2^(1 - nu) z^nu K_nu(z) / Gamma(nu), for z = sqrt(2 nu) r.
        length: The correlation length, or those along x and y.
        variance: The variance at each point.
        smoothness: nu, for "matern". The default is 1.5.

    Example:
        pdd.GaussianField("matern", length=0.2)
    """

    covariance: str
    _: KW_ONLY
    length: float | Sequence[float]
    variance: float = 1.0
    smoothness: float | None = None


Parameter: TypeAlias = Normal | LogNormal | Uniform
Input: TypeAlias = Parameter | GaussianField


@dataclass(frozen=True)
class Matern:
    """A checked `GaussianField`.

    Attributes:
        lengths: The correlation lengths along x and y.
        deviation: The standard deviation at each point.
        smoothness: nu, which is infinite for the Gaussian covariance.
    """

    lengths: Floats
    deviation: float
    smoothness: float


class RandomInputs:
    """The user's inputs, checked. All are independent.

    `given` maps their names, none of which may be `taken`, to their distributions. Fields are refused unless the
    problem is `planar`.

    Attributes:
        parameters: The inputs that are single numbers, by name and in the order given.
        fields: The random fields, likewise.
    """

    def __init__(self, given: Any, taken: Collection[str], planar: bool = False) -> None:
        if not isinstance(given, Mapping):
            raise InputError("random", f"give them by name, as in {{'r': Normal(0, 1)}}; got {given!r}")
        self.parameters: dict[str, Parameter] = {}
        self.fields: dict[str, Matern] = {}
        for name, distribution in given.items():
            key = f"random.{name}"
            check_name(key, name, taken)
            if not isinstance(distribution, GaussianField):
                self.parameters[name] = _checked_parameter(key, distribution)
            elif planar:
                self.fields[name] = _checked_field(key, distribution)
            else:
                raise InputError(key, 'a field needs kind = "random-elliptic"; here give normal, lognormal or uniform')

    def values(self, normals: Floats) -> dict[str, Floats]:
        """Return the values of the parameters by name, from standard `normals` with a row for each parameter."""
        rows = zip(self.parameters.items(), normals, strict=True)
        return {name: _from_normals(parameter, row) for (name, parameter), row in rows}


def _checked_parameter(input_key: str, given: Any) -> Parameter:
    if not isinstance(given, Normal | LogNormal | Uniform):
        raise InputError(input_key, f"expected a Normal, a LogNormal, a Uniform or a GaussianField; got {given!r:.80}")
    key = f"{input_key}.{type(given).__name__.lower()}"
    if isinstance(given, Uniform):
        if checks.finite(key, given.low) > checks.finite(key, given.high):
            raise InputError(key, f"give the low end first; got {[given.low, given.high]}")
        return given

    deviation = checks.finite(key, given.deviation)
    if deviation < 0:
        raise InputError(key, f"its second number is a standard deviation, which cannot be {deviation:g}")
    mean = checks.finite(key, given.mean)
    if isinstance(given, LogNormal) and abs(mean) + deviation > _LIMITS.largest_logarithm:
        reason = "takes the mean and the deviation of the natural logarithm"
        raise InputError(key, f'{reason}; for a median of 200 write ["log(200)", 0.5]')
    return given


def _checked_field(key: str, given: GaussianField) -> Matern:
    covariance = checks.choice(f"{key}.field", given.covariance, list(_SMOOTHNESS_OF))
    smoothness = _checked_smoothness(f"{key}.smoothness", given.smoothness, covariance)
    lengths: Any = given.length if checks.is_list(given.length) else [given.length, given.length]
    if len(lengths) != 2:
        raise InputError(f"{key}.length", f"give one length, or those along x and y; got {given.length!r}")
    return Matern(
        lengths=np.array([checks.positive(f"{key}.length", length) for length in lengths]),
        deviation=math.sqrt(checks.finite(f"{key}.variance", given.variance, 0)),
        smoothness=smoothness,
    )


def _checked_smoothness(key: str, given: Any, covariance: str) -> float:
    if given is None:
        return _SMOOTHNESS_OF[covariance]
    if covariance != "matern":
        raise InputError(key, f'is fixed for field = "{covariance}"; remove it, or use "matern"')
    smoothness = checks.positive(key, given)
    least = _LIMITS.least_smoothness
    greatest = _LIMITS.greatest_smoothness
    if not least <= smoothness <= greatest:
        raise InputError(key, f"must be from {least} to {greatest}; got {smoothness:g}")
    return smoothness


def _from_normals(parameter: Parameter, normals: Floats) -> Floats:
    """Map standard normals to values of a parameter, by an increasing function."""
    if isinstance(parameter, Uniform):
        from scipy.special import ndtr  # its import takes as long as a small solve

        return parameter.low + (parameter.high - parameter.low) * ndtr(normals)
    values = parameter.mean + parameter.deviation * normals
    return np.exp(values) if isinstance(parameter, LogNormal) else values
