"""Stream Arrow tables into each output format."""

import gzip
import itertools
import json
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...values.errors import InputError, need
from ..names import METADATA_KEY
from ..schema import as_numpy
from ..sidecar import write_sidecar
from .atomic import start_flush, whole_file
from .text import write_csv

_TEXT_ENDINGS = (".csv", ".tsv", ".csv.gz")

# A writer takes the file, the schema and the tables, and a call for the metadata as it stands.
Describe = Callable[[], str]
Writer = Callable[[IO[bytes], Any, Iterator[Any], Describe], None]


def _write_gzip(file: IO[bytes], schema: Any, tables: Iterator[Any], describe: Describe) -> None:
    zipped: Any = gzip.GzipFile("", "wb", 1, file, mtime=0)
    with zipped:
        write_csv(zipped, schema, tables, describe)


def write_arrow(file: IO[bytes], schema: Any, tables: Iterator[Any], describe: Describe, stream: bool = False) -> None:
    with (pa.ipc.new_stream if stream else pa.ipc.new_file)(
        file, schema.with_metadata({METADATA_KEY: describe()})
    ) as out:
        for table in tables:
            out.write_table(table)


def _write_arrow_file(file: IO[bytes], schema: Any, tables: Iterator[Any], describe: Describe) -> None:
    """Arrow's metadata stands before the rows. If more is known once they are written, the file is written again."""
    at_first = describe()
    write_arrow(file, schema, tables, lambda: at_first)
    if describe() == at_first:
        return
    with tempfile.TemporaryFile(dir=Path(file.name).parent) as spool:
        file.seek(0)
        shutil.copyfileobj(file, spool)
        file.truncate(file.seek(0))
        written = pa.ipc.open_file(spool)
        batches = map(written.get_batch, range(written.num_record_batches))
        write_arrow(file, schema, (pa.Table.from_batches([batch]) for batch in batches), describe)


def _write_parquet(file: IO[bytes], schema: Any, tables: Iterator[Any], describe: Describe) -> None:
    import pyarrow.parquet

    # The Arrow schema is left out, so that the metadata can be written last, when the backend is known.
    options: dict[str, Any] = {"write_page_checksum": True, "store_schema": False}
    options |= {"use_dictionary": ["status"], "compression": "none", "write_statistics": False}  # noise does not shrink
    with pyarrow.parquet.ParquetWriter(file, schema, **options) as out:
        for table in tables:
            out.write_table(table)
        out.add_key_value_metadata({METADATA_KEY: describe()})


def _write_npz(file: IO[bytes], schema: Any, tables: Iterator[Any], describe: Describe) -> None:
    """A zip holds one array after another, so the columns wait in a temporary file."""
    with tempfile.TemporaryFile(dir=Path(file.name).parent) as spool, zipfile.ZipFile(file, "w") as archive:
        places: dict[str, list[int]] = {name: [] for name in schema.names}
        types: dict[str, np.dtype] = {}
        rows = 0
        for table in tables:
            rows += len(table)
            for name in schema.names:
                values = as_numpy(table[name])
                values = values.astype(str) if values.dtype == object else values
                types[name] = np.result_type(values, types.get(name, values))
                places[name].append(spool.tell())
                np.save(spool, values)
        for name in schema.names:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": types[name].str, "fortran_order": False, "shape": (rows,)}
                np.lib.format.write_array_header_1_0(member, header)
                for place in places[name]:
                    spool.seek(place)
                    member.write(np.load(spool).astype(types[name]).tobytes())
        with archive.open(f"{METADATA_KEY}.npy", "w") as member:
            np.save(member, np.array(describe()))


