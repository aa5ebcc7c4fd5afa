"""How the bytes of a text file become characters."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_JSON_TEXT = re.compile(rb'("[^"\\]*(?:\\.[^"\\]*)*"?)')
_NOT_FINITE = (b"-Infinity", b"Infinity", b"-Inf", b"Inf", b"-NaN", b"NaN")


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 if the first bytes show it, by a mark or by where their zeros fall."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0:400:2], head[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return name
    return None


def decode(data: bytes) -> str:
    """Decode text. What is not Unicode is read as Windows-1252: digits are alike in every code page."""
    try:
        return data.decode(wide_encoding(data) or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def with_nulls(json: bytes) -> bytes:
    """Python's json module writes NaN and Infinity, which JSON lacks. Outside of text, they become null."""
    if b"NaN" not in json and b"Inf" not in json:
        return json
    pieces = _JSON_TEXT.split(json)
    for word in _NOT_FINITE:
        pieces[::2] = [piece.replace(word, b"null") for piece in pieces[::2]]
    return b"".join(pieces)
