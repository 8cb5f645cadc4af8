"""When random walks are worth trying as the correction of the rounds, and when they are given up, in any dimension.

- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A *walk* is one simulated path of the equation's diffusion. Walks serve to precondition the rounds.
- The *jump* is the residual of the interface system: the mismatch of the flux across the interfaces.
- A *patch* is the block of subdomains round an interface node, within which that node's walks stay.
- k is the diffusion coefficient, and c the coefficient of u in the equation.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pdd.decomposition.subdomains.request import EllipticMethod


class UnusableWalks(Exception):
    """Random walks cannot serve as the correction. The message says why, as a clause."""


@dataclass(frozen=True)
class WalkLimits:
    """What is put up with before walks are given up. All of these were chosen by trial.

    Attributes:
        longest: The mean number of steps of the walks from one node.
        patience: The rounds within which the jump of the flux must fall tenfold.
        largest_jump: The factor by which k may jump. The walks' length and variance grow with it.
        largest_contrast: The largest diffusion anywhere over the smallest, for the same reason.
        most_uneven: The ratio of the widths of two neighbouring subdomains.
    """

    longest: int
    patience: int
    largest_jump: float
    largest_contrast: float
    most_uneven: float

    def allows_jump(self, jump: float) -> bool:
        """Return whether k may jump by this factor. One that is at the limit passes, although it has been rounded."""
        return jump <= 1.001 * self.largest_jump


# Walks are given up soon where the direct solve may take over, and late where the user has asked for them.
BY_DEFAULT = WalkLimits(longest=1500, patience=25, largest_jump=10, largest_contrast=1e4, most_uneven=10)
ON_REQUEST = WalkLimits(longest=50_000, patience=150, largest_jump=100, largest_contrast=math.inf, most_uneven=math.inf)


def walk_limits(method: EllipticMethod) -> WalkLimits:
    return ON_REQUEST if method.walks_required else BY_DEFAULT


def ruled_out(amplifies: bool, floats: bool, periodic: bool) -> str | None:
    """Return why no walks at all can serve a problem, or None if they may.

    The flags say whether c is positive somewhere (`amplifies`), whether only fluxes are given and c is zero (`floats`),
    and whether any sides are `periodic`.
    """
    if amplifies:
        return "c is positive, so the weights of the walks would grow without bound"
    if floats:
        return "nothing absorbs the walks, as only fluxes are given"
    if periodic:
        return "the walks do not cross periodic sides"
    return None


class Walked(NamedTuple):
    """How the walks on some ranks went.

    Attributes:
        steps: The number of steps that the new walks took.
        place: The place, in some fixed order, of the first patch whose walks were too long; infinite if none was.
        trap: What held the walks of that patch, as a clause, or None if no walks were too long.
    """

    steps: int
    place: float = math.inf
    trap: str | None = None

    @classmethod
    def of_all(cls, parts: list["Walked"]) -> "Walked":
        """Combine the reports of several ranks."""
        first_trapped = min(parts, key=lambda part: part.place)
        return first_trapped._replace(steps=sum(part.steps for part in parts))
