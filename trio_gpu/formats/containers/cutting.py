"""Cut the bytes of a file, as they come, into batches that can each be read as a file of their own."""

import io
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ...values.encoding import wide_encoding
from ...values.errors import InputError, TooLargeError
from ...values.state import Backlog
from .arrow import END_OF_STREAM, FILE_MAGIC, MESSAGE_MARK, Message, message_at
from .ldat import check_not_pairs, record_of
from .opening import sniff
from .table import damaged
from .text_blocks import GZIP_MAGIC, last_break
from .text_dialect import Vocabulary, find_header

_SNIFFED, _LONGEST_HEADER = 400, 1 << 20  # bytes


def _as_array(data: bytes) -> np.ndarray:
    return np.frombuffer(data, np.uint8)


@dataclass
class Cutter:
    """Arrow, plain text and PETsys' records can be cut. Any other file is of the kind "whole", and must be kept so."""

    where: str
    words: Vocabulary
    most_bytes: float  # of one line or record batch
    kind: str = ""  # "text", "ldat", "arrow", "arrow file", "footer" once that has ended, or "whole"
    _header: np.ndarray = field(default_factory=lambda: _as_array(b""))
    _rest: Backlog = field(default_factory=Backlog)
    _needed: int = _SNIFFED  # bytes in the rest, before it is worth another look

    KEPT = ("kind", "_header", "_rest", "_needed")

    def taken(self) -> bytes:
        """The bytes that are in no batch yet."""
        rest, self._rest = b"".join(self._rest), Backlog()
        return rest

    def _keep(self, rest: bytes, needed: int) -> None:
        if needed > self.most_bytes:
            raise TooLargeError(
                f"{self.where}: one of its lines or record batches is over the limit for a batch", "body"
            )
        self._rest, self._needed = Backlog([_as_array(rest)] * bool(rest)), needed

    def _kind_of_arrow(self, data: bytes) -> str:
        at = len(FILE_MAGIC) * data.startswith(FILE_MAGIC)
        kind = "arrow file" if at else "arrow"
        while len(data) >= at + 8:
            if not data.startswith(MESSAGE_MARK, at):
                return "whole"  # as Polars writes a file
            message, size = message_at(data, at, self.where)
            if size > self.most_bytes:
                return "whole"
            if message in (Message.RECORDS, Message.END):
                return kind
            at += size
        return ""

    def _kind_of_text(self, data: bytes, ends: bool) -> str:
        if data.startswith(GZIP_MAGIC) or wide_encoding(data[:4096]) or b"\0" in data[:4096]:
            return "whole"
        top = data[: data.rfind(b"\n", 0, _LONGEST_HEADER) + 1]
        try:
            lines = find_header(top, self.where, self.words).lines
        except InputError:
            lines = len(top)
        if top.count(b"\n") <= lines:
            return "whole" if ends or len(data) > _LONGEST_HEADER else ""
        self._header = _as_array(top[: len(top) - len(top.split(b"\n", lines)[-1])])
        return "text"

    def _recognised(self, data: bytes, ends: bool) -> bytes:
        """Sets the kind if the data tell it, and gives them without what no batch needs."""
        container = sniff(io.BytesIO(data))
        if container == "arrow":
            self.kind = self._kind_of_arrow(data) or "whole" * ends
            return data[len(FILE_MAGIC) :] if self.kind == "arrow file" else data
        if container == "ldat":
            check_not_pairs(data[:_SNIFFED], self.where)
            self.kind, self._header = "ldat", _as_array(data[:_SNIFFED])
            return data
        self.kind = self._kind_of_text(data, ends) if container == "text" else "whole"
        return data[len(self._header) :]

    def _lines(self, data: bytes, ends: bool) -> bytes | None:
        cut = len(data) if ends else last_break(data)
        self._keep(data[cut:], len(data) - cut + 1)
        return b"".join([self._header.data, memoryview(data)[:cut]]) if cut else None

    def _records(self, data: bytes) -> bytes | None:
        """As Arrow, since a few records may not tell what they are."""
        record = record_of(self._header.tobytes())
        assert record is not None and record.names
        rows = np.frombuffer(data, record, len(data) // record.itemsize)
        self._keep(data[rows.nbytes :], record.itemsize)
        table, sink = pa.table({name: rows[name].copy() for name in record.names}), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        return sink.getvalue().to_pybytes() if len(rows) else None

    def _messages(self, data: bytes) -> bytes | None:
        """Each batch has the schema, and all dictionaries so far. Streams may follow each other."""
        header, view, at, has_rows = self._header.tobytes(), memoryview(data), 0, False
        pieces: list[bytes | memoryview] = [header]
        while at + (size := 8) <= len(data):
            message, size = message_at(data, at, self.where)
            if at + size > len(data):
                break
            content, at = view[at : at + size], at + size
            if message == Message.END and self.kind == "arrow file":
                self.kind, at = "footer", len(data)
            elif message == Message.SCHEMA and header and not header.startswith(content):
                raise damaged(self.where, "a second Arrow stream has other columns or metadata")
            elif message != Message.END and not (message == Message.SCHEMA and header):
                pieces.append(content)
                header += content if message != Message.RECORDS else b""
                has_rows |= message == Message.RECORDS
        self._keep(data[at:], max(size, len(header) * (len(header) > self.most_bytes)))
        self._header = self._header if len(header) == len(self._header) else _as_array(header)
        return b"".join([*pieces, END_OF_STREAM]) if has_rows else None

    def push(self, data: bytes, ends: bool) -> bytes | None:
        """The batch that these bytes complete, if any."""
        self._rest += [_as_array(data)] * bool(data and self.kind != "footer")
        if self.kind == "whole" or not self._rest or (self._rest.rows < self._needed and not ends):
            return None
        data = data if len(data) == self._rest.rows else b"".join(self._rest)
        if not self.kind:
            data = self._recognised(data, ends)
        if self.kind in ("", "whole"):
            return None
        if self.kind == "text":
            return self._lines(data, ends)
        return self._records(data) if self.kind == "ldat" else self._messages(data)
