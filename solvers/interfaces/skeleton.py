"""The interfaces cut into panels, the nodes on them, and the values that a subdomain takes from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH
from solvers.geometry.partition import Partition
from solvers.interfaces.rbf import Multiquadric, multiquadric

_SIGNIFICANT, _SIGNIFICANT_SUM = 3.0, 2.5  # standard deviations
_FEWEST_MODES = 2


@dataclass(frozen=True)
class Trace:
    """The interpolant on one interface: the `spans` of its panels, and nodal `values` (panels, nodes)."""

    spans: Floats
    values: Floats


@dataclass(frozen=True)
class Panels:
    """Some whole interfaces with their nodal values, packed for a message."""

    owners: Integers
    spans: Floats
    values: Floats

    def traces(self) -> dict[int, Trace]:
        interfaces, firsts = np.unique(self.owners, return_index=True)
        ranges = zip(interfaces.tolist(), pairwise([*firsts.tolist(), len(self.owners)]), strict=True)
        return {k: Trace(self.spans[a:b], self.values[a:b]) for k, (a, b) in ranges}


class TraceSampler:
    """Evaluates one interface's traces at fixed positions along it. The weights are kept while the panels stay."""

    def __init__(self, positions: Floats) -> None:
        self._positions = positions
        self._panel_count = 0

    def __call__(self, trace: Trace) -> Floats:
        if len(trace.values) != self._panel_count:  # panels are only ever split
            self._panel_count, spans = len(trace.values), trace.spans
            self._panels = np.searchsorted((spans[1:, 0] + spans[:-1, 1]) / 2, self._positions)
            t = 2 * (self._positions - spans[self._panels, 0]) / (spans[:, 1] - spans[:, 0])[self._panels] - 1
            self._weights = multiquadric(trace.values.shape[1]).cardinal(np.clip(t, -1, 1))
        return np.einsum("...j,...j->...", self._weights, trace.values[self._panels])


