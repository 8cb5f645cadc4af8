"""What the user asks of an elliptic solve, checked, and the set-up that follows from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from solvers.arrays import Floats
from solvers.elliptic.equation import Equation
from solvers.elliptic.problem import Elliptic
from solvers.errors import InputError
from solvers.geometry.partition import Partition, grid_for

MOST_SUBDOMAINS = 2**16
_MOST_NODES = 40
_MOST_DEFAULT_STRIPS = 64


@dataclass(frozen=True)
class Method:
    """`control` and `walks` choose the algorithm. `nodes_per_interface` fixes what the solver would else adapt."""

    control: str = "residual"
    walks: str | None = None
    nodes_per_interface: int | None = None

    def __post_init__(self) -> None:
        _choice("method.control", self.control, ("residual",))
        if self.walks is not None:
            _choice("method.walks", self.walks, ("patch", "free"))
        if self.nodes_per_interface is not None:
            _whole("method.nodes_per_interface", self.nodes_per_interface, 1, _MOST_NODES)


@dataclass(frozen=True)
class EllipticJob:
    """As the user gave it."""

    problem: Elliptic
    tolerance: Any
    seed: Any
    probes: Any
    subdomains: Any
    method: Method


@dataclass(frozen=True)
class Setup:
    """The same on every rank. `probes` (n, 2) are in the user's coordinates."""

    equation: Equation
    partition: Partition
    tolerance: float
    seed: int
    probes: Floats
    method: Method

    @classmethod
    def of(cls, job: EllipticJob) -> "Setup":
        tolerance = job.tolerance
        if not isinstance(tolerance, Real) or not 0 < float(tolerance) < math.inf:
            raise InputError("tolerance", f"must be a positive number, such as 1e-4; got {tolerance!r}")
        equation = Equation(job.problem)
        partition = Partition(equation.domain, _grid(job.subdomains, np.ptp(equation.domain.bounds, axis=0)))
        seed = _whole("seed", job.seed, 0, 2**64 - 1)
        return cls(equation, partition, float(tolerance), seed, _probes(job.probes, equation), job.method)


def _choice(key: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(key, f"must be {' or '.join(map(repr, choices))}; got {value!r}")


def _whole(key: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        raise InputError(key, f"must be a whole number from {least} to {most:,}; got {value!r}")
    return int(value)


def _grid(subdomains: Any, extent: Floats) -> tuple[int, int]:
    key = "domain.subdomains"
    if subdomains is None:
        along = min(round(2 * extent.max() / extent.min()), _MOST_DEFAULT_STRIPS)
        grid = (along, 2) if along <= 4 else (max(along // 2, 4), 1)
        return grid if extent[0] >= extent[1] else (grid[1], grid[0])
    if not isinstance(subdomains, list | tuple):
        return grid_for(_whole(key, subdomains, 1, MOST_SUBDOMAINS), extent)
    if len(subdomains) != 2:
        raise InputError(key, f"give a count, or the numbers along x and y such as [4, 1]; got {subdomains!r}")
    columns, rows = (_whole(key, each, 1, MOST_SUBDOMAINS) for each in subdomains)
    if columns * rows > MOST_SUBDOMAINS:
        raise InputError(key, f"makes {columns * rows:,} subdomains; the limit is {MOST_SUBDOMAINS:,}")
    return columns, rows


def _probes(probes: Any, equation: Equation) -> Floats:
    try:
        points = np.array(probes, dtype=float).reshape(len(probes), 2)
    except (TypeError, ValueError):
        raise InputError("probes", f"must be a list of points, such as [[0.5, 0.5]]; got {probes!r}") from None
    outside = ~equation.frame.contains(equation.domain, points)
    if outside.any():
        number = int(outside.argmax())
        raise InputError(f"probes[{number}]", f"{points[number].tolist()} is outside the domain; move or remove it")
    return points
