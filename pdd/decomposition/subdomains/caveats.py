"""What the estimated error of a field does not cover, and the words that tell the user so.

- A *field* is the solution u of an elliptic problem, on a domain that is cut into subdomains.
- A *probe* is a point at which u is reported.
- An *output* is a flux, an integral or an average of u that the user has asked for.
- A function's *key* is the name of its entry in the user's case, such as "equation.f".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from solvers.problems.outputs import Functional

_MOST_LISTED = 6  # places in one warning, which keeps it to a few lines


@dataclass(frozen=True, kw_only=True)
class Excluded:
    """The places where no solution is accurate right up close, so that the error leaves out a distance round each.

    Attributes:
        radius: That distance, in the user's units.
        jumps: The places where the Dirichlet data jump, in words.
        sources: The places of the point sources, in words.
        probes: The numbers of the probes that lie within the radius of any of those.
        geometry: The same places as coordinates, for the summary's entry `excluded`.
    """

    radius: float
    jumps: Sequence[str]
    sources: Sequence[str]
    probes: Sequence[int]
    geometry: Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Caveats:
    """All that the error of a field leaves out.

    Attributes:
        excluded: The places that it leaves out, if there are any.
        infinite_fluxes: The names of the outputs that are fluxes through a part which ends where Dirichlet data jump.
        sampled: For the key of each Python function among the data, the spacing of the points that it was sampled at.
        notes: Warnings from the reading of the domain.
    """

    excluded: Excluded | None = None
    infinite_fluxes: Sequence[str] = ()
    sampled: Mapping[str, float] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def summary_entries(self) -> dict[str, Any]:
        """Return the summary's entries `excluded` and `sampling`, as far as they apply."""
        entries: dict[str, Any] = {}
        if self.excluded:
            entries["excluded"] = {**self.excluded.geometry, "radius": self.excluded.radius}
        if self.sampled:
            entries["sampling"] = {"resolution": max(self.sampled.values()), "functions": dict(self.sampled)}
        return entries

    def warnings(self, outputs: Sequence[Functional]) -> list[str]:
        """Return a warning for each caveat, and for each of the `outputs` that one of them spoils."""
        warnings = list(self.notes)
        if self.excluded:
            warnings += _excluded_warnings(self.excluded)
        if self.sampled:
            warnings.append(
                f"a Python function can only be sampled: a feature of {', '.join(self.sampled)} narrower than "
                f"{max(self.sampled.values()):.2g} may have been missed. An expression is searched whole"
            )
        for output in outputs:
            if output.name in self.infinite_fluxes:
                warnings.append(
                    f"the flux '{output.name}' is infinite, as its part ends where the Dirichlet data jump; the value "
                    "is only that of this mesh. Leave an insulated gap between the two values"
                )
            elif self.excluded and output.takes_gradient:
                warnings.append(
                    f"'{output.name}' takes the gradient, which is infinite at a point source or a jump; an integral "
                    "of its square is infinite too, whatever the value says"
                )
        return warnings


def _excluded_warnings(excluded: Excluded) -> list[str]:
    warnings = []
    causes = {"the boundary data jump": excluded.jumps, "u is infinite at a point source": excluded.sources}
    for cause, places in causes.items():
        if places:
            warnings.append(
                f"{cause}, so the error leaves out a distance {excluded.radius:.3g} around {_listed(places)}"
            )
    for number in excluded.probes:
        warnings.append(f"probes[{number}] is at such a point, so its value is not within the tolerance")
    return warnings


def _listed(places: Sequence[str]) -> str:
    listed = ", ".join(places[:_MOST_LISTED])
    if len(places) > _MOST_LISTED:
        return f"{listed}, and {len(places) - _MOST_LISTED} more"
    return listed
