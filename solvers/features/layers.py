"""Place *guides* along the thin layers of the data: curves between which long, thin elements resolve a layer.

This serves a *ridge*: a part of an expression that varies only across parallel lines or concentric circles. Its
*profile* is then a function of one variable, along the ridge's axis. That axis is cut into stretches on each of which
one polynomial fits the profile, and the lines or circles through the cuts are the guides.

A *share* is a fraction of the axis's length, from 0 to 1. A *seam* is a curve along which the data change their
formula.
A *spot* is a feature that is narrow in all directions.
A *seed* is a row (x, y, length) that asks the mesher for elements of about that length at that point.
Lengths are *local*: scaled so that the domain lies in the unit square. A `frame` maps them to the user's.
"""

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


@dataclass(frozen=True)
class _GuideRules:
    """Which layers get guides, and how closely their profiles are fitted. All were chosen by trial."""

    # A layer wider than this share of the first mesh's spacing gets no guide, and is left to refinement.
    thin: float = 0.125
    # A ring wider than this share of its radius gets none either. The mesh is graded toward its centre instead.
    thin_ring: float = 1 / 6
    # Each piece of the axis that can hide nothing gets so many samples.
    samples: int = 8
    # The relative accuracy of a fit is that wanted of the solution, but kept between these two.
    finest_fit: float = 1e-7
    coarsest_fit: float = 1e-4
    # Any misfit is accepted if its integral is under this share of that accuracy, against the whole profile's.
    negligible: float = 1e-3


_RULES = _GuideRules()
THIN = _RULES.thin


@dataclass(frozen=True)
class Resolution:
    """The `spacing` of a first mesh and the `order` of its elements, with the relative `accuracy` that is wanted."""

    spacing: float
    order: int
    accuracy: float


def outermost_ridges(expression: Expression) -> Iterator[tuple[Expression, Ridge]]:
    """Yield each largest part of an expression that is a ridge, with that ridge. A bare x or y is left out."""
    program = expression.program
    ridge_at = ridges(expression)
    outermost = {len(program) - 1}
    for instruction, ridge in zip(program, ridge_at, strict=True):
        for source in instruction.inputs:
            source_ridge = ridge_at[source]
            if source_ridge and not (ridge and ridge.matches(source_ridge)):
                outermost.add(source)
    for position in sorted(outermost):
        ridge = ridge_at[position]
        if ridge and program[position].inputs:
            yield expression.nodes[position], ridge


def ridge_guides(
    profile: Expression, ridge: Ridge, frame: Frame, resolution: Resolution, resists: bool
) -> tuple[Edges, Floats]:
    """Return the guides for the `profile` of a ridge, and the seeds for a spot at its centre. Raise Untraceable.

    The seeds are one row (x, y, length), or none. If the profile `resists`, as it does in a diffusion coefficient,
    the gradient of u goes as its reciprocal, which must then be fitted too.
    """
    axis = RidgeAxis.of(ridge, frame)
    seeds = np.empty((0, 3))
    samples = _samples_if_narrow(profile, axis, frame, resolution.spacing)
    if samples is None:
        return Edges.joined([]), seeds

    seams = _seams_and_ends(profile, axis, frame)
    fit = _Fit(profile, axis, frame, samples, resolution, resists)
    stretch_starts = [fit.breakpoints(start, end) for start, end in pairwise(seams)]
    cuts = np.concatenate([*stretch_starts, [1.0]])
    distances = axis.distances(cuts)
    # The width at a cut is that of the narrower stretch beside it.
    widths = np.minimum(np.diff(distances, prepend=-np.inf), np.diff(distances, append=np.inf))
    is_guide = (widths < _RULES.thin * resolution.spacing) & ~np.isin(cuts, seams)
    if axis.radial:
        is_spot = is_guide & (widths > _RULES.thin_ring * distances)
        is_guide &= ~is_spot
        if is_spot.any():
            seeds = np.array([[*axis.start, distances[is_spot].min() / 2]])
    return axis.curves(distances[is_guide]), seeds


