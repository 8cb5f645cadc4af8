"""Cutting a request for samples into batches, whose sizes depend on neither the clock nor the ranks.

A batch is what a rank is handed at once. A chunk is the part of a batch that the sampler makes in one call. Costs are
counted in steps.

A *draw* is one sample from each replicate, or scrambling, of Sobol' points; or one plain sample. A *black box* is a
user's own model. A sampler's *lanes* are the samples that it makes side by side.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.levels import Level
from pdd.multilevel.worker import LevelTask
from pdd.sampling.batches import stream_number
from solvers.models.sampler import LevelSampler, Noise


@dataclass(frozen=True)
class _Batching:
    """The sizes of batches, chosen by trial. A checkpoint's samples are kept only while these stay the same.

    A request that costs R of the smallest batches is cut into `factor` R^`exponent` batches. Rank 0's time grows with
    their number, and the wait for the last of them with their size. The square root makes both grow alike, so that a
    request that is worth a thousand ranks can keep them busy.
    """

    factor: float = 4
    exponent: float = 1 / 2
    # The unit of cost of a user's model may be a microsecond, so it gets fewer batches.
    black_box_exponent: float = 1 / 3
    # Even a small request is shared among several ranks, as far as the sampler's smallest batch allows.
    fewest_batches: int = 24
    # A batch has at most so many of the sampler's dearest chunks, so that a run still stops promptly.
    most_chunks: int = 100
    # Sobol' points are made for a whole chunk at once. So many coordinates take 8 MB.
    most_quasi_coordinates: int = 2**20


_BATCHING = _Batching()


def batch_cost(sampler: LevelSampler, total: float) -> float:
    """Return the steps of one batch, in a request of `total` steps."""
    smallest_batch, dearest_chunk = sampler.batch_cost
    exponent = _BATCHING.black_box_exponent if sampler.black_box else _BATCHING.exponent
    batches = max(_BATCHING.factor * (total / smallest_batch) ** exponent, _BATCHING.fewest_batches)
    return float(np.clip(total / batches, smallest_batch, _BATCHING.most_chunks * dearest_chunk))


def level_tasks(
    sampler: LevelSampler, level: Level, draws: range, *, seed: int, batch_steps: float, may_fail: bool
) -> Iterator[LevelTask]:
    """Cut these `draws` of a level into batches of about `batch_steps` steps, each a whole number of chunks.

    If `may_fail`, a sample that is not finite drops its chunk, in place of raising an error.
    """
    batch_samples = batch_steps / level.cost
    chunk_draws = _chunk_draws(sampler, level, batch_samples)
    batch_draws = chunk_draws * max(int(batch_samples / level.replicates / chunk_draws), 1)
    stream = stream_number(level.role, level.number)
    sobol_replicates = level.replicates if level.replicates > 1 else 0
    for first in draws[::batch_draws]:
        count = min(batch_draws, draws.stop - first)
        noise = Noise(seed, stream, first=first, count=count, replicates=sobol_replicates)
        yield LevelTask(level.number, level.role, noise, may_fail=may_fail, chunk=chunk_draws)


def _chunk_draws(sampler: LevelSampler, level: Level, batch_samples: float) -> int:
    """Return the draws in one call of the sampler: as many as it and the batch allow, and enough to fill its lanes."""
    _, dearest_chunk = sampler.batch_cost
    samples = min(batch_samples, dearest_chunk / level.cost, sampler.batch_samples)
    takes_points = level.replicates > 1 or (sampler.quasi and sampler.black_box)
    if takes_points:
        samples = min(samples, _BATCHING.most_quasi_coordinates / sampler.coordinates(level.number))
    return max(int(max(samples, sampler.lanes) / level.replicates), 1)
