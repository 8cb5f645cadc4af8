"""Names for NumPy arrays in signatures, by what they hold. Docstrings give the shapes.

The names are for the reader: to the type checker all three are the same.
"""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Integers: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]  # of truth values
