"""Cutting samples into batches, whose sizes depend on neither the clock nor the ranks.

A *stream* is a numbered sequence of random samples, such as those of one level or one node. The seed, the stream and
a sample's place in it fix that sample's value.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers

_ITEM_BITS = 32  # the low half of a stream's 64-bit number


@dataclass(frozen=True)
class Batch:
    """Consecutive samples from each of several distinct streams. Each array has one entry for each stream.

    Attributes:
        places: The stream's position in the arrays that were given to `cut`.
        streams: The stream's number.
        firsts: The number of the first sample to draw.
        counts: How many samples to draw.
    """

    places: Integers
    streams: Integers
    firsts: Integers
    counts: Integers


def stream_number(stage: int, item: Any) -> Any:
    """Return the stream that belongs to an item, or to each of an array of items, at a stage such as a round.

    No two pairs share a stream, as long as stages and items are below 2^31.
    """
    return (stage << _ITEM_BITS) + item


def cut(streams: Integers, firsts: Integers, counts: Integers, costs: Floats, budget: float) -> Iterator[Batch]:
    """Cut `counts` samples of each stream, from its sample `firsts` on, into batches of about equal cost.

    `costs` is the cost of one sample of each stream, and no batch costs much more than `budget`. The samples are laid
    end to end, stream after stream, and cut at equal steps of their cumulative cost.
    """
    cost_through_stream = np.cumsum(counts * costs)
    if len(cost_through_stream) == 0 or cost_through_stream[-1] == 0:
        return
    total_cost = cost_through_stream[-1]
    batch_count = math.ceil(total_cost / budget)
    if batch_count == 1:
        (places,) = counts.nonzero()
        yield Batch(places, streams[places], firsts[places], counts[places])
        return

    taken = np.zeros_like(counts)  # the samples of each stream in the batches so far
    for number in range(1, batch_count + 1):
        cost_at_cut = total_cost * (number / batch_count)
        beyond_cut = np.floor((cost_through_stream - cost_at_cut) / costs)
        before_cut = np.clip(counts - beyond_cut, 0, counts).astype(np.int64)
        places = np.flatnonzero(before_cut > taken)
        if len(places):
            yield Batch(places, streams[places], (firsts + taken)[places], (before_cut - taken)[places])
        taken = before_cut
