"""Arrow's IPC stream and file (Feather)."""

import io
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import IntEnum
from typing import IO, Any

import pyarrow as pa

from ...values.account import Account
from ..names import METADATA_KEY
from .limits import Limits
from .mapping import let_go, mapped
from .table import Batches, Table, Wanted, batch_rows, damaged, from_library, library_errors

FILE_MAGIC, MESSAGE_MARK = b"ARROW1\0\0", b"\xff\xff\xff\xff"
END_OF_STREAM = MESSAGE_MARK + bytes(4)


class Message(IntEnum):
    """As Arrow's Message.fbs numbers them, but for the first."""

    END = 0
    SCHEMA = 1
    DICTIONARY = 2
    RECORDS = 3


def our_metadata(schema: Any) -> bytes | None:
    return (schema.metadata or {}).get(METADATA_KEY.encode())


def list_columns(schema: Any) -> list[str]:
    kinds = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
    return [field.name for field in schema if isinstance(field.type, kinds)]


def _field(data: bytes, table: int, index: int) -> int | None:
    """Where a FlatBuffers table keeps a field, if it has it."""
    vtable = table - struct.unpack_from("<i", data, table)[0]
    if 4 + 2 * index >= struct.unpack_from("<H", data, vtable)[0]:
        return None
    offset = struct.unpack_from("<H", data, vtable + 4 + 2 * index)[0]
    return table + offset if offset else None


def _follow(data: bytes, at: int | None) -> int:
    if at is None:
        raise ValueError("a message lacks a required field")
    return at + struct.unpack_from("<I", data, at)[0]


def message_at(data: bytes, at: int, where: str) -> tuple[Message | None, int]:
    """Its type and its whole size. Until its description has come, no type and the size of that."""
    try:
        mark, length = struct.unpack_from("<4si", data, at)
        if mark != MESSAGE_MARK or length < 0:
            raise ValueError("no Arrow message begins where one should")
        if not length or at + 8 + length > len(data):
            return None if length else Message.END, 8 + length
        described = data[at + 8 : at + 8 + length]
        kind, body = (_field(described, _follow(described, 0), index) for index in (1, 3))
        if not (kind and described[kind]):
            raise ValueError("a message has no type")
        return Message(described[kind]), 8 + length + (struct.unpack_from("<Q", described, body)[0] if body else 0)
    except (struct.error, ValueError, IndexError) as error:
        raise damaged(where, error) from error


def _unpacked_size(message: Any) -> int:
    """The bytes that a message's buffers will take. Arrow has no call that tells this before unpacking."""
    if message.type not in ("record batch", "dictionary"):
        return 0
    data, body = message.metadata.to_pybytes(), message.body
    batch = _follow(data, _field(data, _follow(data, 0), 2))  # Message.header
    if message.type == "dictionary":
        batch = _follow(data, _field(data, batch, 1))  # DictionaryBatch.data
    if _field(data, batch, 3) is None:  # RecordBatch.compression
        return body.size
    vector = _follow(data, _field(data, batch, 2))  # RecordBatch.buffers
    count = struct.unpack_from("<I", data, vector)[0]
    buffers = struct.iter_unpack("<qq", data[vector + 4 : vector + 4 + 16 * count])
    return sum(max(struct.unpack_from("<q", body, at)[0], length) for at, length in buffers if length)


def _coalesced(batches: Iterable[Any], names: list[str], limits: Limits) -> Iterator[Any]:
    """Tables of about a batch's rows, however the writer cut them. Long batches are not copied."""
    held, rows, total = [], 0, 0
    for batch in batches:
        total, most = total + len(batch), batch_rows(batch.num_columns)
        limits.check(rows=total)
        batch = batch.select(names)
        batch.validate(full=True)
        for start in range(0, len(batch), most):
            held.append(batch.slice(start, most))
            rows += len(held[-1])
            if rows >= most // 8:
                yield pa.Table.from_batches(held)
                held, rows = [], 0
    if held:
        yield pa.Table.from_batches(held)


def _as_arrow(given: Any, where: str) -> Any:
    """A column that Arrow cannot hold, such as one of mixed objects, must not hide the others."""
    if not hasattr(given, "iloc"):
        with library_errors(where):
            return pa.table(given)
    frame, columns = given.reset_index() if any(given.index.names) else given, {}
    for k, name in enumerate(frame.columns):
        with suppress(pa.ArrowException):
            columns[str(name)] = pa.Array.from_pandas(frame.iloc[:, k])
    described = given.attrs.get(METADATA_KEY)
    return pa.table(columns, metadata={METADATA_KEY: described} if described else None)


def memory_table(given: Any, where: str) -> Table:
    """A pandas, Polars or Arrow table."""
    table = _as_arrow(given, where)

    def read(wanted: Wanted, account: Account) -> Batches:
        done = 0
        for part in _coalesced(table.to_batches(), list(wanted), Limits()):
            done += len(part)
            yield {name: part[name] for name in wanted}, done / len(table)

    schema = table.schema
    return Table(where, schema.names, read, rows=len(table), metadata=our_metadata(schema), nested=list_columns(schema))


def arrow_table(file: IO[bytes], where: str, limits: Limits) -> Table:
    is_file = file.read(6) == b"ARROW1"
    size = file.seek(0, io.SEEK_END)
    file.seek(max(size - 8, 0))
    if not is_file and file.read(8) != END_OF_STREAM:
        raise damaged(where, "the Arrow stream lacks its end mark")
    mapping = mapped(file)
    source: Any = file if mapping is None else pa.py_buffer(mapping)
    if isinstance(file, io.BytesIO):
        source, is_file = pa.py_buffer(file.getvalue())[8 * is_file :], False  # a file wraps a stream
        with library_errors(where):
            limits.check(sum(_unpacked_size(message) + 1024 for message in pa.ipc.MessageReader.open_stream(source)))

    def open_reader() -> tuple[Any, Any]:
        file.seek(0)
        stream = file if source is file else pa.BufferReader(source)
        with library_errors(where):
            return pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream), stream

    def read(wanted: Wanted, account: Account) -> Batches:
        reader, stream = open_reader()
        share = 0.0

        def batches() -> Iterator[Any]:
            nonlocal share
            for number, batch in enumerate(
                map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
            ):
                share = (number + 1) / reader.num_record_batches if is_file else stream.tell() / size
                yield batch

        for number, table in enumerate(from_library(_coalesced(batches(), list(wanted), limits), where)):
            yield {name: table[name] for name in wanted}, share
            if number % 8 == 7:
                let_go(mapping)

    with library_errors(where):
        schema = open_reader()[0].schema
        return Table(where, schema.names, read, metadata=our_metadata(schema), nested=list_columns(schema))
