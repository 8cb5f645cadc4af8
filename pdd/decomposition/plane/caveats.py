"""What the error of a field in the plane cannot cover: its singular places, and data that can only be sampled.

- *Local* coordinates and units are those in which the domain is scaled into the unit square.
- A *probe* is a point at which u is reported.
- The *exclusions* are the surroundings of point sources and of jumps in Dirichlet data, which the error leaves out.
- An output with a `part` is the flux through that part of the boundary, which is a mask over the domain's edges.
"""

import numpy as np

from pdd.decomposition.subdomains.caveats import Caveats, Excluded
from solvers.arrays import Floats, Mask
from solvers.problems.plane.boundary import LOOKS
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.plane.exclusions import Exclusions


def plane_caveats(equation: PlaneEquation, exclusions: Exclusions, probes: Floats, survey_spacing: float) -> Caveats:
    """Return what the error leaves out for this `equation`, and which of the `probes` and outputs that spoils.

    The probes (n, 2) are in the user's coordinates. `survey_spacing` is the local distance between the points at which
    the data inside the domain were sampled.
    """
    infinite = [
        output.name
        for output in equation.outputs
        if output.part is not None and _ends_at_jump(output.part, equation, exclusions)
    ]
    return Caveats(
        excluded=_excluded(equation, exclusions, probes) if len(exclusions.points) else None,
        infinite_fluxes=infinite,
        sampled=_sampled(equation, survey_spacing),
        notes=equation.form.domain.notes,
    )


def _excluded(equation: PlaneEquation, exclusions: Exclusions, probes: Floats) -> Excluded:
    """Describe the discs that the error leaves out, in the user's coordinates, and list the `probes` inside them."""
    frame = equation.frame
    source_points = equation.sources[:, :2]  # each row is a local x and y, and a strength
    return Excluded(
        radius=exclusions.radius * frame.scale,
        jumps=[frame.describe(point) for point in exclusions.jumps],
        sources=[frame.describe(point) for point in source_points],
        probes=np.flatnonzero(exclusions.distance(frame.local(probes)) < exclusions.radius).tolist(),
        geometry={"centres": frame.physical(exclusions.points).tolist()},
    )


def _ends_at_jump(part: Mask, equation: PlaneEquation, exclusions: Exclusions) -> bool:
    """Return whether a `part` of the domain's edges ends at a point where the Dirichlet data jump.

    The gradient goes as 1 / r at the distance r from such a point, so the flux through the edge on either side is
    infinite. The two cancel only if the part has both edges.
    """
    before = exclusions.jump_edges
    after = equation.domain.edges.following[before]
    return bool((part[before] != part[after]).any())


def _sampled(equation: PlaneEquation, survey_spacing: float) -> dict[str, float]:
    """Return the spacing, in the user's units, at which each Python function among the data is sampled.

    Each is listed under its key, the name of its entry in the case, such as "equation.f". Boundary data are sampled at
    LOOKS points to a local unit of length, and all other data at the local `survey_spacing`.
    """
    scale = equation.frame.scale
    spacings: dict[str, float] = {}
    for entry in equation.boundary.entries:
        for field in filter(None, (entry.where, entry.value, entry.coefficient)):
            spacings |= {function.key: scale / LOOKS for function in field.functions}
    for field in equation.data.fields:
        spacings |= {function.key: scale * survey_spacing for function in field.functions}
    return spacings
