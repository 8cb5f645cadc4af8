"""Short pilot runs at a range of time steps h, and the nodal constants that are fitted to them.

A *ladder* is a few runs from every node, its *rungs*, each with half the time step of the one before.
`costs` defines the constants and their symbols. Arrays have an entry for each free node.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pdd.decomposition.published.costs import DEVIATIONS, Constants
from pdd.decomposition.published.decomposition import Decomposition
from pdd.decomposition.published.patches import group_nodes
from pdd.decomposition.published.regression import FittedLine, gamma_line, normal_line
from pdd.decomposition.published.runs import Run, Sampler
from pdd.decomposition.published.worker import CONTROL, CONTROLLED, SCORE
from solvers.arrays import Floats, Mask
from solvers.walks.endings import SHIFT
from solvers.walks.grids import Grid
from solvers.walks.sde_coefficients import sde_values


@dataclass(frozen=True)
class PilotTuning:
    """The sizes of the pilot runs. All were chosen by trial."""

    # The first, plain pilot, which gives a rough solution.
    rough_walks: int = 1600  # from each node
    rough_step: float = 0.25  # as a share of the longest step
    rough_deviations: float = 3  # its subdomains may err by so many standard errors of a node, and by the tolerance

    # The ladder.
    rungs: int = 4
    walks: int = 400  # from each node on each rung, at first, and in the run that finds the sensitivity
    top_above_final: float = 16  # beta drifts with h, so the top rung's h is so many times a guess of the final one,
    lowest_top: float = 0.125  # but at least this share of the longest step
    least_variance_share: float = 0.5  # of a rung's own variance, that stands in for a fitted one which is less
    sensitivity_step: float = 0.5  # the h at which the sensitivity is found, as a share of the top rung's

    # A node's walks on the ladder are doubled until beta is precise, or the next doubling would cost too much.
    beta_precision: float = 0.12  # the standard error that is aimed at, as a share of |beta|
    least_beta_share: float = 0.5  # of the root mean square of all nodes' beta, that stands in for a smaller |beta|
    steps_share: float = 0.15  # of a node's predicted steps in the last round, that its ladder may take
    most_steps: float = 1e7  # for each node, so that a plan is quick whatever the tolerance

    # The longest step.
    survey_cells: int = 1024  # of the grid on which the coefficients are sampled
    quantile: float = 0.9  # of a coefficient's size on that grid, which is taken as its size
    longest_move: float = 0.08  # of one step, by diffusion or by drift, as a share of the width of the patch
    steps_per_decay: float = 5  # the fewest steps in the time 1 / |c|, in which a weight falls by the factor e


TUNING = PilotTuning()


class _Ladder:
    """Controlled runs whose time steps halve from the `top_steps` down. Its tables have the shape (rungs, nodes)."""

    def __init__(self, sampler: Sampler, top_steps: Floats, exit_times: Floats) -> None:
        self.top_steps = top_steps
        self.runs = []
        for rung in range(TUNING.rungs):
            run = Run(sampler, top_steps * 0.5**rung, exit_times, controlled=True)
            run.extend(TUNING.walks)
            self.runs.append(run)
        self._step_sizes = np.array([run.step_sizes for run in self.runs])

    def double_walks(self, marked: Mask) -> None:
        """Double the walks from the `marked` nodes, on every rung."""
        for run in self.runs:
            run.extend(np.where(marked, 2 * run.counts, run.counts))

    def steps(self) -> Floats:
        """Return the steps taken from each node, on all rungs together."""
        return np.sum([run.steps for run in self.runs], axis=0)

    def mean(self, quantity: int) -> FittedLine:
        """Fit the mean of a `quantity`, such as SCORE, against h."""
        # The weights come from the fitted variance, as each rung's own would weigh the rungs by their luck.
        fitted_variances = self.variance(quantity)(self._step_sizes)
        variances = np.maximum(fitted_variances, TUNING.least_variance_share * self._variances(quantity))
        means = np.array([run.moments.mean[:, quantity] for run in self.runs])
        return normal_line(self._step_sizes, means, variances / self._counts())

    def variance(self, quantity: int) -> FittedLine:
        """Fit the variance of a `quantity` against h."""
        return gamma_line(self._step_sizes, self._variances(quantity), self._counts())

    def exit_time(self) -> FittedLine:
        """Fit the mean time that a walk lasts against h, with equal weights."""
        times = np.array([run.exit_times for run in self.runs])
        return normal_line(self._step_sizes, times, np.ones_like(times))

    def _counts(self) -> Floats:
        return np.array([run.counts for run in self.runs])

    def _variances(self, quantity: int) -> Floats:
        return np.array([run.moments.variance[:, quantity] for run in self.runs])


def fit_constants(sampler: Sampler, tolerance: float, control_cost: float, pathwise: bool) -> Constants:
    """Run the pilots for a job whose last round has this nodal `tolerance`, and return the constants.

    A plain pilot gives a rough solution. With that as its control, a ladder finds beta for a small share of the work
    that plain walks would need, and measures the floor that the time step sets to the controlled variance. The
    ladder's estimate of u is left as the values of the decomposition.

    `control_cost` is kappa. The sensitivity is found only for the `pathwise` method, and is otherwise zero.
    """
    decomposition = sampler.decomposition
    longest_steps, guessed_times = _longest_steps_and_exit_times(decomposition)
    rough = Run(sampler, TUNING.rough_step * longest_steps, guessed_times, controlled=False)
    rough.extend(TUNING.rough_walks)
    amplifications = _adopt_means(decomposition, rough, rough.moments.mean[:, SCORE])
    amplification = float(amplifications.max())
    rough_errors = np.sqrt(amplifications) * rough.moments.standard_error[:, SCORE]
    decomposition.solve_subdomains(TUNING.rough_deviations * float(rough_errors.max()) + tolerance)
    gradient = sampler.gradient()

    # In the time that a walk lasts, the solution along it varies by about the deviation of the score. That rate gives
    # the order of beta, and so a guess of the final step A / (2 |beta|).
    guessed_beta = np.sqrt(rough.moments.variance[:, SCORE].mean()) / rough.exit_times.mean() + np.finfo(float).tiny
    wanted_top = TUNING.top_above_final * tolerance / (2 * amplification * guessed_beta)
    top_steps = np.clip(wanted_top, TUNING.lowest_top * longest_steps, longest_steps)
    sampler.set_control(gradient)
    ladder = _Ladder(sampler, top_steps, rough.exit_times)

    sensitivity = np.zeros(len(top_steps))
    if pathwise:
        betas = ladder.mean(CONTROLLED).slope
        sensitivity = _sensitivity(sampler, betas, gradient, TUNING.sensitivity_step * top_steps, rough.exit_times)
        sampler.set_control(gradient)
    # The rough solution is like that of a round whose tolerance is 2 q standard errors. The variance that its own error
    # leaves is no part of the floor.
    rough_variance = (2 * DEVIATIONS) ** 2 * sensitivity * np.mean(rough_errors**2)

    while True:
        controlled_variance = ladder.variance(CONTROLLED)
        constants = Constants(
            exit_time=ladder.exit_time(),
            bias=ladder.mean(CONTROLLED),
            variance=ladder.variance(SCORE),
            floor=dataclasses.replace(controlled_variance, intercept=controlled_variance.intercept - rough_variance),
            sensitivity=sensitivity,
            longest_steps=longest_steps,
            control_cost=control_cost,
            amplification=amplification,
        )
        marked = _needs_more_walks(ladder, constants, tolerance, pathwise)
        if not marked.any():
            _adopt_means(decomposition, ladder.runs[-1], constants.bias.intercept)
            return constants
        ladder.double_walks(marked)


def _needs_more_walks(ladder: _Ladder, constants: Constants, tolerance: float, pathwise: bool) -> Mask:
    """Return whether each node's beta is still imprecise, matters to its step, and can be improved cheaply."""
    bias = constants.bias
    typical_beta = np.sqrt(np.mean(bias.slope**2))
    betas = np.maximum(np.abs(bias.slope), TUNING.least_beta_share * typical_beta)
    is_imprecise = bias.slope_error > TUNING.beta_precision * betas
    matters = constants.step_sizes(tolerance) < ladder.top_steps

    schedule = constants.schedule(tolerance) if pathwise else [tolerance]
    last_control = schedule[-2] if len(schedule) > 1 else None
    allowed_steps = np.minimum(TUNING.steps_share * constants.steps(tolerance, last_control), TUNING.most_steps)
    is_affordable = 2 * ladder.steps() < allowed_steps
    return is_imprecise & matters & is_affordable


