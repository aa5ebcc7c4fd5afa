"""Parquet."""

from typing import IO

from ...values.account import Account
from .arrow import list_columns, our_metadata
from .limits import Limits
from .table import Batches, Table, Wanted, batch_rows, damaged, from_library, library_errors


def parquet_table(file: IO[bytes], where: str, limits: Limits) -> Table:
    import pyarrow.parquet

    with library_errors(where):
        options = {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
        parquet = pyarrow.parquet.ParquetFile(file, **options)
        rows, schema = parquet.metadata.num_rows, parquet.schema_arrow
        size = sum(parquet.metadata.row_group(k).total_byte_size for k in range(parquet.num_row_groups))
        names, metadata = schema.names, our_metadata(schema)
    limits.check(size, rows)

    def read(wanted: Wanted, account: Account) -> Batches:
        done = 0
        for group in range(parquet.num_row_groups):  # one reader for all groups would keep what it has read
            with library_errors(where):
                batches = parquet.iter_batches(batch_rows(), [group], list(wanted))
            for batch in from_library(batches, where):
                done += len(batch)
                yield {name: batch[name] for name in wanted}, done / max(rows, done)
        if done != rows:
            raise damaged(where, f"it states {rows} rows but holds {done}")

    return Table(where, names, read, rows=rows, metadata=metadata, nested=list_columns(schema))
