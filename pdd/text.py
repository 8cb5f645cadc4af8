"""The text of a file, however it was saved."""

import codecs
import re

from solvers.errors import InputError

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes, name: str, fallback: str | None = None) -> str:
    """Text in the encoding that the bytes mark, or else UTF-8 or the `fallback`, with plain line ends."""
    encoding = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and len(data) > 1 and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return re.sub(r"\r\n?", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        if fallback and encoding == "utf-8-sig":
            return re.sub(r"\r\n?", "\n", data.decode(fallback, errors="replace"))
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(name, f"line {line} is not valid {error.encoding.upper()}; save the file as UTF-8") from None
