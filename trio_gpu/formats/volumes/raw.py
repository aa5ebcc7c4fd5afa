"""The array behind a text header, with its first index running fastest."""

import bz2
import io
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from .files import File, Unreadable

_MOST_HEADER_BYTES = 1 << 20


def header_lines(stream: IO[bytes]) -> Iterator[str]:
    """The stream stays just behind the last line that was taken."""
    while stream.tell() < _MOST_HEADER_BYTES and (line := stream.readline(_MOST_HEADER_BYTES)):
        yield line.decode("utf-8-sig", "surrogateescape").strip()


def _inflating(stream: IO[bytes]) -> Callable[[int], bytes]:
    """Of zlib or gzip."""
    inflater = zlib.decompressobj(32 + zlib.MAX_WBITS)

    def read(size: int) -> bytes:
        found = bytearray()
        while len(found) < size and not inflater.eof:
            packed = inflater.unconsumed_tail or stream.read(1 << 16)
            more = inflater.decompress(packed, size - len(found))
            if not (packed or more):
                break
            found += more
        return bytes(found)

    return read


@dataclass(frozen=True)
class RawArray:
    """An `offset` of -1 puts it at the file's end. `packing` is "", "zlib" or "bzip2"."""

    file: File
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0
    packing: str = ""

    def planes(self) -> Iterator[np.ndarray]:
        size = math.prod(self.shape[:2]) * self.dtype.itemsize
        expected = f"the {' × '.join(map(str, self.shape))} values of {self.dtype.name} that its header gives"
        with self.file.open() as stream:
            stream.seek(self.offset if self.offset >= 0 else max(stream.seek(0, io.SEEK_END) - size * self.shape[2], 0))
            read: Callable[[int], bytes] = stream.read
            if self.packing:
                read = bz2.BZ2File(stream).read if self.packing == "bzip2" else _inflating(stream)
            for _ in range(self.shape[2]):
                if len(content := read(size)) < size:
                    raise Unreadable(f"its data end before {expected}")
                yield np.frombuffer(content, self.dtype).reshape(self.shape[1::-1]).T
            if len(read(max(size, 16))) == max(size, 16):
                raise Unreadable(f"its data hold more than {expected}")
