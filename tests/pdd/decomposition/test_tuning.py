"""The tuning of the field solver sets its speed. Its promise must hold with any one constant halved or doubled.

Each constant is tried on a problem whose run it changes, and whose first mesh misses the tolerance. The true error is
taken in every element. Controls show that the same check fails when an estimate is broken.
"""

import math
from collections.abc import Callable
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

import pdd
from pdd import Box, Dirichlet, Elliptic, Neumann, Output
from pdd.decomposition.core.steady import POLISH
from pdd.decomposition.plane.estimates import ACCURACY as PLANE_ACCURACY
from pdd.decomposition.rounds.gcr import ROUNDS
from pdd.decomposition.solid.coarse_walks import BOX_WALKS
from pdd.decomposition.solid.estimates import ACCURACY as SOLID_ACCURACY
from solvers.fem.adaptivity.estimates import ESTIMATES
from solvers.fem.adaptivity.marking import MARKING
from solvers.fem.adaptivity.rough_data import ROUGHNESS
from solvers.fem.hexahedra.marking import ERRORS as BOX_ERRORS
from solvers.fem.hexahedra.marking import MARKING as BOX_MARKING
from solvers.walks.box_walker import TUNING as BOX_STEPS
from solvers.walks.patch_tables import TUNING as STEPS
from solvers.walks.patches import TUNING as WALKS
from tests.references.parts import SQUARE, Part, checkerboard, inclusion

pytestmark = pytest.mark.slow

CUBE = Box((0, 0, 0), (1, 1, 1))
POLICIES = {
    "rounds": ROUNDS,
    "polish": POLISH,
    "plane accuracy": PLANE_ACCURACY,
    "solid accuracy": SOLID_ACCURACY,
    "estimates": ESTIMATES,
    "marking": MARKING,
    "roughness": ROUGHNESS,
    "box errors": BOX_ERRORS,
    "box marking": BOX_MARKING,
    "walks": WALKS,
    "steps": STEPS,
    "box walks": BOX_WALKS,
    "box steps": BOX_STEPS,
}


class Run(NamedTuple):
    """What a solve did. Two solves with the same tuning give equal runs, as a seed fixes every bit."""

    converged: bool
    tolerance: float
    true_error: float
    reported_error: float
    meshes: int
    unknowns: int
    rounds: list[dict[str, float]]

    @property
    def keeps_the_promise(self) -> bool:
        return self.converged and self.true_error <= self.reported_error <= self.tolerance


def solver_of(problem: Elliptic | Part, tolerance: float, control: str = "direct") -> Callable[[], Run]:
    """Return a function that solves a `Part`, or a problem that states its `exact` solution."""

    def solve() -> Run:
        if isinstance(problem, Part):
            result = problem.solve(tolerance, control=control)
            true_error = problem.error(result)
        else:
            result = pdd.solve(problem, tolerance, control=control)
            true_error = result.summary["true_error"]
        summary = result.summary
        return Run(
            converged=result.converged,
            tolerance=summary["tolerance"],
            true_error=true_error,
            reported_error=result.error,
            meshes=summary["meshes"],
            unknowns=summary["unknowns"],
            rounds=summary["rounds"],
        )

    return solve


def corner(*outputs: Output) -> Part:
    """The re-entrant corner of an L, where u = r^(2/3) sin(2 theta / 3)."""
    outline = pdd.Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)])
    data = Dirichlet("(x^2 + y^2)^(1/3)*sin(2/3*mod(atan2(y, x), 2*pi))")

    def exact(x, y):
        return np.hypot(x, y) ** (2 / 3) * np.sin(2 / 3 * (np.arctan2(y + 1e-15, x) % math.tau))

    return Part(Elliptic(outline, boundary=data, outputs=outputs), exact, size=1)


def jump() -> Part:
    """Dirichlet data that jump at a corner of the square."""
    walls = [Dirichlet(1, "x == 0"), Dirichlet(0, "y == 0"), Dirichlet("2/pi*atan2(y, x)")]
    return Part(Elliptic(SQUARE, boundary=walls), lambda x, y: 2 / np.pi * np.arctan2(y, x), size=1)