def _adopt_means(decomposition: Decomposition, run: Run, means: Floats) -> Floats:
    """Set the nodal values from the `means` of the scores, with the exit matrix H of a `run`.

    Return |(I - H)^-1 1|, which is the factor by which an error common to all the means grows at each node.
    """
    free = decomposition.free
    exits = run.exit_matrix()
    start_values = run.start_values[free]
    decomposition.values[free] = start_values + exits.solve(means - start_values)
    return np.abs(exits.solve(np.ones(len(free))))


def _sensitivity(sampler: Sampler, betas: Floats, gradient: Floats, step_sizes: Floats, exit_times: Floats) -> Floats:
    """Return V[psi] (1 - corr^2(phi, psi)) / 4, where psi is the control variate from the gradient of w.

    A round of the tolerance A errs by (A / 2) (sign(beta) + Z / 2) at a node, for a standard normal Z. The function w
    carries the term in brackets from the nodes into the subdomains. The published w has sign(beta) alone, but Z is
    rough along the interfaces, and so has most of the gradient. Here Z is 1 or -1, which has the same variance.

    `gradient` is that of the subdomains' solutions for the present nodal values. Those solutions and the sampler's
    control are left changed.
    """
    decomposition = sampler.decomposition
    values = decomposition.values.copy()
    generator = np.random.default_rng([decomposition.setup.seed, sampler.runs])
    half_z = generator.choice([-0.5, 0.5], len(decomposition.free))

    # w is the difference of two solves of the full problem, which is already factored. It is scaled to the size of u.
    size = float(np.abs(values).max()) or 1.0
    decomposition.values[decomposition.free] += size * (np.sign(betas) + half_z)
    decomposition.solve_subdomains(np.inf)
    sampler.set_control(sampler.gradient() - gradient)
    decomposition.values = values

    run = Run(sampler, step_sizes, exit_times, controlled=True)
    run.extend(TUNING.walks)
    return run.moments.variance[:, CONTROL] / size**2 * (1 - run.correlations**2) / 4


