"""Short pilots at a range of step sizes, and the nodal constants fitted to them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from pdd.decomposition.published.costs import Constants
from pdd.decomposition.published.decomposition import Decomposition
from pdd.decomposition.published.patches import group_nodes
from pdd.decomposition.published.regression import FittedLine, gamma_line, normal_line
from pdd.decomposition.published.runs import CONTROL, CONTROLLED, SCORE, Run, Sampler
from solvers.arrays import Floats
from solvers.walks.endings import SHIFT
from solvers.walks.grids import Grid
from solvers.walks.sde_coefficients import sde_values

_RUNGS = 0.5 ** np.arange(4)  # of a ladder of step sizes
_WALKS = 400  # from each node on each rung, at first
_LONGEST_STEP = 0.08  # its deviation, as a share of the width of the patch
# Beta drifts with h, so it is fitted no further above the step that will be used than this.
_REACH = 16
_BETA_PRECISION = 0.12  # its standard error, as a share of it, at which its pilot stops
_PILOT_SHARE = 0.15  # of a node's predicted steps, that the pilot may spend on beta
_MOST_PILOT_STEPS = 1e7  # for each node, so that a plan is quick whatever the tolerance
_SURVEY_CELLS = 1024


class _Ladder:
    """Runs from every node at step sizes that halve."""

    def __init__(self, sampler: Sampler, tops: Floats, exit_times: Floats, controlled: bool) -> None:
        self.runs = [Run(sampler, tops * rung, exit_times, controlled).extend(_WALKS) for rung in _RUNGS]

    def table(self, read: Callable[[Run], Floats]) -> Floats:
        return np.array([read(run) for run in self.runs])

    def _step_sizes(self) -> Floats:
        return self.table(lambda run: run.step_sizes)

    def mean(self, quantity: int) -> FittedLine:
        # Each rung's own variance would weigh the rungs by their luck.
        variances = np.maximum(self.variance(quantity)(self._step_sizes()), self._variances(quantity) / 2)
        means = self.table(lambda run: run.moments.mean[:, quantity])
        return normal_line(self._step_sizes(), means, variances / self.table(lambda run: run.counts))

    def _variances(self, quantity: int) -> Floats:
        return self.table(lambda run: run.moments.variance[:, quantity])

    def variance(self, quantity: int) -> FittedLine:
        return gamma_line(self._step_sizes(), self._variances(quantity), self.table(lambda run: run.counts))

    def exit_time(self) -> FittedLine:
        times = self.table(lambda run: run.exit_times)
        return normal_line(self._step_sizes(), times, np.ones_like(times))


def fit_constants(sampler: Sampler, tolerance: float, control_cost: float, pathwise: bool) -> Constants:
    """Leaves the pilots' nodal values in the decomposition.

    A plain pilot gives a rough solution. With that as control, a second finds beta for a small share of the work that
    plain walks would need, and measures the floor that the time step sets to the controlled variance.
    """
    decomposition = sampler.decomposition
    longest, exit_times = _longest_steps(decomposition)
    rough = Run(sampler, longest / 4, exit_times, controlled=False).extend(4 * _WALKS)
    amplification, noise = _adopt(decomposition, rough, rough.moments.mean[:, SCORE])
    noise *= rough.moments.standard_error[:, SCORE]
    decomposition.solve_subdomains(3 * float(noise.max()) + tolerance)
    gradient = sampler.gradient()

    # Over a step of this size the solution varies by about its range, which gives the order of the bias.
    scale = np.sqrt(rough.moments.variance[:, SCORE].mean()) / rough.exit_times.mean() + np.finfo(float).tiny
    tops = np.clip(_REACH * tolerance / (2 * amplification * scale), longest / 8, longest)
    sampler.set_control(gradient)
    ladder = _Ladder(sampler, tops, rough.exit_times, controlled=True)

    def constants(sensitivity: Floats) -> Constants:
        floor = ladder.variance(CONTROLLED)
        # The rough solution's own error is no part of the floor.
        floor = dataclasses.replace(floor, intercept=floor.intercept - 16 * sensitivity * np.mean(noise**2))
        lines = (ladder.exit_time(), ladder.mean(CONTROLLED), ladder.variance(SCORE), floor)
        return Constants(*lines, sensitivity, longest, control_cost, amplification)

    sensitivity = np.zeros(len(tops))
    if pathwise:
        sensitivity = _sensitivity(sampler, ladder.mean(CONTROLLED).slope, gradient, tops, rough.exit_times)
        sampler.set_control(gradient)
    while True:
        fitted = constants(sensitivity)
        *_, control, _ = [None, *(fitted.schedule(tolerance) if pathwise else [tolerance])]
        budgets = np.minimum(_PILOT_SHARE * fitted.steps(tolerance, control), _MOST_PILOT_STEPS)
        betas = np.maximum(np.abs(fitted.bias.slope), np.sqrt(np.mean(fitted.bias.slope**2)) / 2)
        wanted = fitted.bias.slope_error > _BETA_PRECISION * betas
        wanted &= (2 * ladder.table(lambda run: run.steps).sum(axis=0) < budgets) & (
            fitted.step_sizes(tolerance) < tops
        )
        if not wanted.any():
            _adopt(decomposition, ladder.runs[-1], fitted.bias.intercept)
            return fitted
        for run in ladder.runs:
            run.extend(run.counts * (1 + wanted))


def _adopt(decomposition: Decomposition, run: Run, means: Floats) -> tuple[float, Floats]:
    """Take `means` as the nodal values. Returns how much the patches amplify errors: the most, and for each node."""
    free, solve = decomposition.free, run.exit_matrix().solve
    decomposition.values[free] = run.start_values[free] + solve(means - run.start_values[free])
    amplification = np.abs(solve(np.ones(len(free))))
    return float(amplification.max()), np.sqrt(amplification)


def _sensitivity(sampler: Sampler, betas: Floats, gradient: Floats, step_sizes: Floats, exit_times: Floats) -> Floats:
    """V[psi] (1 - corr^2(phi, psi)) / 4, for the control psi of the w that carries a round's error into the subdomains.

    A round of tolerance A errs by A/2 (sign(beta) + Z/2) at a node, for a standard normal Z. The published w has the
    first term alone, but the second is rough along the interfaces, and so has most of the gradient.
    """
    decomposition = sampler.decomposition
    values, free = decomposition.values.copy(), decomposition.free
    noise = np.random.default_rng([decomposition.setup.seed, sampler.runs]).choice([-0.5, 0.5], len(free))
    size = float(np.abs(values).max()) or 1.0
    # w is the difference of two solves of the full problem, which are already factored.
    decomposition.values[free] += size * (np.sign(betas) + noise)
    decomposition.solve_subdomains(np.inf)
    sampler.set_control(sampler.gradient() - gradient)
    decomposition.values = values
    run = Run(sampler, step_sizes / 2, exit_times, controlled=True).extend(_WALKS)
    return run.moments.variance[:, CONTROL] / size**2 * (1 - run.correlations**2) / 4


def _longest_steps(decomposition: Decomposition) -> tuple[Floats, Floats]:
    """For each free node: the longest step at which the bias can be expected to go as h, and a guess of E[tau]."""
    equation, skeleton = decomposition.setup.equation, decomposition.skeleton
    points = skeleton.points[decomposition.free]
    s11, s21, s22, b1, b2, c, _ = sde_values(equation, Grid.with_cells(equation.domain, _SURVEY_CELLS).vertices).T
    diffusion = np.array([np.quantile(each, 0.9) for each in (s11**2, s21**2 + s22**2)])
    drift = np.array([np.quantile(np.abs(each), 0.9) for each in (b1, b2)])
    widths = np.ptp(decomposition.partition.bounds(group_nodes(decomposition)[0].patch), axis=0)
    reach = np.minimum(_LONGEST_STEP * widths, decomposition.feature_size)
    # With strong drift, the layer at an outflow wall has the width a / |b|.
    rates = [*(diffusion / reach**2), *(drift / reach), *(drift**2 / diffusion), 5 * np.quantile(np.abs(c), 0.9)]
    clear = (equation.domain.distance(points) / (2 * SHIFT)) ** 2 / diffusion.max()
    return np.minimum(1 / max(rates), clear), np.full(len(points), 1 / (4 * diffusion / widths**2).sum())
