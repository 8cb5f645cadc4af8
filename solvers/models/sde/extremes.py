"""The rare values and the jumps of an SDE's quantities, which a few hundred ordinary samples would not show.

Rare values are found by trial paths whose noise is multiplied by a *gain*. If the furthest of n ordinary paths lies z
standard deviations out, then with the gain g it lies g z out. So 512 paths with a gain of 3 reach what is otherwise
met about once in 1e15.

*Trial paths* are a few paths on fixed noise, which are no part of the estimate. A *leg* is an interval of time that is
crossed in equal steps. A quantity's *jump* is the amount by which it changes where one of its comparisons *switches*
between true and false. An expression is *transparent* if it calls no Python function.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from statistics import NormalDist

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import COMPARISONS, Expression, number, rebuilt
from solvers.expressions.intervals import JUMPING, bounds
from solvers.models.sampler import Extremes
from solvers.models.sde.machine import Legs
from solvers.models.sde.problem import SDESystem
from solvers.models.sde.trial_paths import TrialPaths, finite_sizes

_POLYNOMIAL = ("number", "variable", "negate", "+", "-", "*")
_ROOT_ROUNDING = 1e-9  # is added before a root is rounded down, so that the cube root of 4096 gives 16


@dataclass(frozen=True)
class _Tuning:
    """How far rare values are sought. The values were chosen by trial.

    `least_refinement` and `least_steps` may not change: a stored checkpoint resumes by repeating its run's decisions,
    and would lose its samples if those differed.

    `spread_ratio`: without the halving, a spring by Euler's method took over 30 times the steps.
    """

    gains: tuple[float, ...] = (1, 1.3, 1.6, 2, 2.5, 3)  # the first is that of ordinary paths
    total_steps: float = 2e6  # of the paths of all gains together, within the next two limits
    least_paths: int = 64  # for each gain
    most_paths: int = 512
    paths_beyond_reach: int = 2  # the paths are taken to reach the quantile beyond which so many of them should lie

    least_refinement: int = 2  # the paths take at least so many times the steps of level 0,
    least_steps: int = 16  # and about so many steps or more
    spread_paths: int = 64  # from which the spread of the state is measured
    spread_ratio: float = 1.5  # steps are halved while that narrows the spread by more than this,
    most_steps: int = 2**15  # until a path has so many

    boxes: int = 4096  # over which a quantity is bounded between the samples
    share_near_switch: float = 0.05  # of the samples: those nearest to a switch, from which its jump is measured


_TUNING = _Tuning()


def extremes(trials: TrialPaths, coarsest_legs: Legs, sampled: Sequence[Expression]) -> Extremes:
    """Return what trial paths and interval bounds show of the system's quantities at each of its times.

    `coarsest_legs` are the steps of level 0. `sampled` are the quantities as the levels take them: one that has been
    averaged over the bridges may no longer jump.
    """
    system = trials.system
    legs = _fine_enough(trials, coarsest_legs)
    affordable = _TUNING.total_steps / len(_TUNING.gains) / legs.steps.sum()
    count = int(np.clip(affordable, _TUNING.least_paths, _TUNING.most_paths))
    paths = trials.paths(legs, count)
    values = trials.quantities(system.times, paths)
    medians = np.median(np.nan_to_num(values), axis=1)
    noisy = _noisy_variables(system)

    gaps = []
    jumps = []
    states = [trials.by_name(time, rows) for time, rows in zip(system.times, paths, strict=True)]
    for row, (state, k) in enumerate(product(states, range(len(system.quantities)))):
        quantity = system.quantities[k]
        gaps.append(_size_between_samples(quantity, state, medians[row]))
        jumps.append(_jump(quantity, state, values[row], noisy) if _may_jump(sampled[k]) else 0.0)

    # The first kind of event is one that falls between the ordinary paths. Each gain gives one more, with the chance
    # of lying beyond the reach of the gain before.
    chance_beyond_reach = _TUNING.paths_beyond_reach / count
    reach = NormalDist().inv_cdf(1 - chance_beyond_reach)
    chances = [chance_beyond_reach]
    sizes = [np.array(gaps)]
    for lower_gain, gain in pairwise(_TUNING.gains):
        amplified = _amplified_paths(trials, legs, count, gain)
        if amplified is None:
            break
        with np.errstate(all="ignore"):
            distances = trials.quantities(system.times, amplified) - medians[:, None]
        sizes.append(finite_sizes(distances).max(axis=1))
        chances.append(2 * NormalDist().cdf(-reach * lower_gain))

    ever_varies = np.any(sizes, axis=0)
    return Extremes(
        chances=np.array(chances),
        sizes=np.array(sizes),
        ranges=np.tile(_ranges(trials, noisy), len(system.times)),
        jumps=np.where(ever_varies, jumps, 0.0),
    )


def _fine_enough(trials: TrialPaths, coarsest_legs: Legs) -> Legs:
    """Return steps that are short enough for the spread of the paths to be the model's, and not the scheme's.

    They are halved until that no longer narrows the spread, as it does where Euler's method adds energy to an
    oscillation.
    """
    factor = max(_TUNING.least_refinement, _TUNING.least_steps // int(coarsest_legs.steps.sum()))
    legs = coarsest_legs.refined(factor)
    spreads = _spreads(trials, legs)
    while legs.steps.sum() < _TUNING.most_steps:
        finer_legs = legs.refined(2)
        finer_spreads = _spreads(trials, finer_legs)
        if np.isfinite(spreads).all() and (spreads <= _TUNING.spread_ratio * finer_spreads).all():
            break
        legs = finer_legs
        spreads = finer_spreads
    return legs


def _spreads(trials: TrialPaths, legs: Legs) -> Floats:
    """Return each variable's mean distance from its median, over the paths and the observed times."""
    states = trials.paths(legs, _TUNING.spread_paths)[:, : len(trials.system.variables)]
    with np.errstate(all="ignore"):
        distances = np.abs(states - np.median(states, axis=2, keepdims=True))
        return np.nan_to_num(distances.mean(axis=(0, 2)), nan=np.inf)


