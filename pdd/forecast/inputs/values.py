"""What the numbers in a file stand for: which are codes for a missing value, and how to convert their units.

A code is a number, such as -999, that a file writes in place of a value that is missing.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Mask

# The numbers that archives commonly write for a missing value.
_USUAL_CODES = (
    *(999, 999.9, 9999, 9999.9, 99999),
    *(-999, -999.9, -9999, -9999.9, -99999),
    *(-99, -99.9, -99.99, -999.99, -999999),
    *(-32767, -32768),  # the lowest integers of 16 bits
    1e20,  # the fill value of climate model output
    9.96921e36,  # NetCDF's default fill value
)
# Rounding to single precision changes a number by less than this share of it, as 2^-24 is 6e-8.
_SINGLE_ROUNDING = 1e-7


@dataclass(frozen=True)
class _CodeDetection:
    """When a usual code is taken to mean a missing value, and not a measurement. The values were chosen by trial.

    Distances are from the nearest other value, in units of the range of the other values.

    Attributes:
        fewest_others: With fewer other values, their range says too little.
        negative_distance: The distance beyond which a negative code is taken for one.
        positive_distance: The same for a positive code. It is larger, since a flood or a storm can be a true outlier.
    """

    fewest_others: int = 8
    negative_distance: float = 1
    positive_distance: float = 10


_DETECTION = _CodeDetection()


def _is_equal(values: Floats, code: float) -> Mask:
    """Return which values equal the code, even if the file held them in single precision."""
    return np.abs(values - code) <= _SINGLE_ROUNDING * abs(code)


def without_codes(values: Floats, missing: float | None, detected: set[float]) -> Floats:
    """Return the values with NaN in place of each code for a missing value.

    Args:
        missing: The code that the user gave. If it is None, the usual codes are looked for at either end of the values.
        detected: The usual codes that earlier parts of the same variable had. Those found here are added to it.
    """
    if missing is not None:
        return np.where(_is_equal(values, missing), np.nan, values)
    while values.size:
        code = _outermost_code(values, detected)
        if code is None:
            break
        detected.add(code)
        values = np.where(_is_equal(values, code), np.nan, values)
    return values


def _outermost_code(values: Floats, detected: set[float]) -> float | None:
    """Return a usual code that is the least or the greatest of the values, or None if there is none to remove.

    It counts only if it was `detected` before, or stands apart from the other values.
    """
    extremes = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])
    for code in _USUAL_CODES:
        if _is_equal(extremes, code).any() and (code in detected or _stands_apart(code, values)):
            return code
    return None


def _stands_apart(code: float, values: Floats) -> bool:
    """Return whether the code lies far from all values that are no usual code, or is negative while none of them is."""
    is_usual_code = np.any([_is_equal(values, usual) for usual in _USUAL_CODES], axis=0)
    others = values[np.isfinite(values) & ~is_usual_code]
    if len(others) < _DETECTION.fewest_others:
        return False
    low = others.min()
    high = others.max()
    if code < 0 <= low:
        return True
    distance = max(low - code, code - high)
    ranges = _DETECTION.positive_distance if code > 0 else _DETECTION.negative_distance
    return bool(distance > ranges * (high - low))


def code_warnings(codes: set[float], source_name: str) -> list[str]:
    """Return a warning for each of the `codes` that `without_codes` detected."""
    advice = "to say which number means that, set observations.missing, or set it to nan for none"
    return [f"{source_name}: {code:g} is taken to mean a missing value; {advice}" for code in sorted(codes)]


class Conversion(NamedTuple):
    """A change of unit, which turns the value x into `factor` x + `offset`."""

    factor: float
    offset: float = 0


UNCHANGED = Conversion(factor=1)
# For each kind of quantity: patterns of its units as `_plain` spells them, and their conversions to the SI unit.
_UNITS = {
    "temperature": {
        "k|kelvins?|deg(rees?)?k": UNCHANGED,
        "(deg(rees?)?)?c(elsius)?": Conversion(1, offset=273.15),
        "(deg(rees?)?)?f(ahrenheit)?": Conversion(5 / 9, offset=459.67 * 5 / 9),
    },
    "pressure": {
        "pa|pascals?": UNCHANGED,
        "hpa|mb(ar)?|millibars?": Conversion(100),
        "kpa": Conversion(1000),
    },
    "length": {
        "m|met(re|er)s?": UNCHANGED,
        "cm": Conversion(0.01),
        "mm|kg(m-2|/m2)": Conversion(0.001),  # a kilogram of rain on a square metre is a millimetre deep
        "km": Conversion(1000),
        "in(ch(es)?)?": Conversion(0.0254),
        "ft|feet": Conversion(0.3048),
    },
    "speed": {
        "m/s|ms-1": UNCHANGED,
        "km/h|kmh-1": Conversion(1 / 3.6),
        "kts?|kn|knots?": Conversion(1852 / 3600),
        "mph": Conversion(0.44704),
    },
    "discharge": {
        "m3/s|m3s-1|cumecs?": UNCHANGED,
        "l/s": Conversion(0.001),
        "cfs|ft3/s|ft3s-1": Conversion(0.3048**3),
    },
}


def _plain(unit: str) -> str:
    """Return the unit in lower case, with plain digits, and without spaces, degree signs or signs of multiplication."""
    lowered = unit.casefold().replace("²", "2").replace("³", "3")
    return re.sub("[\\s_*^.°º]", "", lowered)


def _to_si(unit: str, known: dict[str, Conversion]) -> Conversion | None:
    """Return the conversion of `unit` to SI, or None if it fits none of the `known` patterns."""
    for pattern, change in known.items():
        if re.fullmatch(pattern, _plain(unit)):
            return change
    return None


def conversion(unit: str, wanted: str) -> Conversion | None:
    """Return the conversion from `unit` to `wanted`, or None if none is known. If either is empty, nothing changes."""
    if not unit or not wanted or _plain(unit) == _plain(wanted):
        return UNCHANGED
    for known in _UNITS.values():
        source = _to_si(unit, known)
        target = _to_si(wanted, known)
        if source is not None and target is not None:
            return Conversion(source.factor / target.factor, (source.offset - target.offset) / target.factor)
    return None
