"""Read the physical groups from the $Entities section of a Gmsh file, and prepare the rest of the file for meshio.

An *entity* is a point, curve, surface or volume of the geometry. It may be in several *physical groups*, of which
meshio would keep only the first.
"""

import io
import struct
from typing import TypeAlias

# The numbers of the physical groups of each entity, by the entity's dimension and number.
Groups: TypeAlias = dict[tuple[int, int], list[int]]

_DIMENSIONS = 4  # the section counts its points, curves, surfaces and volumes
_BOX_NUMBERS = 6  # in an entity's bounding box
_POINT_NUMBERS = 3  # from format 4.1 on, a point has its coordinates in place of a box


class _Section:
    """Reads numbers in turn from a section, in text or in binary. `count_bytes` is a binary count's size, as text."""

    def __init__(self, data: bytes, is_text: bool, count_bytes: bytes) -> None:
        self._is_text = is_text
        self._words = iter(data.split())
        self._stream = io.BytesIO(data)
        self._count_code = "Q" if count_bytes == b"8" else "I"

    def _unpack(self, count: int, code: str) -> list:
        layout = f"={count}{code}"
        return list(struct.unpack(layout, self._stream.read(struct.calcsize(layout))))

    def reals(self, count: int) -> list[float]:
        if self._is_text:
            return [float(next(self._words)) for _ in range(count)]
        return self._unpack(count, "d")

    def integers(self, count: int, code: str = "i") -> list[int]:
        """Read `count` integers. `code` is their type in a binary file, as the module `struct` spells it."""
        if self._is_text:
            return [int(next(self._words)) for _ in range(count)]
        return self._unpack(count, code)

    def counts(self, count: int) -> list[int]:
        """Read `count` integers of the unsigned type in which the file gives the lengths of its lists."""
        return self.integers(count, self._count_code)

    def counted_integers(self) -> list[int]:
        """Read a count, and then that many integers."""
        (count,) = self.counts(1)
        return self.integers(count)


def without_entities(data: bytes) -> tuple[bytes, Groups]:
    """Return a Gmsh file in a form that meshio can read, without its $Entities, and the groups that those were in.

    `data` must start at $MeshFormat. A file of format 2 has no such section, and gives no groups.
    """
    _, version, file_type, count_bytes = data.split(maxsplit=4)[:4]
    is_text = file_type == b"0"
    if is_text:  # meshio cannot pass blank lines, indentation or Windows line ends
        data = b"\n".join(line.strip() for line in data.splitlines() if line.strip()) + b"\n"
    is_format_4_0 = version in (b"4", b"4.0")
    if is_format_4_0:  # meshio takes a bare 4 for 4.1
        data = data.replace(b"\n" + version + b" ", b"\n4.0 ", 1)

    before, heading, rest = data.partition(b"$Entities\n")
    if not heading:
        return data, {}
    entities, _, after = rest.partition(b"$EndEntities\n")
    point_numbers = _BOX_NUMBERS if is_format_4_0 else _POINT_NUMBERS
    return before + after, _read_groups(_Section(entities, is_text, count_bytes), point_numbers)


def _read_groups(section: _Section, point_numbers: int) -> Groups:
    """Read a whole $Entities section, in which `point_numbers` reals give the place of a point."""
    groups = {}
    for dimension, count in enumerate(section.counts(_DIMENSIONS)):
        for _ in range(count):
            (number,) = section.integers(1)
            section.reals(point_numbers if dimension == 0 else _BOX_NUMBERS)
            groups[dimension, number] = section.counted_integers()
            if dimension > 0:
                section.counted_integers()  # the entities that bound it
    return groups
