"""From loose triangles to a closed surface: what rounding has parted is joined, and a true gap is refused."""

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError

KEY = "domain.mesh"
SEAM = 2e-6  # of the size: what single precision, or six printed digits, leave between corners that are meant to meet
_MOST_LOOSE = 20_000  # sides with no partner, beyond which none is looked for along the others


def place(point: Floats) -> str:
    return f"({', '.join(f'{each:.9g}' for each in point)})"


def sides(triangles: Integers) -> Integers:
    """The two ends of each side of each triangle: (3 n, 2)."""
    return triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def row_numbers(rows: Floats | Integers) -> tuple[Integers, Integers]:
    """One row of each distinct kind, and the kind of every row. Far quicker than np.unique along an axis."""
    order = np.lexsort(rows.T)
    ordered, numbers = rows[order], np.empty(len(rows), dtype=np.int64)
    new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers


def closed(points: Floats, triangles: Integers) -> tuple[Floats, Integers, Integers, float]:
    """The points that are used, the triangles, their numbers among those given, and the width of the widest crack."""
    used = np.flatnonzero(np.bincount(triangles.ravel(), minlength=len(points)))
    distinct, numbers = row_numbers(points[used])
    renumbered = np.zeros(len(points), dtype=np.int64)
    renumbered[used] = numbers
    points, triangles = points[used[distinct]], renumbered[triangles]
    reach = SEAM * np.ptp(points, axis=0).max()
    if len(loose := _loose_sides(triangles)):
        triangles = _joined(points, np.unique(loose), reach)[triangles]
    ordered = np.sort(triangles, axis=1)
    proper = np.flatnonzero((ordered[:, 0] < ordered[:, 1]) & (ordered[:, 1] < ordered[:, 2]))
    if len(proper) < 4:
        raise InputError(KEY, "has too few triangles to enclose anything; export the whole surface of the solid")
    firsts, kinds = row_numbers(ordered[proper])
    kept = np.sort(proper[firsts])
    if len(firsts) < len(proper):  # a triangle is listed twice by mistake, or as the wall between two bodies
        single = np.sort(proper[firsts[np.bincount(kinds) % 2 == 1]])
        kept = single if len(single) and len(_loose_sides(ordered[single])) < len(_loose_sides(ordered[kept])) else kept
    return points, ordered[kept], kept, _widest_crack(points, _loose_sides(ordered[kept]), reach)


def _loose_sides(triangles: Integers) -> Integers:
    """Those of an odd number of triangles."""
    ends, count = sides(triangles), triangles.max() + 1
    keys = np.minimum(*ends.T) * count + np.maximum(*ends.T)
    keys, uses = np.unique(keys[ends[:, 0] != ends[:, 1]], return_counts=True)
    return np.column_stack(np.divmod(keys[uses % 2 == 1], count))


def _joined(points: Floats, loose: Integers, reach: float) -> Integers:
    """A number for each point, which those of the `loose` ones that are within `reach` of each other share."""
    from scipy import sparse, spatial

    pairs = loose[spatial.KDTree(points[loose]).query_pairs(reach, output_type="ndarray")]
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(points),) * 2)
    groups = sparse.csgraph.connected_components(links)[1]
    return np.unique(groups, return_index=True)[1][groups]


def _widest_crack(points: Floats, loose: Integers, reach: float) -> float:
    """Where a corner lies on another triangle's side, sides are loose, but each runs along others. Refuses the rest."""
    if not len(loose):
        return 0
    starts, chords = points[loose[:, 0]], points[loose[:, 1]] - points[loose[:, 0]]
    squares, widest = (chords**2).sum(axis=1), 0.0
    for k in np.argsort(-squares, kind="stable"):
        offsets = (starts[k] + 0.4871 * chords[k]) - starts
        shares = np.clip((offsets * chords).sum(axis=1) / squares, 0, 1)
        gap = np.delete(np.linalg.norm(offsets - shares[:, None] * chords, axis=1), k).min()
        if gap > reach or len(loose) > _MOST_LOOSE:
            raise InputError(
                KEY,
                f"the surface is not closed: it has a gap along the side from {place(starts[k])} to "
                f"{place(points[loose[k, 1]])}, one of {len(loose):,} that lack a neighbour. Fill the gap, or remove "
                "the stray faces there, and export it again",
            )
        widest = max(widest, float(gap))
    return widest
