"""The published methods' errors at the nodes, where u is known."""

from typing import Any

import numpy as np

import pdd
from solvers.arrays import Floats
from solvers.kernels import random
from solvers.problems.form import Form
from solvers.problems.plane.equation import PlaneEquation
from solvers.walks.euler import GradientControl, euler_walk
from solvers.walks.grids import Grid, bilinear_records
from solvers.walks.sde_coefficients import sde_coefficients
from tests.references.manufactured import DISC, Manufactured

STEP_SIZES = 8e-3 * 0.5 ** np.arange(5)


def solve(control: str, tolerance: float, **options: Any) -> pdd.Result:
    return pdd.solve("disc", control=control, nodal_tolerance=tolerance, nodes_per_interface=6, **options)


def nodal_errors(known: Manufactured, result: pdd.Result) -> Floats:
    return np.abs(result.arrays["nodal_values"] - known.exact(*result.arrays["nodes"].T))


def biases(shift: float, count: int) -> Floats:
    """At (1.2, 0.9), for each of STEP_SIZES. The exact solution serves as control, which leaves the mean alone."""
    equation, zero = PlaneEquation(Form(DISC.problem)), np.array([0])
    coefficients, grid, scale = (
        sde_coefficients(equation, 0.01),
        Grid.with_cells(equation.domain, 128**2),
        equation.frame.scale,
    )
    solution = equation.form.field(DISC.solution, "u")
    slopes = [scale * equation.values(solution.derivative(k), grid.vertices) for k in (0, 1)]
    control, means = GradientControl(grid.layout, bilinear_records(np.stack(slopes, axis=-1))[0]), []
    for seed, step in enumerate(STEP_SIZES):
        states, start = random.states(seed, zero, zero, np.array([count])), equation.frame.local(np.array([1.2, 0.9]))
        walks = euler_walk(
            coefficients, equation.convex, equation.domain.bounds, start, step / scale**2, states, control, shift
        )
        means.append(np.mean(walks.integrals + walks.controls + walks.weights * equation.boundary_values(walks.exits)))
    return np.array(means) + equation.offset - DISC.exact(1.2, 0.9)


def order(errors: Floats) -> float:
    return float(np.polyfit(np.log(STEP_SIZES), np.log(np.abs(errors)), 1)[0])
