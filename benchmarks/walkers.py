"""Steps a second of the vector kernels, against scalar numba loops of the same schemes."""

from functools import partial

import numpy as np

import pdd
from benchmarks.report import best_times, table
from benchmarks.scalar_euler import scalar_euler
from solvers.kernels import random
from solvers.models.dispersion.sampler import DispersionSampler
from solvers.models.sampler import Noise
from solvers.problems.form import Form
from solvers.problems.plane.equation import PlaneEquation
from solvers.walks.euler import euler_walk
from solvers.walks.patch_walker import walk_patch
from solvers.walks.sde_coefficients import sde_coefficients
from tests.references.manufactured import DISC, VARIABLE
from tests.references.scalar_particles import scalar_particles
from tests.references.scalar_walker import scalar_walk_patch
from tests.references.walkers import patch_task, tallies_for


def speed_row(name: str, steps: int, vector: float, scalar: float) -> list[str]:
    return [name, f"{steps / vector / 1e6:.0f}", f"{steps / scalar / 1e6:.1f}", f"{scalar / vector:.1f}"]


SPEED_HEADER = ["Million steps a second: lanes", "Scalar loop", "Ratio"]


def residual() -> str:
    rows = []
    for name, known in (("`variable`", VARIABLE), ("`disc`", DISC)):
        task = patch_task(known, 30_000)
        runs = [partial(each, *task, tallies_for(task)) for each in (walk_patch, scalar_walk_patch)]
        (vector, scalar), steps = best_times(runs, 10), [each() for each in runs]
        rows.append(speed_row(name, steps[0], vector, scalar * steps[0] / steps[1]))
    return table(["Problem", *SPEED_HEADER], rows)


def euler() -> str:
    equation, zero, count, step = PlaneEquation(Form(DISC.problem)), np.array([0]), 10_000, 2.5e-4
    law, start, rng = (
        sde_coefficients(equation, 0.01),
        equation.frame.local(np.array([1.2, 0.9])),
        np.random.default_rng(0),
    )
    steps = [0, 0]

    def in_lanes() -> None:
        states = random.states(1, zero, zero, np.array([count]))
        walks = euler_walk(law, equation.convex, equation.domain.bounds, start, step / equation.frame.scale**2, states)
        equation.boundary_values(walks.exits)
        steps[0] = walks.steps.sum()

    def in_a_loop() -> None:
        steps[1] = scalar_euler(1.2, 0.9, step, count, rng)[1]

    vector, scalar = best_times([in_lanes, in_a_loop], 6)
    return table(["Problem", *SPEED_HEADER], [speed_row("`disc`", steps[0], vector, scalar * steps[0] / steps[1])])


def particles() -> str:
    rows, count, level = [], 20_000, 2
    for scheme in ("symplectic-euler", "geometric-langevin"):
        sampler, rng = DispersionSampler(pdd.Dispersion(scheme=scheme)), np.random.default_rng(0)
        steps = int(sampler.cost(level, False))
        runs = [
            partial(sampler.sample, level, Noise(0, 0, 0, count), False),
            partial(scalar_particles, scheme == "symplectic-euler", steps, count, rng),
        ]
        rows.append(speed_row(scheme, steps * count, *best_times(runs, 8)))
    return table(["Scheme", *SPEED_HEADER], rows)