def _amplified_paths(trials: TrialPaths, legs: Legs, count: int, gain: float) -> Floats | None:
    """Return paths with this gain, (times, names, paths), or None if it makes the scheme blow up."""
    paths = trials.paths(legs, count, noise_gain=gain)
    if not np.isfinite(paths[:, : len(trials.system.variables)]).all():
        return None
    if not trials.system.inputs.parameters:
        return paths
    # Random parameters get the gain in paths of their own: both at once would be far rarer than the chance says.
    return np.concatenate([paths, _paths_with_rare_parameters(trials, legs, count, gain)], axis=2)


def _paths_with_rare_parameters(trials: TrialPaths, legs: Legs, count: int, gain: float) -> Floats:
    """Return paths whose random parameters have this gain, without those that the steps do not resolve.

    A large rate or volatility makes the scheme blow up where the model does not. Halving the steps then changes the
    state by more than its own size plus the median size.
    """
    fine, coarse = trials.pairs(legs, count, parameter_gain=gain)
    with np.errstate(all="ignore"):
        median_sizes = np.median(np.abs(np.nan_to_num(fine)), axis=2, keepdims=True)
        resolved = np.abs(fine - coarse) <= median_sizes + np.minimum(np.abs(fine), np.abs(coarse))
    paths = trials.paths(legs, count, parameter_gain=gain)
    return paths[..., resolved.all(axis=(0, 1))]


def _noisy_variables(system: SDESystem) -> set[str]:
    """Return the variables, with those of the path quantities, that the noise or a random parameter can reach."""
    noisy = set()
    for name, noise, first in zip(system.variables, system.diffusion, system.initial, strict=True):
        if noise or first.variables:
            noisy.add(name)
    drivers = dict(zip(system.variables, system.drift, strict=True))
    drivers |= {quantity.variable: quantity.expression for quantity in system.path}
    while True:
        reached = {name for name, driver in drivers.items() if name not in noisy and driver.variables & noisy}
        if not reached:
            return noisy
        noisy |= reached


