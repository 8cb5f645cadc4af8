"""A finite element function on one subdomain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats
from solvers.fem.element import LagrangeTriangle, element_with, sum_modes
from solvers.fem.maps import ElementMaps, Location


@dataclass(frozen=True)
class FEFunction:
    """`values` (elements, nodes) are those at the nodes of each element."""

    maps: ElementMaps
    values: Floats

    @property
    def element(self) -> LagrangeTriangle:
        return element_with(self.values.shape[1])

    @cached_property
    def _modal(self) -> Floats:
        return self.values @ self.element.to_modes

    def at(self, location: Location) -> Floats:
        return sum_modes(self.element.order, self._modal, location.elements, location.reference)

    def __call__(self, points: Floats) -> Floats:
        return self.at(self.maps.locate(points))

    def gradient(self) -> list["FEFunction"]:
        """Its x and y components."""
        nodes = self.element.nodes
        along_reference = (self.values @ self.element.gradients(nodes)).transpose(1, 2, 0)
        slopes = np.linalg.inv(self.maps.jacobians(nodes)) @ along_reference[..., None]
        return [FEFunction(self.maps, slopes[:, :, axis, 0]) for axis in (0, 1)]

    def sample(self, reference: Floats) -> tuple[Floats, Floats]:
        """Points (n, q, 2) and values (n, q) at the same reference points in every element."""
        return self.maps.points(reference), self.values @ self.element.values(reference)
