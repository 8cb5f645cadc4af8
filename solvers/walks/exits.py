"""From where walks end to the rows of H, with H_ij = E[Y_tau psi_j(X_tau)] for the cardinal functions psi_j."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from solvers.arrays import Floats, Integers
from solvers.geometry.partition import Partition, Patch
from solvers.interfaces.rbf import multiquadric
from solvers.interfaces.skeleton import Skeleton
from solvers.kernels.jit import kernel
from solvers.walks.euler import CURVE

_BINS = 32  # on a panel


@dataclass(frozen=True)
class PatchBoundary:
    """The panels on the edge of a patch. Those of side s are numbered from `firsts[s]` up to `firsts[s + 1]`.

    `spans` are measured from the patch's lower corner, and `panels` are the skeleton's numbers, each of `nodes` nodes.
    """

    firsts: Integers
    spans: Floats
    panels: Integers
    nodes: int

    @classmethod
    def of(cls, skeleton: Skeleton, partition: Partition, patch: Patch) -> "PatchBoundary":
        pairs = [(side, panel) for side, interface in partition.rim(patch) for panel in skeleton.panels[interface]]
        sides, panels = np.array(pairs, dtype=int).reshape(-1, 2).T
        spans = skeleton.spans[panels] - partition.bounds(patch)[0, 1 - sides // 2, None]
        return cls(np.searchsorted(sides, np.arange(CURVE + 1)), spans, panels, skeleton.rbf.count)

    def interpolate(self, values: Floats, walls: Integers, positions: Floats) -> Floats:
        """The interpolant of `values` (panels, n) where walks ended on the rim, and zero for the other walks."""
        result = np.zeros(len(walls))
        for side, (first, last) in enumerate(pairwise(self.firsts)):
            if first < last:
                along, spans = positions[walls == side], self.spans[first:last]
                panels = np.searchsorted((spans[1:, 0] + spans[:-1, 1]) / 2, along)
                t = 2 * (along - spans[panels, 0]) / np.diff(spans)[panels, 0] - 1
                weights = multiquadric(self.nodes).cardinal(np.clip(t, -1, 1))
                result[walls == side] = np.einsum("ij,ij->i", weights, values[first + panels])
        return result

    def cardinal_sums(self, walls: Integers, positions: Floats, weights: Floats, counts: Integers) -> Floats:
        """The sums of Y psi_j over each run of `counts` walks: (runs, panels, n)."""
        histogram = np.zeros((len(counts), len(self.spans), _BINS))
        if len(self.spans):
            positions, weights = (each.astype(np.float32, copy=False) for each in (positions, weights))
            bin_exits(self.firsts, self.spans, counts, walls, positions, weights, histogram)
        return (histogram @ _bin_means(self.nodes)).astype(np.float32)


@cache
def _bin_means(count: int) -> Floats:
    """Of the cardinal functions, over each bin: (bins, count)."""
    points, weights = legendre.leggauss(count // 2 + 1)
    t = (2 * np.arange(_BINS)[:, None] + 1 + points) / _BINS - 1
    return weights / 2 @ multiquadric(count).cardinal(t)


@kernel("void(i8[::1], f8[:, ::1], i8[::1], i4[:], f4[:], f4[:], f8[:, :, ::1])")
def bin_exits(
    firsts: Integers, spans: Floats, counts: Integers, walls: Integers, positions: Floats, weights: Floats, bins: Floats
) -> None:
    stop = 0
    for run in range(len(counts)):
        start, stop = stop, stop + counts[run]
        for k in range(start, stop):
            if walls[k] >= CURVE or firsts[walls[k]] == firsts[walls[k] + 1]:
                continue
            low, high = firsts[walls[k]], firsts[walls[k] + 1]
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (
                    (middle, high) if spans[middle, 0] + spans[middle - 1, 1] <= 2 * positions[k] else (low, middle)
                )
            place = int(_BINS * (positions[k] - spans[low, 0]) / (spans[low, 1] - spans[low, 0]))
            bins[run, low, min(max(place, 0), _BINS - 1)] += weights[k]