class Skeleton:
    """Panel p covers `spans[p]` of interface `owners[p]`, in order along each. Its nodes are `panel_nodes[p]`.

    Panels share their end nodes, at cross points too. Nodes on a Dirichlet boundary, which `is_fixed` tells
    from the rest of it, are `fixed` by its data.
    """

    def __init__(
        self,
        partition: Partition,
        rbf: Multiquadric,
        owners: Integers,
        spans: Floats,
        is_fixed: Callable[[Floats], Mask],
    ) -> None:
        self._is_fixed = is_fixed
        self.partition, self.rbf, self.owners, self.spans = partition, rbf, owners, spans
        self._axes = np.array([each.axis for each in partition.interfaces], dtype=int)[owners]
        self._levels = np.array([each.level for each in partition.interfaces])[owners]
        self._firsts = np.searchsorted(owners, np.arange(len(partition.interfaces) + 1))
        ends, end_nodes = np.unique(self.along(spans).reshape(-1, 2), axis=0, return_inverse=True)
        inner = self.along(self._positions(rbf.nodes[1:-1]))
        self.points: Floats = np.concatenate([ends, inner.reshape(-1, 2)])
        self.panel_nodes = np.empty((len(spans), rbf.count), dtype=int)
        self.panel_nodes[:, [0, -1]] = end_nodes.reshape(-1, 2)
        self.panel_nodes[:, 1:-1] = np.arange(len(ends), len(self.points)).reshape(inner.shape[:2])
        self.fixed: Mask = partition.domain.distance(self.points) < 100 * NEGLIGIBLE_LENGTH
        self.fixed[self.fixed] = is_fixed(self.points[self.fixed])

    @classmethod
    def coarse(cls, partition: Partition, nodes: int, is_fixed: Callable[[Floats], Mask]) -> "Skeleton":
        """One panel of `nodes` nodes on each stretch of each interface."""
        spans = [each.spans for each in partition.interfaces]
        owners = np.repeat(np.arange(len(spans)), [len(each) for each in spans])
        return cls(partition, multiquadric(nodes), owners, np.concatenate([np.empty((0, 2)), *spans]), is_fixed)

    @cached_property
    def free(self) -> Integers:
        return np.flatnonzero(~self.fixed)

    @property
    def lengths(self) -> Floats:
        return self.spans[:, 1] - self.spans[:, 0]

    def _positions(self, t: Floats) -> Floats:
        return self.spans[:, :1] + self.lengths[:, None] * (1 + t) / 2

    def along(self, positions: Floats) -> Floats:
        """Positions (panels, n) along each panel's interface, as points."""
        return np.where(self._axes[:, None, None] == np.arange(2), positions[..., None], self._levels[:, None, None])

    def panels(self, interface: int) -> slice:
        return slice(self._firsts[interface], self._firsts[interface + 1])

    def select(self, interfaces: Integers, values: Floats) -> Panels:
        chosen = np.isin(self.owners, interfaces)
        return Panels(self.owners[chosen], self.spans[chosen], values[self.panel_nodes[chosen]])

    def split(self, marked: Mask, values: Floats) -> tuple["Skeleton", Floats]:
        """Halve the marked panels. Returns the new skeleton and the old interpolant at its nodes."""
        parents = np.repeat(np.arange(len(marked)), 1 + marked)
        second = np.concatenate([[False], parents[1:] == parents[:-1]])
        first = marked[parents] & ~second
        spans, middles = self.spans[parents], self.spans.mean(axis=1)[parents]
        spans[first, 1], spans[second, 0] = middles[first], middles[second]
        finer = Skeleton(self.partition, self.rbf, self.owners[parents], spans, self._is_fixed)
        by_panel = values[self.panel_nodes[parents]]
        for half, shift in ((first, -1), (second, 1)):
            by_panel[half] = by_panel[half] @ self.rbf.cardinal((self.rbf.nodes + shift) / 2).T
        moved = np.empty(len(finer.points))
        moved[finer.panel_nodes] = by_panel
        return finer, moved

    def denoised(self, values: Floats, deviations: Floats) -> Floats:
        """Without the last Chebyshev terms of each panel, as far back as noise of these `deviations` explains them.

        Rough noise has large derivatives, so it would make most of the variance of the next round's walks.
        """
        modes, spreads = values[self.panel_nodes] @ self.rbf.to_chebyshev, deviations[self.panel_nodes]
        terms = modes[..., None] * chebyshev.chebvander(self.rbf.nodes, self.rbf.count - 1).T
        tails = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]  # (panels, first term, nodes)
        # At a thin layer no one term stands out, but their sum does.
        real = np.abs(modes) >= _SIGNIFICANT * np.sqrt(spreads**2 @ self.rbf.to_chebyshev**2)
        real |= np.abs(tails).max(axis=2) >= _SIGNIFICANT_SUM * spreads.max(axis=1, keepdims=True)
        real[:, :_FEWEST_MODES] = True
        kept = np.logical_or.accumulate(real[:, ::-1], axis=1)[:, ::-1]
        kept[:, 1:] |= kept[:, :-1].copy()  # the term after a real one is likely to be real too
        dropped = terms.sum(axis=1, where=~kept[..., None])

        # Panels that meet must agree at their common node. A straight line on each takes up the difference.
        ends = self.panel_nodes[:, [0, -1]]
        sharers = np.maximum(np.bincount(ends.ravel(), minlength=len(values)), 1)
        common = np.where(self.fixed, 0, np.bincount(ends.ravel(), dropped[:, [0, -1]].ravel(), len(values)) / sharers)
        dropped += (common[ends] - dropped[:, [0, -1]]) @ np.array([1 - self.rbf.nodes, 1 + self.rbf.nodes]) / 2
        common[self.panel_nodes[:, 1:-1]] = dropped[:, 1:-1]
        return values - common

    def interpolation_errors(self, values: Floats, deviations: Floats) -> Floats:
        """For each panel, from the last Chebyshev coefficients of its values.

        What noise of these standard `deviations` could explain is left out. Coefficients that fall quickly overstate
        the error, and slow ones, as at a singularity, understate it.
        """
        modes = np.abs(values[self.panel_nodes] @ self.rbf.to_chebyshev)
        noise = np.sqrt(deviations[self.panel_nodes] ** 2 @ self.rbf.to_chebyshev[:, -2:] ** 2)
        last = np.maximum(modes[:, -2:] - 3.5 * noise, 0).sum(axis=1)
        decay = last / np.maximum(modes[:, -4:-2].sum(axis=1), np.finfo(float).tiny)
        return last * np.clip(8 * decay, 0.5, 4)