def _samples_if_narrow(profile: Expression, axis: RidgeAxis, frame: Frame, spacing: float) -> Floats | None:
    """Return sorted shares of the axis, so close that they miss nothing of the `profile`. Raise Untraceable.

    Return None if even pieces of half the mesh's `spacing` hide nothing, so that no guide is needed.
    """
    in_piece = (1 + chebyshev.chebpts1(_RULES.samples)) / 2
    samples_by_look = []
    for pieces, is_suspect in looks(profile, EdgeParts.of(axis.path, spacing / 2), frame, cusps=True):
        samples_by_look.append(pieces[~is_suspect].along(in_piece).ravel())
    if is_suspect.any():  # the last look still had suspects, which were too many to follow
        raise Untraceable(pieces[is_suspect].ends[0, 0])
    if len(samples_by_look) == 1:
        return None
    return np.sort(np.concatenate(samples_by_look))


def _seams_and_ends(profile: Expression, axis: RidgeAxis, frame: Frame) -> Floats:
    """Return the sorted shares of the axis at which the `profile` may change its formula, with 0 and 1."""
    path = axis.path
    shares = [np.array([0.0, 1.0])]
    for level in switches(profile, frame.intervals(np.vstack([path.starts, path.ends]))):
        _, zeros = roots(level, path, frame)
        shares.append(zeros)
    return np.unique(np.concatenate(shares))


class _Fit:
    """Tests whether polynomials fit a profile on stretches of its axis, at `samples` that miss nothing.

    Places on the axis are shares of its length. Values have a column for the profile, and one for its reciprocal if
    that must be fitted too.
    """

    def __init__(
        self, profile: Expression, axis: RidgeAxis, frame: Frame, samples: Floats, resolution: Resolution, resists: bool
    ) -> None:
        self._profile = profile
        self._path = axis.path
        self._frame = frame
        self._samples = samples
        self._shortest = FINEST / self._path.lengths[0]
        self._accuracy = float(np.clip(resolution.accuracy, _RULES.finest_fit, _RULES.coarsest_fit))

        self._degree = resolution.order - 2  # a solution's error is estimated against one of two orders lower
        self._nodes = chebyshev.chebpts1(self._degree + 1)
        self._to_series = np.linalg.inv(chebyshev.chebvander(self._nodes, self._degree))

        has_reciprocal = resists and (self._powers_at(samples, np.array([1.0])) > 0).all()
        self._exponents = np.array([1.0, -1.0] if has_reciprocal else [1.0])
        self._values = self._powers_at(samples, self._exponents)
        self._weights = np.gradient(samples)[:, None]  # for integrals over the samples
        self._negligible = _RULES.negligible * self._accuracy * (np.abs(self._values) * self._weights).sum(axis=0)

    def _powers_at(self, shares: Floats, exponents: Floats) -> Floats:
        """Return the profile at n `shares`, raised to each of k `exponents`: (n, k). What is not finite becomes 0."""
        with np.errstate(all="ignore"):
            values = values_at(self._profile, self._frame, self._path.at(np.array(0), shares))
            return np.nan_to_num(values[:, None] ** exponents, posinf=0, neginf=0)

    def _fits(self, start: float, end: float) -> bool:
        """Return whether the interpolant at the Chebyshev points of a stretch matches the samples within it."""
        series = self._to_series @ self._powers_at(start + (end - start) * (1 + self._nodes) / 2, self._exponents)
        within = slice(np.searchsorted(self._samples, start, "right"), np.searchsorted(self._samples, end))
        values = self._values[within]
        t = 2 * (self._samples[within] - start) / (end - start) - 1
        misfits = np.abs(chebyshev.chebvander(t, self._degree) @ series - values)
        is_close = misfits.max(axis=0, initial=0) <= self._accuracy * np.abs(values).max(axis=0, initial=0)
        is_negligible = (misfits * self._weights[within]).sum(axis=0) <= self._negligible
        return bool((is_close | is_negligible).all())

    def breakpoints(self, start: float, end: float) -> list[float]:
        """Cut the axis from `start` to `end` into stretches, each as long as a fit allows. Return where each starts."""
        starts = [start]
        while not self._fits(start, end):
            low, high = np.searchsorted(self._samples, [start + self._shortest, end - self._shortest]).tolist()
            if low >= high:
                break
            # Bisect for the furthest sample up to which a polynomial fits.
            for _ in range(math.ceil(math.log2(high - low))):
                middle = (low + high) // 2
                if self._fits(start, self._samples[middle]):
                    low = middle
                else:
                    high = middle
            start = float(self._samples[low])
            starts.append(start)
        return starts
