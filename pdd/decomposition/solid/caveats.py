"""What the error of a field on boxes cannot cover: its singular places, and data that can only be sampled.

- A *layout* is the grid of boxes that make up a solid, with the boundary condition on each of their walls.
- A *probe* is a point at which u is reported.
- The *exclusions* are the surroundings of point sources and of jumps in Dirichlet data, which the error leaves out.
- An output with a `part` is the flux through that part of the boundary, which is a mask over the boxes' faces.
- A function's *key* is the name of its entry in the user's case, such as "equation.f".
"""

from collections.abc import Sequence

import numpy as np

from pdd.decomposition.subdomains.caveats import Caveats, Excluded
from solvers.arrays import Floats, Mask
from solvers.fem.hexahedra.sizing import SAMPLED_PARTS
from solvers.problems.outputs import Functional
from solvers.problems.solid.exclusions import SolidExclusions
from solvers.problems.solid.layout import SolidLayout

_GAPS_IN_AN_ELEMENT = 6  # the widest gap between the points of an element that samples data is about this share of it


def solid_caveats(
    layout: SolidLayout, exclusions: SolidExclusions, outputs: Sequence[Functional], probes: Floats
) -> Caveats:
    """Return the caveats for the user's `outputs` and `probes`."""
    infinite = [
        output.name for output in outputs if output.part is not None and _ends_at_jump(output.part, layout, exclusions)
    ]
    return Caveats(
        excluded=_excluded(layout, exclusions, probes) if len(exclusions.places) else None,
        infinite_fluxes=infinite,
        sampled=_sampled(layout),
    )


def _excluded(layout: SolidLayout, exclusions: SolidExclusions, probes: Floats) -> Excluded:
    describe = layout.grid.describe
    sources = layout.equation.sources[:, :3]
    return Excluded(
        radius=exclusions.radius,
        jumps=[f"the edge from {describe(start)} to {describe(end)}" for start, end in exclusions.jumps],
        sources=[describe(point) for point in sources],
        probes=np.flatnonzero(exclusions.distance(probes) < exclusions.radius).tolist(),
        geometry={"centres": sources.tolist(), "edges": exclusions.jumps.tolist()},
    )


def _ends_at_jump(part: Mask, layout: SolidLayout, exclusions: SolidExclusions) -> bool:
    """Return whether a `part` of the boxes' faces ends along an edge where the Dirichlet data jump.

    The gradient goes as 1 / r at the distance r from such an edge, so the flux through that part is infinite.
    """
    one_side, other_side = np.isin(exclusions.jump_entries, layout.walls[part]).T
    return bool((one_side != other_side).any())


def _sampled(layout: SolidLayout) -> dict[str, float]:
    """Return the spacing at which each Python function among the data is sampled, by its key."""
    fields = list(layout.equation.data)
    for condition in layout.equation.conditions:
        fields += filter(None, (condition.where, condition.value, condition.coefficient))
    spacing = layout.grid.size / SAMPLED_PARTS / _GAPS_IN_AN_ELEMENT
    return {function.key: spacing for field in fields for function in field.functions}