class _Forgiving:
    """HDF5 cannot recover from a failed write, and may crash on closing. So it never sees one."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.failure: BaseException | None = None

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                return getattr(self._file, name)(*arguments) if self.failure is None else 0
            except (OSError, KeyboardInterrupt) as error:
                self.failure = error
                return 0

        return call

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


def _write_hdf5(file: IO[bytes], schema: Any, tables: Iterator[Any], describe: Describe) -> None:
    h5py, guarded = need("h5py", "hdf5"), _Forgiving(file)
    with ExitStack() as stack:
        stack.callback(guarded.check)
        root = stack.enter_context(h5py.File(guarded, "w", track_order=True))
        for table in tables:
            for name in schema.names:
                values = as_numpy(table[name])
                if name not in root:
                    text = values.dtype == object
                    kind, chunk = h5py.string_dtype() if text else values.dtype, int(np.clip(len(values), 256, 32_768))
                    root.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(chunk,), fletcher32=not text)
                root[name].resize((len(root[name]) + len(values),))
                root[name][len(root[name]) - len(values) :] = values
            guarded.check()
        root.attrs[METADATA_KEY] = describe()


def _write_root(file: IO[bytes], schema: Any, tables: Iterator[Any], describe: Describe) -> None:
    uproot, awkward = need("uproot", "root"), need("awkward", "root")
    with uproot.recreate(file, compression=uproot.ZLIB(1)) as root:
        types = {
            f.name: "string" if pa.types.is_string(f.type) else as_numpy(pa.array([], f.type)).dtype for f in schema
        }
        tree = root.mktree("vertices" if "status" in types else "singles" if "e_kev" in types else "events", types)
        for table in filter(len, tables):
            columns = {name: as_numpy(table[name]) for name in schema.names}
            tree.extend({name: awkward.Array(c.tolist()) if c.dtype == object else c for name, c in columns.items()})
        root[METADATA_KEY] = describe()


WRITERS: dict[str, Writer] = {
    "csv": write_csv,
    "tsv": lambda file, schema, tables, describe: write_csv(file, schema, tables, describe, b"\t"),
    "csv.gz": _write_gzip,
    "parquet": _write_parquet,
    "arrow": _write_arrow_file,
    "npz": _write_npz,
    "h5": _write_hdf5,
    "hdf5": _write_hdf5,
    "root": _write_root,
}


def writer_for(path: Path) -> Writer:
    for ending, writer in WRITERS.items():
        if path.name.lower().endswith(f".{ending}"):
            return writer
    raise InputError(f"{path}: the output's name must end in one of .{', .'.join(WRITERS)}")


def conformed(table: Any, schema: Any) -> Any:
    """A later table in the first one's columns. Labels that it lacks become nulls."""
    if table.schema.equals(schema):
        return table
    advice = "give a folder as the output, for one part per input"
    if extra := [name for name in table.schema.names if name not in schema.names]:
        raise InputError(f"a later input has the column {extra[0]}, which the first lacks; {advice}")
    columns = []
    for field in schema:
        column = table[field.name] if field.name in table.schema.names else pa.nulls(len(table), field.type)
        if field.name == "t_ps" and pa.types.is_floating(column.type) and pa.types.is_integer(field.type):
            column = pc.round(pc.if_else(pc.is_nan(column), None, column))
        try:
            if pa.types.is_string(column.type) and not pa.types.is_string(field.type):
                raise pa.ArrowInvalid("text among numbers")
            columns.append(column.cast(field.type))
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{field.name} changes from {field.type} to {column.type} within the input; {advice}"
            ) from error
    return pa.table(columns, schema=schema)


def write_to(file: IO[bytes], writer: Writer, tables: Iterable[Any], describe: Callable[[], dict[str, Any]]) -> None:
    """There must be at least one table."""
    tables = iter(tables)
    first = next(tables)
    rest = (conformed(table, first.schema) for table in tables)
    writer(file, first.schema, itertools.chain([first], rest), lambda: json.dumps(describe()))


def write_tables(path: Path, tables: Iterable[Any], describe: Callable[[], dict[str, Any]]) -> None:
    writer = writer_for(path)

    def flushing() -> Iterator[Any]:
        for table in tables:
            yield table
            start_flush(file)

    with whole_file(path) as file:
        write_to(file, writer, flushing(), describe)
    if path.name.lower().endswith(_TEXT_ENDINGS) and describe():
        write_sidecar(path, describe())
