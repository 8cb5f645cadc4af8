"""The rare values and the jumps of an SDE's quantities, which a few hundred ordinary samples would not show."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from statistics import NormalDist

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import COMPARISONS, Expression, number, rebuilt
from solvers.expressions.intervals import JUMPING, bounds
from solvers.models.sampler import Extremes
from solvers.models.sde.machine import Legs
from solvers.models.sde.problem import SDESystem
from solvers.models.sde.survey import TrialPaths, finite_sizes

_GAINS = (1, 1.3, 1.6, 2, 2.5, 3)  # of the noise
_PATHS, _STEPS = (64, 512), 2e6  # the fewest and the most for each gain; and their steps in all
_BOXES = 4096  # over which a quantity is bounded
_POLYNOMIAL = ("number", "variable", "negate", *"+-*")
_NEAR = 0.05  # the share of the samples that are taken to be at a switch


def extremes(system: SDESystem, survey: TrialPaths, legs: Legs, sampled: Sequence[Expression]) -> Extremes:
    """Paths with amplified noise reach, in a few hundred samples, what is otherwise met once in 1e15.

    `sampled` are the quantities as the levels take them, which may no longer jump.
    """
    count = int(np.clip(_STEPS / len(_GAINS) / legs.steps.sum(), *_PATHS))
    paths, reach = survey.paths(legs, count), NormalDist().inv_cdf(1 - 2 / count)
    values = survey.quantities(system.times, paths)
    usual, noisy = np.median(np.nan_to_num(values), axis=1), _noisy(system)
    bulk = [survey.bound(time, rows) for time, rows in zip(system.times, paths, strict=True)]
    pairs = [(each, samples) for samples in bulk for each in system.quantities]
    chances, sizes = [2 / count], [np.array([_gap(*pair, middle) for pair, middle in zip(pairs, usual, strict=True)])]
    for lower, gain in pairwise(_GAINS):
        if not np.isfinite((paths := survey.paths(legs, count, gain))[:, : len(system.variables)]).all():
            break  # the scheme's doing, and not the model's
        if system.inputs.parameters:  # apart from the noise: both at once would be far rarer than the chance says
            paths = np.concatenate([paths, survey.with_rare_parameters(legs, count, gain)], axis=2)
        with np.errstate(all="ignore"):
            distances = survey.quantities(system.times, paths) - usual[:, None]
        sizes.append(finite_sizes(distances, distances.shape).max(axis=1))
        chances.append(2 * NormalDist().cdf(-reach * lower))
    anywhere = dict.fromkeys(survey.names, (-np.inf, np.inf)) | {"t": (0.0, system.times[-1])}
    spans = (bounds(each, anywhere) if each.variables & noisy else (0, 0) for each in system.quantities)
    ranges = np.tile([float(high - low) for low, high in spans], len(system.times))
    rough = [_may_jump(each) for each in sampled] * len(system.times)
    jumps = [_jump(*pair, row, noisy) if may else 0.0 for pair, row, may in zip(pairs, values, rough, strict=True)]
    return Extremes(np.array(chances), np.array(sizes), ranges, np.array(jumps) * np.any(sizes, axis=0))


def _noisy(system: SDESystem) -> set[str]:
    """The variables that the noise reaches."""
    sources = dict(zip(system.variables, system.drift, strict=True))
    sources |= {each.variable: each.expression for each in system.path}
    noisy = {name for name, row in zip(system.variables, system.diffusion, strict=True) if row}
    noisy |= {name for name, first in zip(system.variables, system.firsts, strict=True) if first.variables}
    while reached := {name for name, each in sources.items() if name not in noisy and each.variables & noisy}:
        noisy |= reached
    return noisy


def _gap(quantity: Expression, samples: Mapping[str, Floats], usual: float) -> float:
    """How far from its `usual` value a quantity may lie between the samples: in a narrow window, say."""
    used = sorted(quantity.variables - {"t"})
    parts = int(_BOXES ** (1 / len(used)) + 1e-9) if used else 0
    if parts < 2 or all(each.operation in _POLYNOMIAL for each in quantity.program):
        return 0
    boxes = {"t": (samples["t"], samples["t"])}
    for name, cells in zip(used, np.indices([parts] * len(used)).reshape(len(used), -1), strict=True):
        finite = samples[name][np.isfinite(samples[name])]
        lines = np.linspace(finite.min(), finite.max(), parts + 1) if len(finite) else np.zeros(parts + 1)
        boxes[name] = lines[cells], lines[cells + 1]
    ends = np.array(np.broadcast_arrays(*bounds(quantity, boxes)))
    return float(np.abs(ends - usual).max()) if np.isfinite(ends).all() else 0


def _may_jump(quantity: Expression) -> bool:
    return not quantity.transparent or any(each.operation in JUMPING for each in quantity.program)


def _jump(quantity: Expression, samples: Mapping[str, Floats], values: Floats, noisy: set[str]) -> float:
    """The root mean square of the change at a switch; or where that is not known, the quantity's own deviation."""
    with np.errstate(all="ignore"):
        found = [
            float(np.sqrt(np.mean(finite_sizes(each, each.shape) ** 2))) for each in _changes(quantity, samples, noisy)
        ]
    known = quantity.transparent and all(
        each.operation in COMPARISONS for each in quantity.program if each.operation in JUMPING
    )
    return max([*found, 0 if known else float(np.std(np.nan_to_num(values, posinf=0, neginf=0)))])


def _changes(quantity: Expression, samples: Mapping[str, Floats], noisy: set[str]) -> Iterator[Floats]:
    """For each comparison: what its other outcome would change, at the samples where it is nearest to switching."""
    for position, node in enumerate(quantity.nodes):
        if node.operation in COMPARISONS and node.variables & noisy:
            gaps = np.nan_to_num(np.abs((node.arguments[0] - node.arguments[1]).evaluate(samples)), nan=np.inf)
            near = np.argsort(gaps, kind="stable")[: max(int(_NEAR * len(gaps)), (gaps == 0).sum())]
            chosen = {name: each if name == "t" else each[near] for name, each in samples.items()}
            yield _forced(quantity, position, 1).evaluate(chosen) - _forced(quantity, position, 0).evaluate(chosen)


def _forced(quantity: Expression, position: int, outcome: float) -> Expression:
    nodes: list[Expression] = []
    for place, each in enumerate(quantity.program):
        nodes.append(number(outcome) if place == position else rebuilt(each, [nodes[k] for k in each.inputs]))
    return nodes[-1]
