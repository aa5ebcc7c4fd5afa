"""A text file as blocks of whole lines: unzipped, ASCII-compatible, and ending in line feeds."""

import codecs
import gzip
from collections.abc import Iterator
from typing import IO, Any

from ...values.encoding import wide_encoding
from .table import damaged, from_library

GZIP_MAGIC = b"\x1f\x8b"
_BLOCK_BYTES = 4 << 20


def _pieces(file: IO[bytes], encoding: str | None) -> Iterator[bytes]:
    file.seek(0)
    zipped = file.read(2) == GZIP_MAGIC
    file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=file) if zipped else file
    data = stream.read(_BLOCK_BYTES)
    encoding = encoding or wide_encoding(data)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    while data:
        yield decoder.decode(data).encode() if decoder else data
        data = stream.read(_BLOCK_BYTES)
    if decoder:
        decoder.decode(b"", final=True)


def last_break(data: bytes) -> int:
    """Just after the last line end, and outside quotes if one of the last few is."""
    last = cut = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, cut) if b'"' in data else 0
    for _ in range(100):
        if quotes % 2 == 0:
            return cut or last
        previous = data.rfind(b"\n", 0, cut - 1) + 1
        quotes, cut = quotes - data.count(b'"', previous, cut), previous
    return last


def line_blocks(file: IO[bytes], encoding: str | None, where: str) -> Iterator[bytes]:
    """Only the last block can lack a final line feed."""
    rest, after_return = b"", False
    for piece in from_library(_pieces(file, encoding), where):
        data = piece.removeprefix(b"\n") if after_return else piece
        after_return = piece.endswith(b"\r")
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        data = rest + data
        if not data.isascii():
            data = data.replace(codecs.BOM_UTF8, b"")  # joined files have one each
        cut = last_break(data)
        if cut:
            yield data[:cut]
        elif len(data) > 4 * _BLOCK_BYTES:
            raise damaged(where, "a line is longer than 16 MiB")
        rest = data[cut:]
    if rest := rest.rstrip(b"\x1a"):  # DOS's end-of-file mark
        yield rest
