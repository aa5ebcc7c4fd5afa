"""What one batch was reduced to, and its bytes."""

import io
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..values.pairs import Pairs

_PAIR_ARRAYS = ("ends_mm", "lag_ps", "scramble", "delayed")


class Coincidences(NamedTuple):
    """One pair in 2^`prescale_bits`, and the rows of `ReducedScan.accidentals`."""

    pairs: Pairs
    prescale_bits: int
    accidentals: np.ndarray


class Part(NamedTuple):
    vertices: Any | None  # a vertex table
    coincidences: Coincidences | None


def vertex_bytes(table: Any) -> memoryview:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return memoryview(sink.getvalue())


def vertex_table_in(data: bytes) -> Any:
    table = pa.ipc.open_stream(data).read_all()
    table.validate(full=True)
    return table


def coincidence_bytes(found: Coincidences) -> memoryview:
    file, arrays = io.BytesIO(), {name: getattr(found.pairs, name) for name in _PAIR_ARRAYS}
    np.savez(file, **arrays, prescale_bits=found.prescale_bits, accidentals=found.accidentals)
    return file.getbuffer()


def coincidences_in(data: bytes) -> Coincidences:
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        pairs = Pairs(*(arrays[name] for name in _PAIR_ARRAYS))
        return Coincidences(pairs, int(arrays["prescale_bits"]), arrays["accidentals"])
