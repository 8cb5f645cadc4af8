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

_SMOOTHNESS = 0.1, 50  # a rougher field converges too slowly, and a smoother one is as good as Gaussian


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
        mean: That of the logarithm, so the median is exp(mean).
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
        variance: At each point.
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
    """A checked GaussianField. Its `smoothness` is infinite for the Gaussian covariance."""

    lengths: Floats
    deviation: float
    smoothness: float


class RandomInputs:
    """The `parameters` and the `fields`, checked, by name and in the order given. All are independent.

    Their names may not be among those `taken`. Fields are refused unless the problem is `planar`.
    """

    def __init__(self, given: Any, taken: Collection[str], planar: bool = False) -> None:
        if not isinstance(given, Mapping):
            raise InputError("random", f"give them by name, as in {{'r': Normal(0, 1)}}; got {given!r}")
        self.parameters: dict[str, Parameter] = {}
        self.fields: dict[str, Matern] = {}
        for name, each in given.items():
            check_name(key := f"random.{name}", name, taken)
            if not isinstance(each, GaussianField):
                self.parameters[name] = _checked(key, each)
            elif planar:
                self.fields[name] = _matern(key, each)
            else:
                raise InputError(key, 'a field needs kind = "random-elliptic"; here give normal, lognormal or uniform')

    def values(self, normals: Floats) -> dict[str, Floats]:
        """Of the parameters, from a row of standard normals for each."""
        return {
            name: _from_normals(each, row) for (name, each), row in zip(self.parameters.items(), normals, strict=True)
        }


def _checked(key: str, given: Any) -> Parameter:
    if not isinstance(given, Normal | LogNormal | Uniform):
        raise InputError(key, f"expected a Normal, a LogNormal, a Uniform or a GaussianField; got {given!r:.80}")
    key = f"{key}.{type(given).__name__.lower()}"
    if isinstance(given, Uniform):
        if checks.finite(key, given.low) > checks.finite(key, given.high):
            raise InputError(key, f"give the low end first; got {[given.low, given.high]}")
    elif checks.finite(key, given.deviation) < 0:
        raise InputError(key, f"its second number is a standard deviation, which cannot be {given.deviation:g}")
    elif abs(checks.finite(key, given.mean)) + given.deviation > 100 and isinstance(given, LogNormal):
        reason = "takes the mean and the deviation of the natural logarithm"
        raise InputError(key, f'{reason}; for a median of 200 write ["log(200)", 0.5]')
    return given


def _matern(key: str, given: GaussianField) -> Matern:
    kind = checks.choice(f"{key}.field", given.covariance, ("matern", "exponential", "gaussian"))
    if given.smoothness is not None and kind != "matern":
        raise InputError(f"{key}.smoothness", f'is fixed for field = "{kind}"; remove it, or use "matern"')
    usual = {"matern": 1.5, "exponential": 0.5, "gaussian": math.inf}[kind]
    smoothness = usual if given.smoothness is None else checks.positive(f"{key}.smoothness", given.smoothness)
    if given.smoothness is not None and not _SMOOTHNESS[0] <= smoothness <= _SMOOTHNESS[1]:
        raise InputError(f"{key}.smoothness", f"must be from {_SMOOTHNESS[0]} to {_SMOOTHNESS[1]}; got {smoothness:g}")
    lengths: Any = given.length if checks.is_list(given.length) else [given.length] * 2
    if len(lengths) != 2:
        raise InputError(f"{key}.length", f"give one length, or those along x and y; got {given.length!r}")
    lengths = np.array([checks.positive(f"{key}.length", each) for each in lengths])
    return Matern(lengths, math.sqrt(checks.finite(f"{key}.variance", given.variance, 0)), smoothness)


def _from_normals(parameter: Parameter, normals: Floats) -> Floats:
    if isinstance(parameter, Uniform):
        from scipy.special import ndtr  # its import takes as long as a small solve

        return parameter.low + (parameter.high - parameter.low) * ndtr(normals)
    values = parameter.mean + parameter.deviation * normals
    return np.exp(values) if isinstance(parameter, LogNormal) else values
