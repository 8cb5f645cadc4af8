"""The rules, in any dimension, for the places that the error leaves out.

No solution is accurate right up to a point source, or to a jump in the Dirichlet data. So the tolerance holds only
beyond some distance from each, the *excluded radius*.

A *probe* is a point at which u is reported.
The domain's *size* is the longest side of its bounds, or 1 in the plane, where lengths are scaled to the unit square.
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Mask


@dataclass(frozen=True)
class ExclusionRules:
    """How large the excluded radius is, and which jumps get one."""

    # The usual radius, as a share of the domain's size. The manual promises it.
    radius: float = 0.005
    # A probe shrinks the radius to half its own distance, unless that half is under this share of the domain's size.
    # So near a probe is ignored, and lies within the radius.
    least_radius: float = 1e-6
    # A jump below this share of the tolerance does no harm. Chosen by trial.
    harmless_jump: float = 0.1
    # A jump below this share of the value is the rounding of the formulas to its two sides.
    rounding: float = 1e-12
    # The gap across a jump is the same at any distance, but that across a cusp grows with the distance. So a jump keeps
    # at least this share of the gap that is found ten times as far from it. Chosen by trial.
    persistence: float = 0.9


RULES = ExclusionRules()


def excluded_radius(probe_distances: Floats, size: float, widest: float) -> float:
    """Return the excluded radius: half the least of the `probe_distances`, or `widest` if that is less.

    `probe_distances`, (n,), are from each probe to the nearest jump or source. A probe that would bring the radius down
    to `RULES.least_radius` times the domain's `size`, or below, does not count.
    """
    can_be_kept_out = probe_distances > 2 * RULES.least_radius * size
    return float((probe_distances[can_be_kept_out] / 2).min(initial=widest))


def is_jump(
    near_gaps: Floats, far_gaps: Floats, values: Floats, tolerance: float, persistence: float = RULES.persistence
) -> Mask:
    """Mark the places at which the Dirichlet data jump by enough to matter at this `tolerance`.

    Each array has one entry for each place. The gaps are the absolute differences between the data on the two sides,
    near the place and farther from it. `values` are the data on just one side, whichever, and only set the scale of
    rounding. At a jump the near gap is over `persistence` times the far one.
    """
    least_gaps = np.maximum(RULES.harmless_jump * tolerance, RULES.rounding * np.abs(values))
    return (near_gaps > least_gaps) & (near_gaps > persistence * far_gaps)
