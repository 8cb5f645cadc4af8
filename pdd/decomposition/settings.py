"""What the user asks of an elliptic solve, checked, and the set-up that follows from it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.elliptic.sizing import default_grid
from solvers.errors import InputError
from solvers.geometry.partition import Partition, grid_for
from solvers.geometry.shapes import Shape
from solvers.problems.elliptic import Elliptic
from solvers.problems.equation import Equation
from solvers.problems.fields import Data, Field
from solvers.problems.jumps import Jumps

MOST_SUBDOMAINS = 2**16
_SUBDOMAIN_BYTES = 2**20  # with the coarsest mesh
_MOST_NODES = 40


@dataclass(frozen=True)
class Method:
    """The keys of a case's [method] table."""

    control: str = "residual"
    walks: str | None = None
    nodes_per_interface: int | None = None
    nodal_tolerance: float | None = None
    schedule: Sequence[float] | None = None
    approximation: Data | None = None

    def __post_init__(self) -> None:
        checks.choice("method.control", self.control, ("residual", "pathwise", "none"))
        if self.walks is not None:
            checks.choice("method.walks", self.walks, ("patch", "free"))
        if self.nodes_per_interface is not None:
            checks.whole("method.nodes_per_interface", self.nodes_per_interface, 1, _MOST_NODES)
        for name in ("schedule", "approximation"):
            if getattr(self, name) is not None and self.control != "pathwise":
                raise InputError(f"method.{name}", 'needs control = "pathwise"')
        if self.schedule is not None:
            given = self.schedule if checks.is_list(self.schedule) else []
            schedule = [checks.positive("method.schedule", each) for each in given]
            if not schedule or any(finer >= coarser for coarser, finer in pairwise(schedule)):
                raise InputError("method.schedule", "list nodal tolerances from the largest down, such as [0.1, 0.01]")
            object.__setattr__(self, "schedule", schedule)


@dataclass(frozen=True)
class Setup:
    """The same on every rank. `probes` (n, 2) are in the user's coordinates.

    If `nodal`, the tolerance is on the error at each interface node, and not on that everywhere.
    """

    equation: Equation
    partition: Partition
    tolerance: float
    nodal: bool
    seed: int
    probes: Floats
    method: Method
    approximation: Field | None

    @classmethod
    def of(cls, problem: Elliptic, tolerance: Any, seed: Any, probes: Any, subdomains: Any, method: Method) -> "Setup":
        nodal = method.nodal_tolerance is not None or method.schedule is not None
        if method.nodal_tolerance is not None:
            tolerance = checks.positive("method.nodal_tolerance", method.nodal_tolerance)
        else:
            tolerance = method.schedule[-1] if method.schedule else checks.positive("tolerance", tolerance)
        equation = Equation(problem)
        partition = Partition(equation.domain, _grid(subdomains, equation))
        if not partition.interfaces and (nodal or method.control != "residual"):
            raise InputError("domain.subdomains", "leaves no interface for this method to work on; use two or more")
        if isinstance(equation.domain, Shape) and method.control != "residual":
            raise InputError(
                "method.control", 'serves boxes and discs with Dirichlet data; for this problem use "residual"'
            )
        given = method.approximation
        approximation = None if given is None else equation.field(given, "method.approximation")
        return cls(
            equation, partition, tolerance, nodal, checks.seed(seed), _probes(probes, equation), method, approximation
        )

    @cached_property
    def jumps(self) -> Jumps:
        return Jumps(self.equation, self.tolerance)

    @property
    def residual(self) -> bool:
        return self.method.control == "residual"

    @property
    def walks(self) -> str:
        """Walks on patches would pass the error of a fixed interpolation on to the nodes."""
        fixed = self.nodal and self.method.nodes_per_interface is not None
        return self.method.walks or ("patch" if self.residual and not fixed else "free")


def check_memory(subdomains: int, ranks: int) -> None:
    """Only what cannot fit even with a node for each rank is refused."""
    needed, memory = _SUBDOMAIN_BYTES * subdomains / ranks, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > memory:
        reason = f"needs at least {needed / 2**30:.0f} GB on each rank, and a node has {memory / 2**30:.0f}"
        raise InputError("domain.subdomains", f"{reason}; use fewer, or more nodes")


def _grid(subdomains: Any, equation: Equation) -> tuple[int, int]:
    key = "domain.subdomains"
    if subdomains is None:
        return default_grid(equation)
    if not checks.is_list(subdomains):
        return grid_for(checks.whole(key, subdomains, 1, MOST_SUBDOMAINS), np.ptp(equation.domain.bounds, axis=0))
    if len(subdomains) != 2:
        raise InputError(key, f"give a count, or the numbers along x and y such as [4, 1]; got {subdomains!r}")
    columns, rows = (checks.whole(key, each, 1, MOST_SUBDOMAINS) for each in subdomains)
    if columns * rows > MOST_SUBDOMAINS:
        raise InputError(key, f"makes {columns * rows:,} subdomains; the limit is {MOST_SUBDOMAINS:,}")
    return columns, rows


def _probes(probes: Any, equation: Equation) -> Floats:
    points = checks.points("probes", probes, 2)
    outside = ~equation.frame.contains(equation.domain, points)
    if outside.any():
        number = int(outside.argmax())
        raise InputError(f"probes[{number}]", f"{points[number].tolist()} is outside the domain; move or remove it")
    return points
