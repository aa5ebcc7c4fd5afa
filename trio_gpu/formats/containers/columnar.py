"""Parquet and Arrow."""

import io
import struct
from collections.abc import Iterable, Iterator
from typing import IO, Any

import pyarrow as pa

from .arrays import METADATA_KEY
from .table import BATCH_ROWS, Batch, Limits, Table, Wanted

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


def _metadata(schema: Any) -> bytes | None:
    return (schema.metadata or {}).get(METADATA_KEY.encode())


def parquet_table(file: IO[bytes], where: str, limits: Limits) -> Table:
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)
    rows = parquet.metadata.num_rows
    limits.spend(sum(parquet.metadata.row_group(k).total_byte_size for k in range(parquet.num_row_groups)), rows)

    def read(wanted: Wanted) -> Iterator[tuple[Batch, float]]:
        done = 0
        for group in range(parquet.num_row_groups):  # one reader for all groups would keep what it has read
            for batch in parquet.iter_batches(BATCH_ROWS, [group], list(wanted)):
                done += len(batch)
                yield {name: batch[name] for name in wanted}, done / rows
        if done != rows:
            raise ValueError(f"it states {rows} rows but holds {done}")

    return Table(where, parquet.schema_arrow.names, read, rows=rows, metadata=_metadata(parquet.schema_arrow))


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


def unpacked_size(message: Any) -> int:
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


def _coalesced(batches: Iterable[Any], wanted: Wanted, limits: Limits) -> Iterator[Any]:
    """Tables of about BATCH_ROWS, however the writer cut its batches."""
    held, rows = [], 0
    for batch in batches:
        limits.spend(rows=len(batch))
        batch = batch.select(list(wanted))
        batch.validate(full=True)
        for start in range(0, len(batch), BATCH_ROWS):
            held.append(batch.slice(start, BATCH_ROWS))
            if (rows := rows + len(held[-1])) >= BATCH_ROWS:
                yield pa.Table.from_batches(held)
                held, rows = [], 0
    if held:
        yield pa.Table.from_batches(held)


def arrow_table(file: IO[bytes], where: str, limits: Limits) -> Table:
    """An IPC stream, or an IPC file (Feather)."""
    is_file = file.read(6) == b"ARROW1"
    size = file.seek(0, io.SEEK_END)
    file.seek(max(size - 8, 0))
    if not is_file and file.read(8) != _END_OF_STREAM:
        raise EOFError("the Arrow stream lacks its end mark")
    file.seek(0)
    source: Any = file
    if isinstance(file, io.BytesIO):
        source, is_file = pa.py_buffer(file.getvalue())[8 * is_file :], False  # a file wraps a stream
        limits.spend(sum(unpacked_size(message) + 1024 for message in pa.ipc.MessageReader.open_stream(source)))
    reader = pa.ipc.open_file(source) if is_file else pa.ipc.open_stream(source)

    def read(wanted: Wanted) -> Iterator[tuple[Batch, float]]:
        batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        for table in _coalesced(batches, wanted, limits):
            yield {name: table[name] for name in wanted}, file.tell() / size

    return Table(where, reader.schema.names, read, metadata=_metadata(reader.schema))
