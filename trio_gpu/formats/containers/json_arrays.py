"""JSON: the service's request or answer, an object of columns, or a list of rows. It is read whole."""

from typing import IO, Any

import numpy as np
import orjson
import pyarrow as pa

from ...values.encoding import decode, with_nulls
from ...values.errors import InputError
from .arrays import call_table
from .table import Table


def _array(values: list[Any], name: str, where: str) -> np.ndarray:
    """Nested lists as an array, masked where they hold null. Integers stay exact."""
    shape = [len(values)]
    try:
        flat = pa.array(values)
        while pa.types.is_list(flat.type):
            (width,) = flat.value_lengths().unique().to_pylist()
            shape.append(int(width))
            flat = flat.flatten()
    except (pa.ArrowException, OverflowError, ValueError, TypeError) as error:
        raise InputError(f"{where}: {name} must hold values of one kind, in rows of one length", name) from error
    if pa.types.is_integer(flat.type) and flat.null_count:
        missing = flat.is_null().to_numpy(zero_copy_only=False)
        return np.ma.array(flat.fill_null(0).to_numpy(), mask=missing).reshape(shape)
    if pa.types.is_null(flat.type):
        flat = flat.cast(pa.float64())
    return flat.to_numpy(zero_copy_only=False).reshape(shape)


def json_table(file: IO[bytes], where: str) -> Table:
    file.seek(0)
    try:
        document = orjson.loads(with_nulls(decode(file.read()).encode()))
    except orjson.JSONDecodeError as error:
        raise InputError(f"{where}: not valid JSON: {error}") from error
    if isinstance(document, list) and all(isinstance(row, dict) for row in document):
        names = dict.fromkeys(name for row in document for name in row)
        document = {name: [row.get(name) for row in document] for name in names}
    if not isinstance(document, dict):
        raise InputError(f"{where}: the JSON must be an object of positions_mm, times_ps and energies_kev")
    if isinstance(document.get("error"), dict):
        raise InputError(f"{where}: this is the service's refusal of a request: {document['error'].get('message')}")

    columns = document | (document["labels"] if isinstance(document.get("labels"), dict) else {})
    lists = {name: values for name, values in columns.items() if isinstance(values, list) and values}
    arrays = {name: _array(values, name, where) for name, values in lists.items()}
    return call_table(arrays, where, _metadata(document))


def _metadata(document: dict[str, Any]) -> str | None:
    """The scanner of a request or an answer, as a file of ours would record it."""
    scanner = document.get("scanner")
    if scanner is None:
        return None
    recorded = {"format_version": 1, "scanner": {"preset": scanner} if isinstance(scanner, str) else scanner}
    if "position_mm" in document:
        recorded |= {key: document[key] for key in ("method", "warnings", "findings") if key in document}
    return orjson.dumps(recorded).decode()