def heater() -> Part:
    """A source in a disc. It is given as a Python function, so that the mesh cannot follow its rim."""

    def squared_radius(x, y):
        return ((x - 0.43) ** 2 + (y - 0.52) ** 2) / 0.04

    def exact(x, y):
        squared = squared_radius(x, y)
        return 0.01 * (np.minimum(squared, 1) - 1 + np.log(np.maximum(squared, 1)))

    problem = Elliptic(SQUARE, f=lambda x, y: np.where(squared_radius(x, y) < 1, 1.0, 0.0), boundary=Dirichlet(exact))
    return Part(problem, exact, size=1)


def box_edge(*outputs: Output) -> Elliptic:
    """An edge between a Dirichlet and a Neumann wall in one plane, where u = r^(1/2) sin(theta / 2)."""
    walls = [Neumann(0, "z*(1 - z) == 0 or (y == 0 and x < 0)"), Dirichlet(0, "y == 0 and x > 0", name="wall")]
    exact = "(x^2 + y^2)^(1/4)*sin(atan2(y, x)/2)"
    return Elliptic(Box((-1, 0, 0), (1, 1, 1)), f=0, exact=exact, boundary=walls, outputs=outputs)


def box_checkerboard(contrast: float) -> Elliptic:
    """Four blocks that meet at an edge, of which two opposite ones conduct well."""
    power = 4 / math.pi * math.atan(contrast**-0.5)
    phase = f"{power}*(atan2(abs(y), abs(x)) - pi/4)"
    good = f"cos({phase})"
    poor = f"{contrast**0.5}*sin({phase})"
    return Elliptic(
        Box((-1, -1, 0), (1, 1, 1)),
        k=f"where(x*y > 0, {contrast}, 1)",
        f=0,
        exact=f"(x^2 + y^2)^({power}/2)*where(x > 0, where(y > 0, {good}, -{poor}), where(y > 0, {poor}, -{good}))",
        boundary=Neumann(0, "z*(1 - z) == 0"),
    )


BUMP = "1/(1 + 100*((x - 0.3)^2 + (y - 0.4)^2))"
BOX_BUMP = "1/(1 + 30*((x - 0.3)^2 + (y - 0.4)^2 + (z - 0.6)^2))"
ENERGY = Output("energy", integral="ux^2 + uy^2", tolerance=1e-6)
PROBLEMS = {
    "jump": solver_of(jump(), 1e-5),
    "bump": solver_of(Elliptic(SQUARE, exact=BUMP), 1e-6),
    "fine bump": solver_of(Elliptic(SQUARE, exact=BUMP), 1e-8),
    "vortex": solver_of(Elliptic(SQUARE, b=["100 - 200*y", "200*x - 100"], exact=BUMP), 1e-6, "residual"),
    "drift": solver_of(Elliptic(SQUARE, b=[600, 300], exact=BUMP), 1e-5, "residual"),
    "absorption": solver_of(Elliptic(SQUARE, c=-1e4, exact=BUMP), 1e-5, "residual"),
    "waves": solver_of(Elliptic(SQUARE, c=30, exact=BUMP), 1e-6),
    "corner": solver_of(corner(), 1e-5),
    "energy": solver_of(corner(ENERGY), 1e-3),
    "inclusion": solver_of(inclusion(100), 1e-6),
    "checkerboard": solver_of(checkerboard(1e4), 1e-4),
    "heater": solver_of(heater(), 3e-4),
    "box edge": solver_of(box_edge(), 1e-2),
    "box flux": solver_of(box_edge(Output("flux", flux="wall")), 1e-2),
    "box checkerboard": solver_of(box_checkerboard(20), 0.2),
    "box bump": solver_of(Elliptic(CUBE, exact=BOX_BUMP), 1e-3, "residual"),
    "box front": solver_of(Elliptic(CUBE, exact="tanh(30*(x - 0.27)) + y"), 1e-3),
}

