"""Times at which steps must end, so that even the coarsest level sees all that the data do in time.

A *switch* is a time at which an expression changes from one formula to another, and so may jump or have a kink.

A *node* is an expression within another. It is *transparent* if it calls no Python function, and only then has interval
bounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.expressions.expression import COMPARISONS, Expression, apply, linearise, rebuilt
from solvers.expressions.intervals import bounds
from solvers.expressions.narrowing import NARROWING, narrows


@dataclass(frozen=True)
class _Tuning:
    """How finely time is searched and cut. The values were chosen by trial, within the reasons given.

    `switch_sharpness`, `phase`, `length_ratio` and `step_rounding` may not change: a stored checkpoint resumes by
    repeating its run's decisions, and would lose its samples if those differed.

    `constant_range`: without it, sin(t)^2 + cos(t)^2 took over 30 times the steps.
    """

    resolution: float = 1e-11  # times nearer than this share of the end time are one; it is far above their rounding
    switch_sharpness: int = 100  # a switch is located this many times more sharply, so that two finds of it merge
    shortest_halved: int = 16  # an interval of at most so many resolutions is not halved again
    parts: int = 16  # an interval that may hold a switch is cut into so many, which takes fewer passes than halving
    most_intervals: int = 2**20  # beyond this the problem is refused, as every path would take a step in each
    phase: float = 2.5  # the most radians of a sine in one interval, which is under half a period
    length_ratio: int = 4  # the most by which `balanced` lets an interval be longer than its neighbour
    step_rounding: float = 1e-9  # the relative excess over a whole number of steps that is put down to rounding
    samples: int = 2**16  # a Python function has no bounds, and is sampled on so many intervals: a power of two
    bend: float = 0.03  # the share of its range by which such a function may leave its chord within an interval
    constant_range: float = 1e-12  # it counts as constant if its range is within this share of its size


_TUNING = _Tuning()
_ONE_SWITCH = 2  # the most by which a branch indicator changes at one switch: a sign goes from -1 to 1


class _TooManyIntervals(Exception):
    """The data change too often for steps to follow them."""


def resolving_times(expressions: Sequence[Expression], start: float, end: float, key: str) -> Floats:
    """Return increasing times from `start` to `end` that resolve these expressions in t.

    They hold every switch, and enough other times that no pulse or period lies within one interval. Both are found by
    interval bounds, so that none is missed for being short. If there are too many, the InputError names `key`.
    """
    nodes = _subexpressions(expressions)
    times = np.array([start, end])
    try:
        for node in nodes:
            times = merged(times, _switching_times(node, start, end))
        for node in nodes:
            if node.operation in NARROWING and node.transparent:
                times = _halved_until_resolved(times, node)
    except _TooManyIntervals:
        reason = f"changes more than {_TUNING.most_intervals:,} times up to t = {end:g}"
        raise InputError(key, f"{reason}; average it, or shorten the time") from None
    opaque = [expression for expression in expressions if not expression.transparent]
    if opaque:
        times = merged(times, _sampled_times(opaque, start, end))
    return times


def merged(kept: Floats, others: Floats) -> Floats:
    """Return the increasing times `kept`, with those of the `others` that lie between them and are distinct."""
    least_gap = _TUNING.resolution * kept[-1]
    others = np.sort(others)
    distinct = np.diff(others, prepend=-np.inf) > least_gap
    others = others[distinct & (others > kept[0]) & (others < kept[-1])]
    following = np.searchsorted(kept, others)
    gaps = np.minimum(kept[following] - others, others - kept[following - 1])
    return np.union1d(kept, others[gaps > least_gap])


def balanced(times: Floats) -> Floats:
    """Return the times with midpoints added, until no interval is much longer than a neighbour."""
    while True:
        lengths = np.diff(times)
        shorter_neighbour = np.minimum(np.append(lengths[1:], np.inf), np.append(np.inf, lengths[:-1]))
        too_long = lengths > _TUNING.length_ratio * shorter_neighbour
        if not too_long.any():
            return times
        midpoints = times[:-1][too_long] + lengths[too_long] / 2
        times = np.sort(np.append(times, midpoints))


def steps_between(times: Floats, longest: float) -> Integers:
    """Return the fewest equal steps, none over `longest`, for each interval between the times."""
    return np.ceil(np.diff(times) / longest * (1 - _TUNING.step_rounding)).astype(np.int64)


def _subexpressions(expressions: Sequence[Expression]) -> list[Expression]:
    """Return every distinct node of the expressions, each after its arguments."""
    program, _ = linearise(expressions)
    nodes: list[Expression] = []
    for instruction in program:
        nodes.append(rebuilt(instruction, [nodes[source] for source in instruction.inputs]))
    return nodes


def _branch_indicator(node: Expression) -> Expression | None:
    """Return a whole-numbered expression that changes just where the node's own operation switches, or else None."""
    match node.operation, node.arguments:
        case name, _ if name in (*COMPARISONS, "sign", "floor"):
            return node
        case "min" | "max", (left, right):
            return apply("<", left, right)
        case "abs" | "atan2", (first, *_):
            return apply("sign", first)
        case "mod", (left, right):
            return apply("floor", left / right)
    return None


