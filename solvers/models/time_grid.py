"""Times at which steps must end, so that even the coarsest level sees all that the data do in time."""

from collections.abc import Callable, Sequence

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.expressions.expression import COMPARISONS, Expression, apply, linearise, rebuilt
from solvers.expressions.intervals import bounds
from solvers.expressions.switches import NARROWING, narrows

RESOLUTION = 1e-11  # of the end time: times that are nearer than this are one
_PARTS = 16  # into which an interval that may hold a switch is cut
_MOST_INTERVALS = 2**20
_PHASE = 2.5  # radians in a step, which is under half a period
_SAMPLES, _BEND = 2**16, 0.03  # of a Python function; and the share of its range by which a step may miss it


def resolving_times(expressions: Sequence[Expression], start: float, end: float, key: str) -> Floats:
    """From `start` to `end`: where these expressions in t jump or have a kink, and enough other times that no pulse
    or period lies within one interval. Both are found by interval bounds, so none is missed for being short."""
    program, nodes = linearise(expressions)[0], list[Expression]()
    for each in program:
        nodes.append(rebuilt(each, [nodes[source] for source in each.inputs]))
    times = np.array([start, end])
    try:
        for node in nodes:
            times = merged(times, _switching_times(node, start, end))
        for node in (each for each in nodes if each.operation in NARROWING and each.transparent):
            times = _bisected(times, lambda low, high: _hides(node, low, high))  # noqa: B023
    except OverflowError:
        reason = f"changes more than {_MOST_INTERVALS:,} times up to t = {end:g}; average it, or shorten the time"
        raise InputError(key, reason) from None
    opaque = [each for each in expressions if not each.transparent]
    return merged(times, _sampled_times(opaque, start, end)) if opaque else times


def merged(kept: Floats, others: Floats) -> Floats:
    """The increasing times `kept`, and those of the `others` that are distinct from them."""
    others, least = np.sort(others), RESOLUTION * kept[-1]
    others = others[(np.diff(others, prepend=-np.inf) > least) & (others > kept[0]) & (others < kept[-1])]
    after = np.searchsorted(kept, others)
    return np.union1d(kept, others[np.minimum(kept[after] - others, others - kept[after - 1]) > least])


def balanced(times: Floats) -> Floats:
    """With more times, so that no interval is over four times as long as its neighbour."""
    while True:
        lengths = np.diff(times)
        long = lengths > 4 * np.minimum(np.append(lengths[1:], np.inf), np.append(np.inf, lengths[:-1]))
        if not long.any():
            return times
        times = np.sort(np.append(times, times[:-1][long] + lengths[long] / 2))


def steps_between(times: Floats, longest: float) -> Integers:
    """The fewest in each interval. One that is a whole number of steps, but for rounding, gets no extra."""
    return np.ceil(np.diff(times) / longest * (1 - 1e-9)).astype(np.int64)


def _branch(node: Expression) -> Expression | None:
    """What tells the formulas of a piecewise function apart: it is constant between the switches."""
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
    if (branch := _branch(node)) is None or not branch.transparent or "t" not in branch.variables:
        return np.empty(0)
    low, width = np.array([start]), end - start
    while True:
        least, most = bounds(branch, {"t": (low, low + width)})
        low = low[np.broadcast_to(least < most, low.shape)]
        if (last := width < RESOLUTION * end / 100) or len(low) > _MOST_INTERVALS // _PARTS:
            # Bounds stay loose where two sides nearly cancel, so there only true changes are followed.
            before, after = (branch.evaluate({"t": each}) for each in (low - width / 4, low + 1.25 * width))
            if last or (most - least).max() <= 2:
                low = low[np.abs(after - before) > 0]
        if len(low) > _MOST_INTERVALS:
            raise OverflowError
        if last or not len(low):
            return low + width / 2
        width /= _PARTS
        low = (low[:, None] + width * np.arange(_PARTS)).ravel()


def _hides(node: Expression, low: Floats, high: Floats) -> Mask:
    """Whether a function could do something in each interval that its value in the middle would not show."""
    inset = np.minimum(RESOLUTION * high[-1], (high - low) / 4)  # keeps clear of the switches at the ends
    arguments = [bounds(each, {"t": (low + inset, high - inset)}) for each in node.arguments]
    with np.errstate(invalid="ignore"):
        if node.operation in ("sin", "cos"):
            return np.broadcast_to(arguments[0][1] - arguments[0][0] > _PHASE, low.shape)
    return np.broadcast_to(narrows(node.operation, arguments), low.shape)


def _bisected(times: Floats, coarse: Callable[[Floats, Floats], Mask]) -> Floats:
    low, high, found = times[:-1], times[1:], [times]
    while (split := coarse(low, high) & (high - low > 16 * RESOLUTION * times[-1])).any():
        found.append((low[split] + high[split]) / 2)
        if sum(map(len, found)) > _MOST_INTERVALS:
            raise OverflowError
        low, high = np.c_[low[split], found[-1]].ravel(), np.c_[found[-1], high[split]].ravel()
    return np.sort(np.concatenate(found))


def _sampled_times(expressions: Sequence[Expression], start: float, end: float) -> Floats:
    """For Python functions: the ends of dyadic intervals on which each is nearly straight."""
    times, bends = np.linspace(start, end, _SAMPLES + 1), dict[int, Mask]()
    widths = [2**k for k in range(1, _SAMPLES.bit_length())]
    for each in expressions:
        values = np.nan_to_num(np.broadcast_to(each.evaluate({"t": times}), times.shape), posinf=0, neginf=0)
        if (span := np.ptp(values)) > 1e-12 * np.abs(values).max():
            for width in widths:
                gaps = np.abs(values - np.interp(times, times[::width], values[::width]))[1:]
                bends[width] = bends.get(width, False) | (gaps.reshape(-1, width).max(axis=1) > _BEND * span)
    return np.concatenate([[], *(times[width // 2 :: width][bent] for width, bent in bends.items())])
