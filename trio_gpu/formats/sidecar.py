"""Text has no room for metadata, so that of NAME.csv stands beside it in NAME.csv.json."""

import hashlib
import json
from pathlib import Path
from typing import Any

from ..values.account import Account
from ..values.encoding import decode
from ..values.errors import InputError
from ..values.scanner_values import from_values
from .schema import checked_metadata
from .writers.atomic import whole_file

_HEAD_BYTES = 4096
_MOST_BYTES = 1 << 28  # a crystal table can be in it


def sidecar_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


def _mark(path: Path) -> str:
    """Of the table's top, by which the two are known to belong together."""
    with open(path, "rb") as file:
        return hashlib.sha256(file.read(_HEAD_BYTES)).hexdigest()[:16]


def write_sidecar(path: Path, described: dict[str, Any]) -> None:
    with whole_file(sidecar_of(path)) as file:
        file.write(json.dumps(described | {"table_begins": _mark(path)}, indent=1).encode() + b"\n")


def read_sidecar(path: Path, account: Account) -> str | None:
    """Its JSON, if there is one and it is ours."""
    sidecar = sidecar_of(path)
    text = decode(sidecar.read_bytes()) if sidecar.is_file() and sidecar.stat().st_size < _MOST_BYTES else ""
    if "table_begins" not in text:
        return None
    scanner = checked_metadata(text, str(sidecar))["scanner"]
    try:
        from_values(scanner)
    except InputError as error:
        raise InputError(f"{sidecar}: {error}", "scanner") from error
    if _mark(path) not in text:
        account.find(
            "table-changed",
            f"{path} has changed since {sidecar.name} was written. That file's scanner is still taken as its own; "
            "delete it if it is another table's",
        )
    return text
