"""The text of a file, however it was saved."""

import codecs
import re

from solvers.errors import InputError

_UTF8 = "utf-8-sig"  # which drops a byte order mark, if there is one
# By byte order mark. UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes, name: str, fallback: str | None = None) -> str:
    """Return the text in a file's bytes, with every line ended by a plain newline.

    Args:
        data: Text in UTF-8, UTF-16 or UTF-32.
        name: What an error message calls the file.
        fallback: An encoding to use for what looks like UTF-8 but is not valid as that. Without one, it is refused.
    """
    encoding = _guess_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not fallback or encoding != _UTF8:
            line = data.count(b"\n", 0, error.start) + 1
            reason = f"line {line} is not valid {error.encoding.upper()}; save the file as UTF-8"
            raise InputError(name, reason) from None
        text = data.decode(fallback, errors="replace")
    return re.sub(r"\r\n?", "\n", text)


def _guess_encoding(data: bytes) -> str:
    for mark, encoding in _MARKED_ENCODINGS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself if it begins with an ASCII character, one of whose two bytes is zero.
    if len(data) >= 2 and data[0] == 0:
        return "utf-16-be"
    if len(data) >= 2 and data[1] == 0:
        return "utf-16-le"
    return _UTF8