def _longest_steps_and_exit_times(decomposition: Decomposition) -> tuple[Floats, Floats]:
    """Return each node's longest step at which the bias can be expected to be linear in h, and a guess of E[tau]."""
    equation = decomposition.setup.equation
    points = decomposition.free_points
    survey = Grid.with_cells(equation.domain, TUNING.survey_cells).vertices
    s11, s21, s22, b1, b2, c, _ = sde_values(equation, survey).T

    # These four have an entry for each axis. The diffusion is the variance that a walk gains in unit time.
    diffusion = np.array([_typical_size(s11**2), _typical_size(s21**2 + s22**2)])
    drift = np.array([_typical_size(b1), _typical_size(b2)])
    widths = np.ptp(decomposition.partition.bounds(group_nodes(decomposition)[0].patch), axis=0)
    longest_moves = np.minimum(TUNING.longest_move * widths, decomposition.feature_size)

    # Each rate is the reciprocal of a time that a step must not exceed.
    rates = [
        *(diffusion / longest_moves**2),
        *(drift / longest_moves),
        *(drift**2 / diffusion),  # with strong drift, the layer at an outflow wall has a width of about a / |b|
        TUNING.steps_per_decay * _typical_size(c),
    ]
    # The boundary shift, SHIFT sqrt(diffusion h), may take up half of a node's distance from the boundary.
    steps_clear_of_walls = (equation.domain.distance(points) / (2 * SHIFT)) ** 2 / diffusion.max()

    # From the middle of a strip, a walk takes width^2 / (4 diffusion) to leave. The rates of the two axes are added.
    exit_time = 1 / (4 * diffusion / widths**2).sum()
    return np.minimum(1 / max(rates), steps_clear_of_walls), np.full(len(points), exit_time)


def _typical_size(values: Floats) -> float:
    return float(np.quantile(np.abs(values), TUNING.quantile))
