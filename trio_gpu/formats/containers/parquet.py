"""Parquet."""

from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from ...values.account import Account
from ...values.threads import read_ahead
from .arrow import list_columns, our_metadata
from .limits import Limits, Meter
from .mapping import let_go, mapped
from .parquet_pages import pages
from .table import Batches, Table, Wanted, batch_rows, damaged, from_library, library_errors

_PREFIX_ENCODING = 7  # each value repeats a part of the one before, so a page can stand for any amount of text


def _checked_batch_rows(file: IO[bytes], parquet: Any, wanted: Wanted, limits: Limits) -> int:
    """Checks what the wanted columns' pages unpack to, and gives as many rows as can be decoded safely at once."""
    meter, rows = Meter(limits), batch_rows(parquet.metadata.num_columns)
    for k in range(parquet.metadata.num_columns):
        leaf, values = parquet.schema.column(k), 0
        if not any(leaf.path == name or leaf.path.startswith(f"{name}.") for name in wanted):
            continue
        for group in range(parquet.num_row_groups):
            for page in pages(file, parquet.metadata.row_group(group).column(k)):
                values += page.values
                meter.spend(page.unpacked_bytes)
                limits.check(values * leaf.length, values)
                if page.encoding == _PREFIX_ENCODING and leaf.max_repetition_level:
                    raise ValueError("it holds lists of text")
                if page.encoding == _PREFIX_ENCODING:
                    rows = min(rows, 1 + int(limits.most_bytes) // max(page.unpacked_bytes, 1))
    return rows


def _groups_together(metadata: Any, most_rows: int) -> Iterator[list[int]]:
    """The row groups' numbers: as many as fit into a batch, or a long one alone."""
    groups, rows = list[int](), 0
    for group in range(metadata.num_row_groups):
        more = metadata.row_group(group).num_rows
        if groups and rows + more > most_rows:
            yield groups
            groups, rows = [], 0
        groups.append(group)
        rows += more
    if groups:
        yield groups


def parquet_table(file: IO[bytes], where: str, limits: Limits) -> Table:
    import pyarrow.parquet

    with library_errors(where):
        mapping = None if limits.apply else mapped(file)
        options = {"buffer_size": 0 if mapping else 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
        parquet = pyarrow.parquet.ParquetFile(pa.BufferReader(pa.py_buffer(mapping)) if mapping else file, **options)
        rows, schema = parquet.metadata.num_rows, parquet.schema_arrow
        size = sum(parquet.metadata.row_group(k).total_byte_size for k in range(parquet.num_row_groups))
        names, metadata = schema.names, our_metadata(schema)
        leaves = map(parquet.schema.column, range(parquet.metadata.num_columns))
        text = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    limits.check(size, rows)

    def read(wanted: Wanted, account: Account) -> Batches:
        done, reader, most = 0, parquet, batch_rows(len(names))
        if limits.apply:
            with library_errors(where):
                most = _checked_batch_rows(file, parquet, wanted, limits)
                if most == batch_rows(parquet.metadata.num_columns):  # else the small batches bound the text
                    reader = pyarrow.parquet.ParquetFile(file, read_dictionary=text, **options)

        # One reader for all groups would keep what it has read. Before 27, Arrow cannot join nested dictionaries.
        rows_together = 0 if any(map(pa.types.is_nested, schema.types)) else most

        def decoded() -> Iterator[Any]:
            for groups in _groups_together(parquet.metadata, rows_together):
                for batch in reader.iter_batches(most, groups, list(wanted)):
                    yield batch
                    let_go(mapping)

        batches = from_library(decoded(), where)
        for batch in read_ahead(batches) if mapping and rows > most else batches:
            done += len(batch)
            yield {name: batch[name] for name in wanted}, done / max(rows, done)
        if done != rows:
            raise damaged(where, f"it states {rows} rows but holds {done}")

    return Table(where, names, read, rows=rows, metadata=metadata, nested=list_columns(schema))