def _ranges(trials: TrialPaths, noisy: set[str]) -> list[float]:
    """Return the width of each quantity's bounds over all states. It is zero for a quantity that is not random."""
    anywhere = dict.fromkeys(trials.names, (-np.inf, np.inf)) | {"t": (0.0, trials.system.times[-1])}
    ranges = []
    for quantity in trials.system.quantities:
        if quantity.variables & noisy:
            low, high = bounds(quantity, anywhere)
            ranges.append(float(high - low))
        else:
            ranges.append(0.0)
    return ranges


def _size_between_samples(quantity: Expression, samples: Mapping[str, Floats], median: float) -> float:
    """Return how far from its median a quantity may lie between the samples, as it may in a narrow window.

    It is bounded on a grid of boxes that covers the samples. The result is zero if that cannot be done, and for a
    polynomial, which has no narrow features.
    """
    names = sorted(quantity.variables - {"t"})
    if not names or all(instruction.operation in _POLYNOMIAL for instruction in quantity.program):
        return 0
    cells_each_way = int(_TUNING.boxes ** (1 / len(names)) + _ROOT_ROUNDING)
    if cells_each_way < 2:
        return 0
    boxes = {"t": (samples["t"], samples["t"])}
    cell_indices = np.indices([cells_each_way] * len(names)).reshape(len(names), -1)
    for name, cells in zip(names, cell_indices, strict=True):
        finite = samples[name][np.isfinite(samples[name])]
        if len(finite):
            lines = np.linspace(finite.min(), finite.max(), cells_each_way + 1)
        else:
            lines = np.zeros(cells_each_way + 1)
        boxes[name] = (lines[cells], lines[cells + 1])
    limits = np.array(np.broadcast_arrays(*bounds(quantity, boxes)))
    if not np.isfinite(limits).all():
        return 0
    return float(np.abs(limits - median).max())


def _may_jump(quantity: Expression) -> bool:
    """Return whether the quantity has an operation that jumps, or calls a Python function, which might."""
    return not quantity.transparent or any(instruction.operation in JUMPING for instruction in quantity.program)


def _jump(quantity: Expression, samples: Mapping[str, Floats], values: Floats, noisy: set[str]) -> float:
    """Return the largest root-mean-square change of a quantity at the switch of one of its comparisons.

    If it may also jump in other ways, the result is at least the standard deviation of its `values` at the samples.
    """
    jumps = [0.0]
    with np.errstate(all="ignore"):
        for changes in _changes_at_switches(quantity, samples, noisy):
            jumps.append(float(np.sqrt(np.mean(finite_sizes(changes) ** 2))))
    jumping = {instruction.operation for instruction in quantity.program if instruction.operation in JUMPING}
    if not quantity.transparent or not jumping.issubset(COMPARISONS):
        jumps.append(float(np.std(np.nan_to_num(values, posinf=0, neginf=0))))
    return max(jumps)


def _changes_at_switches(quantity: Expression, samples: Mapping[str, Floats], noisy: set[str]) -> Iterator[Floats]:
    """Yield the change in the quantity from turning each random comparison, at the samples nearest to its switch."""
    for position, node in enumerate(quantity.nodes):
        if node.operation not in COMPARISONS or not node.variables & noisy:
            continue
        left, right = node.arguments
        distances = np.nan_to_num(np.abs((left - right).evaluate(samples)), nan=np.inf)
        count = max(int(_TUNING.share_near_switch * len(distances)), np.count_nonzero(distances == 0))
        nearest = np.argsort(distances, kind="stable")[:count]
        near_switch = {name: values if name == "t" else values[nearest] for name, values in samples.items()}
        if_true = _with_outcome(quantity, position, 1).evaluate(near_switch)
        if_false = _with_outcome(quantity, position, 0).evaluate(near_switch)
        yield if_true - if_false


def _with_outcome(quantity: Expression, position: int, outcome: float) -> Expression:
    """Return the quantity with a number in place of the node at this position of its program."""
    nodes: list[Expression] = []
    for place, instruction in enumerate(quantity.program):
        if place == position:
            nodes.append(number(outcome))
        else:
            nodes.append(rebuilt(instruction, [nodes[source] for source in instruction.inputs]))
    return nodes[-1]
