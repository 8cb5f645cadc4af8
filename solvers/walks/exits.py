"""The interpolant on the rim of a patch, at the points where Euler walks leave it.

The rim is the interfaces on the edge of the patch. With the cardinal function psi_j of each node j on it, the exits of
the walks from node i give the row H_ij = E[Y psi_j(X)] of the exit law.

A *patch* is a block of subdomains. A *panel* is a stretch of an interface, with one interpolant through its *nodes*.
The *skeleton* is all the panels. psi_j is 1 at node j and 0 at the other nodes of its panel. A walk leaves at X with
the weight Y. For each walk, `walls` has the side by which it left, or CURVE or more if that was not the rim;
`positions` has its distance along that side; and `weights` has Y.
"""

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
from solvers.walks.euler import CURVE, RIGHT

_BINS = 32  # on each panel; exits are counted in bins, so that psi_j is not evaluated at each. Chosen by trial


@dataclass(frozen=True)
class PatchBoundary:
    """The panels on the rim of a patch, by side (left, right, bottom, top) and then along it.

    Side s has the panels from `firsts[s]` up to `firsts[s + 1]`. Their `spans` (panels, 2) are measured along the side
    from its lower end. `panels` has their numbers in the skeleton, and each has so many `nodes`.

    The methods take the `walls`, `positions` and `weights` of EulerWalks.
    """

    firsts: Integers
    spans: Floats
    panels: Integers
    nodes: int

    @classmethod
    def of(cls, skeleton: Skeleton, partition: Partition, patch: Patch) -> "PatchBoundary":
        pairs = [(side, panel) for side, interface in partition.rim(patch) for panel in skeleton.panels[interface]]
        sides, panels = np.array(pairs, dtype=int).reshape(-1, 2).T
        corner_x, corner_y = partition.bounds(patch)[0]
        lower_ends = np.where(sides <= RIGHT, corner_y, corner_x)
        return cls(
            firsts=np.searchsorted(sides, np.arange(CURVE + 1)),
            spans=skeleton.spans[panels] - lower_ends[:, None],
            panels=panels,
            nodes=skeleton.rbf.count,
        )

    def interpolate(self, values: Floats, walls: Integers, positions: Floats) -> Floats:
        """Return the interpolant of `values` (panels, nodes) where each walk left, or 0 if that was not on the rim."""
        result = np.zeros(len(walls))
        for side, (first, stop) in enumerate(pairwise(self.firsts)):
            if first == stop:
                continue
            on_side = walls == side
            along = positions[on_side]
            lows, highs = self.spans[first:stop].T
            panels = np.searchsorted((lows[1:] + highs[:-1]) / 2, along)
            t = 2 * (along - lows[panels]) / (highs - lows)[panels] - 1
            cardinals = multiquadric(self.nodes).cardinal(np.clip(t, -1, 1))
            result[on_side] = np.einsum("ij,ij->i", cardinals, values[first + panels])
        return result

    def cardinal_sums(self, walls: Integers, positions: Floats, weights: Floats, counts: Integers) -> Floats:
        """Return the sums of Y psi_j, (runs, panels, nodes), over consecutive runs of so many `counts` of walks."""
        histogram = np.zeros((len(counts), len(self.spans), _BINS))
        if len(self.spans):
            positions = positions.astype(np.float32, copy=False)
            weights = weights.astype(np.float32, copy=False)
            bin_exits(self.firsts, self.spans, counts, walls, positions, weights, histogram)
        return (histogram @ _bin_means(self.nodes)).astype(np.float32)


@cache
def _bin_means(nodes: int) -> Floats:
    """Return the mean of each cardinal function over each bin of a panel, (bins, nodes), by Gauss's rule."""
    points, weights = legendre.leggauss(nodes // 2 + 1)
    t = (2 * np.arange(_BINS)[:, None] + 1 + points) / _BINS - 1
    return weights / 2 @ multiquadric(nodes).cardinal(t)


@kernel("void(i8[::1], f8[:, ::1], i8[::1], i4[:], f4[:], f4[:], f8[:, :, ::1])")
def bin_exits(
    firsts: Integers, spans: Floats, counts: Integers, walls: Integers, positions: Floats, weights: Floats, bins: Floats
) -> None:
    """Add the weight of each walk that left through the rim to the nearest of its run's `bins` (runs, panels, bins)."""
    first_walk = 0
    for run in range(len(counts)):
        for walk in range(first_walk, first_walk + counts[run]):
            side = walls[walk]
            if side >= CURVE or firsts[side] == firsts[side + 1]:
                continue
            panel = firsts[side]
            stop = firsts[side + 1]
            while stop - panel > 1:
                middle = (panel + stop) // 2
                if spans[middle, 0] + spans[middle - 1, 1] <= 2 * positions[walk]:
                    panel = middle
                else:
                    stop = middle
            low = spans[panel, 0]
            high = spans[panel, 1]
            place = int(_BINS * (positions[walk] - low) / (high - low))
            bins[run, panel, min(max(place, 0), _BINS - 1)] += weights[walk]
        first_walk += counts[run]
