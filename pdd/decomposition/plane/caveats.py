"""What the error of a field in the plane cannot cover: its singular places, and data that can only be sampled."""

import numpy as np

from pdd.decomposition.core.caveats import Caveats, Excluded
from solvers.arrays import Floats, Mask
from solvers.problems.plane.boundary import LOOKS
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.plane.exclusions import Exclusions


def plane_caveats(equation: PlaneEquation, exclusions: Exclusions, probes: Floats, survey_spacing: float) -> Caveats:
    """Return the caveats for the user's `probes`, if the data were looked over at this local `survey_spacing`."""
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
    frame = equation.frame
    return Excluded(
        radius=exclusions.radius * frame.scale,
        jumps=[frame.describe(point) for point in exclusions.jumps],
        sources=[frame.describe(point) for point in equation.sources[:, :2]],
        probes=np.flatnonzero(exclusions.distance(frame.local(probes)) < exclusions.radius).tolist(),
        geometry={"centres": frame.physical(exclusions.points).tolist()},
    )


def _ends_at_jump(part: Mask, equation: PlaneEquation, exclusions: Exclusions) -> bool:
    """Return whether a `part` of the domain's edges ends at a point where the Dirichlet data jump."""
    before = exclusions.jump_edges
    after = equation.domain.edges.following[before]
    return bool((part[before] != part[after]).any())


def _sampled(equation: PlaneEquation, survey_spacing: float) -> dict[str, float]:
    """Return the spacing, in the user's units, at which each Python function among the data is sampled, by its key."""
    scale = equation.frame.scale
    spacings: dict[str, float] = {}
    for entry in equation.boundary.entries:
        for field in filter(None, (entry.where, entry.value, entry.coefficient)):
            spacings |= {function.key: scale / LOOKS for function in field.functions}
    for field in equation.data.fields:
        spacings |= {function.key: scale * survey_spacing for function in field.functions}
    return spacings
