"""Tables and arrays as the bytes of an answer."""

import io
import json
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..formats.containers.opening import sniff
from ..formats.names import METADATA_KEY
from ..formats.schema import as_numpy
from ..formats.writers.tables import write_arrow, write_to
from ..formats.writers.text import write_csv


def container_of(body: bytes) -> str:
    return sniff(io.BytesIO(body))


def npz_bytes(arrays: dict[str, Any], described: dict[str, Any]) -> memoryview:
    plain = {name: as_numpy(array) if isinstance(array, pa.Array) else array for name, array in arrays.items()}
    plain = {name: array.astype(str) if array.dtype == object else array for name, array in plain.items()}
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **plain, **{METADATA_KEY: np.array(json.dumps(described))})
    return file.getbuffer()


def table_bytes(tables: Iterable[Any], described: dict[str, Any], as_text: bool) -> memoryview:
    """CSV, or an Arrow stream."""
    file = pa.BufferOutputStream()
    write_to(file, write_csv if as_text else partial(write_arrow, stream=True), tables, lambda: described)
    return memoryview(file.getvalue()).cast("B")
