"""The choice of the method for a field. This is the one place that knows them all.

Each is imported only when it is chosen, as their code is slow to load.
"""

from pdd.decomposition.core.job import FieldJob, FieldMethod
from pdd.decomposition.subdomains.request import FieldRequest


def field_job(request: FieldRequest) -> FieldJob:
    """Return the job that solves a `request`."""
    return FieldJob(request, _method_for(request))


def _method_for(request: FieldRequest) -> FieldMethod:
    if request.dimension == 3:
        from pdd.decomposition.solid.discretisation import BOXES

        return BOXES
    if request.method.control in (None, "residual", "direct"):
        from pdd.decomposition.plane.discretisation import TRIANGLES

        return TRIANGLES
    from pdd.decomposition.published.rounds import PUBLISHED

    return PUBLISHED
