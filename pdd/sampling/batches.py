"""Cutting samples into batches, whose sizes depend on neither the clock nor the ranks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers


@dataclass(frozen=True)
class Batch:
    """Samples `firsts` to `firsts + counts` of each of the distinct `streams`. With the seed, that fixes their values.

    `places` are the positions of those streams in the list that was cut.
    """

    places: Integers
    streams: Integers
    firsts: Integers
    counts: Integers


def stream_number(stage: int, item: Any) -> Any:
    """A stream for an item, or an array of them, at a stage (a round, say), and no other. Both are under 2^31."""
    return (stage << 32) + item


def cut(streams: Integers, firsts: Integers, counts: Integers, costs: Floats, budget: float) -> Iterator[Batch]:
    """Batches of about equal cost, none much over `budget`. `costs` is that of one sample of each stream."""
    ends = np.cumsum(counts * costs)
    if not len(ends) or ends[-1] == 0:
        return
    parts = math.ceil(ends[-1] / budget)
    if parts == 1:
        places = counts.nonzero()[0]
        yield Batch(places, streams[places], firsts[places], counts[places])
        return
    done = np.zeros_like(counts)
    for part in range(1, parts + 1):
        reached = np.clip(counts - np.floor((ends - ends[-1] * (part / parts)) / costs), 0, counts).astype(np.int64)
        if len(places := np.flatnonzero(reached > done)):
            yield Batch(places, streams[places], (firsts + done)[places], (reached - done)[places])
        done = reached