def _switching_times(node: Expression, start: float, end: float) -> Floats:
    """Return the times at which the node's own operation switches.

    The search keeps the intervals [low, low + width] on which bounds cannot show the branch indicator to be constant,
    and cuts those into parts.
    """
    indicator = _branch_indicator(node)
    if indicator is None or not indicator.transparent or "t" not in indicator.variables:
        return np.empty(0)
    lows = np.array([start])
    width = end - start
    while True:
        least, most = bounds(indicator, {"t": (lows, lows + width)})
        lows = lows[np.broadcast_to(least < most, lows.shape)]
        sharp_enough = width < _TUNING.resolution * end / _TUNING.switch_sharpness
        crowded = len(lows) > _TUNING.most_intervals // _TUNING.parts
        # Bounds stay loose where two sides nearly cancel, and then keep many intervals that hold no switch.
        if sharp_enough or (crowded and (most - least).max() <= _ONE_SWITCH):
            lows = lows[_changes_across(indicator, lows, width)]
        if len(lows) > _TUNING.most_intervals:
            raise _TooManyIntervals
        if sharp_enough or not len(lows):
            return lows + width / 2
        width /= _TUNING.parts
        lows = (lows[:, None] + width * np.arange(_TUNING.parts)).ravel()


def _changes_across(indicator: Expression, lows: Floats, width: float) -> Mask:
    """Return whether the indicator differs between the two sides of each interval [low, low + width].

    It is taken a quarter of the width outside, so that a switch exactly at an end counts.
    """
    before = indicator.evaluate({"t": lows - width / 4})
    after = indicator.evaluate({"t": lows + 5 / 4 * width})
    return np.abs(after - before) > 0


def _halved_until_resolved(times: Floats, node: Expression) -> Floats:
    """Return the times with midpoints added, until the node's function can hide nothing within an interval."""
    shortest = _TUNING.shortest_halved * _TUNING.resolution * times[-1]
    lows = times[:-1]
    highs = times[1:]
    pieces = [times]
    while True:
        halved = _may_hide_a_feature(node, lows, highs) & (highs - lows > shortest)
        if not halved.any():
            return np.sort(np.concatenate(pieces))
        middles = (lows[halved] + highs[halved]) / 2
        pieces.append(middles)
        if sum(map(len, pieces)) > _TUNING.most_intervals:
            raise _TooManyIntervals
        lows = np.column_stack([lows[halved], middles]).ravel()
        highs = np.column_stack([middles, highs[halved]]).ravel()


def _may_hide_a_feature(node: Expression, lows: Floats, highs: Floats) -> Mask:
    """Return whether the node's function could do something in each interval that its middle value would not show."""
    # The inset keeps clear of any switches at the ends, and leaves at least half of the interval.
    inset = np.minimum(_TUNING.resolution * highs[-1], (highs - lows) / 4)
    arguments = [bounds(argument, {"t": (lows + inset, highs - inset)}) for argument in node.arguments]
    if node.operation in ("sin", "cos"):
        least_phase, most_phase = arguments[0]
        with np.errstate(invalid="ignore"):
            return np.broadcast_to(most_phase - least_phase > _TUNING.phase, lows.shape)
    return np.broadcast_to(narrows(node.operation, arguments), lows.shape)


def _sampled_times(expressions: Sequence[Expression], start: float, end: float) -> Floats:
    """Return the midpoint of each dyadic interval on which one of these Python functions is far from its chord.

    The times are in no order, and may repeat.
    """
    times = np.linspace(start, end, _TUNING.samples + 1)
    widths = [2**power for power in range(1, _TUNING.samples.bit_length())]  # in intervals between the samples
    midpoints = [np.empty(0)]
    for expression in expressions:
        values = np.broadcast_to(expression.evaluate({"t": times}), times.shape)
        values = np.nan_to_num(values, posinf=0, neginf=0)
        span = np.ptp(values)
        if span <= _TUNING.constant_range * np.abs(values).max():
            continue
        for width in widths:
            chords = np.interp(times, times[::width], values[::width])
            gaps = np.abs(values - chords)[1:].reshape(-1, width)
            bent = gaps.max(axis=1) > _TUNING.bend * span
            midpoints.append(times[width // 2 :: width][bent])
    return np.concatenate(midpoints)
