"""The headers of a Parquet column's pages. A reader allocates by these, whatever the file's footer claims."""

from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from ...values.progress import checkpoint

_DATA_HEADERS = {5: 2, 8: 4}  # the fields of the two kinds of data page, and of the encoding in each
_DICTIONARY_HEADER = 7
_STRUCT, _BINARY, _TRUE, _FALSE = 12, 8, 1, 2


class Page(NamedTuple):
    unpacked_bytes: int
    values: int
    encoding: int | None


def _varint(file: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 70, 7):
        (byte,) = file.read(1)
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    raise ValueError("a page's header has an endless number")


def _integer(file: IO[bytes]) -> int:
    value = _varint(file)
    return (value >> 1) ^ -(value & 1)


def _struct(file: IO[bytes], depth: int = 0) -> dict[int, Any]:
    """Thrift's compact encoding, as far as page headers use it: integers and structs by their field's number."""
    fields: dict[int, Any] = {}
    number = 0
    while (head := file.read(1)[0]) and len(fields) < 32:
        number, kind = number + (head >> 4) if head >> 4 else _integer(file), head & 15
        if kind == _STRUCT and depth < 4:
            fields[number] = _struct(file, depth + 1)
        elif kind in (4, 5, 6):
            fields[number] = _integer(file)
        elif kind == _BINARY:
            file.seek(_varint(file), 1)
        elif kind not in (_TRUE, _FALSE):
            raise ValueError("a page's header has a field of an unknown kind")
    return fields


def pages(file: IO[bytes], chunk: Any) -> Iterator[Page]:
    """Of one column of one row group, found as Arrow finds them."""
    start = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    at = start
    while at < start + chunk.total_compressed_size:
        checkpoint()
        file.seek(at)
        header = _struct(file)
        if min(header[2], header[3]) < 0:
            raise ValueError("a page has a negative size")
        kind = next((kind for kind in _DATA_HEADERS if kind in header), None)
        at = file.tell() + header[3]
        if kind is None:  # a dictionary's entries are allocated by their stated number
            yield Page(max(header[2], 4 * header.get(_DICTIONARY_HEADER, {}).get(1, 0)), 0, None)
        else:
            yield Page(header[2], max(header[kind][1], 0), header[kind][_DATA_HEADERS[kind]])
