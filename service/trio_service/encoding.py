"""From events and vertices to a response."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import orjson
from fastapi import Response

from trio_gpu import Scanner, __version__
from trio_gpu.interface import npz_bytes, table_bytes
from trio_gpu.values.account import Account

from . import media

_JSON_ROWS = 16_384  # orjson holds the GIL, so it gets a little at a time


def provenance(backend: str, scanner: Scanner, method: str, account: Account) -> dict[str, Any]:
    made = {"backend": backend, "scanner": asdict(scanner), "version": __version__, "method": method}
    found = {"rows_read": account.rows_read, "left_out": dict(account.left_out), "counts": dict(account.statuses)}
    return made | found | {"warnings": [note[:300] for note in account.notes[:8]]}


def headers(about: dict[str, Any]) -> dict[str, str]:
    """Ours are plain words; the rest is ASCII JSON, in which a user's text cannot end the header."""
    names = {key: "X-Trio-" + key.replace("_", "-").title() for key in about}
    return {names[key]: value if isinstance(value, str) else json.dumps(value) for key, value in about.items()}


def _json_pieces(arrays: dict[str, Any]) -> Iterator[bytes]:
    for number, (name, array) in enumerate(arrays.items()):
        yield b"," * (number > 0) + orjson.dumps(name) + b":["
        for start in range(0, len(array), _JSON_ROWS):
            part = array[start : start + _JSON_ROWS]
            plain = np.ascontiguousarray(part) if isinstance(part, np.ndarray) else part.to_pylist()
            yield b"," * (start > 0) + orjson.dumps(plain, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]
        yield b"]"


def json_response(arrays: dict[str, Any], labels: dict[str, Any] | None, about: dict[str, Any]) -> Response:
    """`labels` and `about` join the arrays, unless there are no labels to give."""
    pieces = [b"{", *_json_pieces(arrays)]
    if labels is not None:
        pieces += [b',"labels":{', *_json_pieces(labels), b"},", json.dumps(about).encode()[1:-1]]
    return Response(b"".join([*pieces, b"}"]), headers=headers(about), media_type=media.JSON)


def npz_response(arrays: dict[str, Any], about: dict[str, Any], described: dict[str, Any]) -> Response:
    return Response(npz_bytes(arrays, described), headers=headers(about), media_type=media.NPZ)


def table_response(kind: str, tables: Iterable[Any], about: dict[str, Any], described: dict[str, Any]) -> Response:
    return Response(table_bytes(tables, described, as_text=kind == media.CSV), headers=headers(about), media_type=kind)
