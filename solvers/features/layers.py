"""Thin layers along lines and circles: guide curves beside them, between which long, thin elements resolve them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats
from solvers.expressions.expression import Expression
from solvers.expressions.ridges import Ridge, ridges
from solvers.expressions.switches import switches
from solvers.features.paths import FINEST, EdgeParts, looks, roots, values_at
from solvers.features.seams import RidgeAxis
from solvers.features.tracing import Untraceable
from solvers.geometry.edges import Edges
from solvers.geometry.frame import Frame

THIN = 0.125  # of the first mesh's spacing: a wider layer is left to refinement
_SAMPLES = (1 + chebyshev.chebpts1(8)) / 2  # on each piece
_ROUND = 1 / 6  # of its radius: a wider ring is graded toward as a spot
_NEGLIGIBLE = 1e-3  # of the accuracy, for a misfit's integral against that of the whole


@dataclass(frozen=True)
class Resolution:
    """What a first mesh can do: its `spacing`, and the `order` of its elements, with the relative `accuracy` wanted."""

    spacing: float
    order: int
    accuracy: float


def outermost_ridges(expression: Expression) -> Iterator[tuple[Expression, Ridge]]:
    """The largest subexpressions that vary only across lines or circles."""
    found, program = ridges(expression), expression.program
    chosen = {len(program) - 1}
    for each, ridge in zip(program, found, strict=True):
        chosen.update(source for source in each.inputs if (own := found[source]) and not (ridge and ridge.matches(own)))
    return ((expression.nodes[k], ridge) for k in sorted(chosen) if (ridge := found[k]) and program[k].inputs)


def ridge_guides(
    profile: Expression, ridge: Ridge, frame: Frame, resolution: Resolution, resists: bool
) -> tuple[Edges, Floats]:
    """Curves between which a polynomial fits a ridge's `profile`, and a seed (n, 3) if it has a spot at its centre.

    Where it `resists`, as a diffusion does, its reciprocal must be fitted too. Raises Untraceable.
    """
    axis, shares = RidgeAxis.of(ridge, frame), []
    for pieces, suspect in looks(profile, EdgeParts.of(axis.path, resolution.spacing / 2), frame, cusps=True):
        shares.append(pieces[~suspect].along(_SAMPLES).ravel())
    if suspect.any():
        raise Untraceable(pieces[suspect].ends[0, 0])
    if len(shares) == 1:
        return Edges.joined([]), np.empty((0, 3))
    levels = switches(profile, frame.intervals(np.array([axis.path.starts[0], axis.path.ends[0]])))
    seams = np.unique(np.concatenate([[0, 1], *(roots(each, axis.path, frame)[1] for each in levels)]))
    fit = _Fit(profile, axis, frame, np.sort(np.concatenate(shares)), resolution, resists)
    cuts = np.concatenate([fit.breakpoints(*each) for each in pairwise(seams)] + [[1.0]])
    distances = axis.distances(cuts)
    gaps = np.minimum(np.diff(distances, prepend=-np.inf), np.diff(distances, append=np.inf))
    wanted = (gaps < THIN * resolution.spacing) & ~np.isin(cuts, seams)
    round_ = wanted & (gaps > _ROUND * distances) & axis.radial
    seeds = np.array([[*axis.start, 0.5 * distances[round_].min()]]) if round_.any() else np.empty((0, 3))
    return axis.curves(distances[wanted & ~round_]), seeds


class _Fit:
    """Tests polynomials against the profile at `samples`, which are shares of the axis that miss nothing."""

    def __init__(
        self, profile: Expression, axis: RidgeAxis, frame: Frame, samples: Floats, resolution: Resolution, resists: bool
    ) -> None:
        self._profile, self._path, self._frame, self._samples = profile, axis.path, frame, samples
        self._nodes = chebyshev.chebpts1(resolution.order - 1)  # as the check of a solution is two orders lower
        self._to_series = np.linalg.inv(chebyshev.chebvander(self._nodes, len(self._nodes) - 1))
        self._accuracy, self._shortest = float(np.clip(resolution.accuracy, 1e-7, 1e-4)), FINEST / axis.path.lengths[0]
        self._powers = np.array([1.0])
        if resists and (self._at(samples) > 0).all():
            self._powers = np.array([1.0, -1.0])
        self._values, self._weights = self._at(samples), np.gradient(samples)[:, None]
        self._negligible = _NEGLIGIBLE * self._accuracy * (np.abs(self._values) * self._weights).sum(axis=0)

    def _at(self, shares: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = values_at(self._profile, self._frame, self._path.at(np.array(0), shares))[:, None] ** self._powers
        return np.nan_to_num(values, posinf=0, neginf=0)

    def _fits(self, start: float, end: float) -> bool:
        inside = slice(*np.searchsorted(self._samples, [np.nextafter(start, 2), end]))
        series = self._to_series @ self._at(start + (end - start) * (1 + self._nodes) / 2)
        t, values = 2 * (self._samples[inside] - start) / (end - start) - 1, self._values[inside]
        misfits = np.abs(chebyshev.chebvander(t, len(series) - 1) @ series - values)
        close = misfits.max(axis=0, initial=0) <= self._accuracy * np.abs(values).max(axis=0, initial=0)
        return bool((close | ((misfits * self._weights[inside]).sum(axis=0) <= self._negligible)).all())

    def breakpoints(self, start: float, end: float) -> list[float]:
        """From `start` on, each as far from the last as a fit allows."""
        found = [start]
        while not self._fits(found[-1], end):
            low, high = np.searchsorted(self._samples, [found[-1] + self._shortest, end - self._shortest]).tolist()
            if low >= high:
                break
            for _ in range(math.ceil(math.log2(high - low))):
                middle = (low + high) // 2
                low, high = (middle, high) if self._fits(found[-1], self._samples[middle]) else (low, middle)
            found.append(float(self._samples[low]))
        return found
