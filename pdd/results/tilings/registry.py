"""The kinds of tiling that a stored result may hold.

A *tiling* is the geometry that places each subdomain's finite element function in the domain.
"""

import h5py

from pdd.results.tilings.base import Tiling
from pdd.results.tilings.boxes import BoxTiling
from pdd.results.tilings.triangles import TriangleTiling

_KINDS: tuple[type[Tiling], ...] = (TriangleTiling, BoxTiling)


def read_tiling(group: h5py.Group) -> Tiling:
    """Return the tiling in the group "solution" of result.h5. Raise KeyError if no kind recognises it."""
    for kind in _KINDS:
        tiling = kind.read(group)
        if tiling is not None:
            return tiling
    raise KeyError("the solution has no known kind of domain")