# The problem on which each field is tried. Left out are the limits and thresholds that no quick problem comes within a
# factor of two of, such as the most steps of a loop or a share that stands for rounding.
TRIED_ON = {
    "rounds": dict.fromkeys(["recent_rounds", "first_rate", "slowest_rate", "safety", "trusted_reduction"], "vortex"),
    "polish": {"share_of_goal": "box edge"},
    "plane accuracy": {"output_share": "inclusion", "power_steps": "waves"},
    "solid accuracy": dict.fromkeys(["nodal_share", "output_share", "polish_goal"], "box flux"),
    "estimates": {
        "safety": "bump",
        "least_factor": "fine bump",
        "explained": "bump",
        "amplification": "jump",
        "singular_factor_per_order": "jump",
        "usual_power": "jump",
        "least_power": "jump",
    },
    "marking": {
        "goal_share": "corner",
        "local_share": "absorption",
        "output_share": "energy",
        "next_power": "checkerboard",
        "deepest_grading": "corner",
    },
    "roughness": dict.fromkeys(["error_per_roughness", "growth", "rounding"], "heater"),
    "box errors": {
        "smooth_factor": "box edge",
        "singular_factor": "box edge",
        "largest_factor": "box edge",
        "least_seen_power": "box checkerboard",
        "front_factor": "box front",
        "largest_front_factor": "box front",
        "least_factor": "box front",
        "negligible_axis": "box bump",
    },
    "box marking": {"goal_share": "box edge", "most_gain": "box bump"},
    "walks": {"walks": "vortex", "blur": "vortex"},
    "steps": {
        "step": "vortex",
        "drift_step": "drift",
        "turn": "vortex",
        "decay": "absorption",
        "table_cells": "vortex",
    },
    "box walks": {"walks": "box bump", "off_face": "box bump"},
    "box steps": {"step": "box bump"},
}
# These are bounds that are reached in one direction only. The other direction is still checked, but changes nothing.
IDLE = {
    ("rounds", "slowest_rate", 2),
    ("estimates", "least_factor", 0.5),
    ("roughness", "growth", 2),
    ("box errors", "smooth_factor", 0.5),
    ("box errors", "largest_factor", 2),
    ("box errors", "least_factor", 0.5),
    ("box errors", "negligible_axis", 0.5),
}


@contextmanager
def scaled(policy, field: str, factor: float):
    """Multiply a field of a frozen policy by a `factor` for a while. A count stays a whole number."""
    value = getattr(policy, field)
    is_count = type(policy).__annotations__[field] is int
    object.__setattr__(policy, field, round(factor * value) if is_count else factor * value)
    try:
        yield
    finally:
        object.__setattr__(policy, field, value)


@cache
def usual_run(problem: str) -> Run:
    return PROBLEMS[problem]()


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_tolerance_binds(problem):
    run = usual_run(problem)
    assert run.keeps_the_promise
    assert run.meshes > 1


def test_a_run_repeats_exactly():
    """Otherwise a changed run would not show that a constant has an effect."""
    assert PROBLEMS["vortex"]() == usual_run("vortex")
    assert PROBLEMS["box bump"]() == usual_run("box bump")


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize(("policy", "field"), [(policy, field) for policy in TRIED_ON for field in TRIED_ON[policy]])
def test_halving_or_doubling_a_constant_keeps_the_promise(policy, field, factor):
    problem = TRIED_ON[policy][field]
    usual = usual_run(problem)
    with scaled(POLICIES[policy], field, factor):
        run = PROBLEMS[problem]()
    assert run.keeps_the_promise
    if (policy, field, factor) not in IDLE:
        assert run != usual, "the constant has no effect on this problem"


@pytest.mark.parametrize(
    ("policy", "field", "problem"),
    [
        ("estimates", "singular_factor_per_order", "corner"),
        ("box errors", "largest_factor", "box edge"),
    ],
)
def test_a_broken_estimate_fails_the_check(policy, field, problem):
    with scaled(POLICIES[policy], field, 1e-3):
        run = PROBLEMS[problem]()
    assert run.converged
    assert run.true_error > run.reported_error
    assert not run.keeps_the_promise
