"""Our own tables: their columns and their metadata."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from ..values.errors import InputError
from ..values.events import Events
from ..values.scanner import Scanner
from ..values.vertices import NO_TIME, Vertices
from ..version import __version__
from .containers.table import Table

FORMAT_VERSION = 1
COVARIANCE_TERMS = {f"cov_{'xyz'[a]}{'xyz'[b]}_mm2": (a, b) for a in range(3) for b in range(a, 3)}


def metadata(content: str, scanner: Scanner, **more: Any) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "content": content,
        "version": __version__,
        "scanner": asdict(scanner),
        **more,
    }


def read_metadata(table: Table) -> dict[str, Any]:
    if table.metadata is None:
        return {}
    try:
        found = json.loads(table.metadata)
        newer = found["format_version"] > FORMAT_VERSION
        dict(found["scanner"].items())
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{table.where}: its trio_gpu metadata is damaged") from error
    if newer:
        raise InputError(f"{table.where}: it has format version {found['format_version']}; upgrade trio-gpu to read it")
    return found


def _clock(time_ps: np.ndarray) -> Any:
    """A missing integer time is null."""
    missing = time_ps == NO_TIME if time_ps.dtype == np.int64 else None
    return pa.array(np.ascontiguousarray(time_ps), mask=missing)


def event_table(events: Events) -> Any:
    columns: dict[str, Any] = {}
    for hit in range(3):
        columns |= {f"{axis}{hit + 1}_mm": events.positions_mm[:, hit, k].copy() for k, axis in enumerate("xyz")}
        columns |= {
            f"t{hit + 1}_ps": _clock(events.times_ps[:, hit]),
            f"e{hit + 1}_kev": events.energies_kev[:, hit].copy(),
        }
    return pa.table(columns | events.labels)


def vertex_table(vertices: Vertices, labels: dict[str, Any]) -> Any:
    columns = {f"{axis}_mm": vertices.position_mm[:, k].copy() for k, axis in enumerate("xyz")}
    columns["t_ps"] = _clock(vertices.time_ps)
    columns |= {"chi2": vertices.chi2, "status": vertices.status}
    columns |= {name: vertices.covariance_mm2[:, a, b].copy() for name, (a, b) in COVARIANCE_TERMS.items()}
    return pa.table(columns | labels)


def as_numpy(column: Any) -> np.ndarray:
    """For formats with no nulls: a missing integer becomes its type's least, and missing text empty."""
    if pa.types.is_string(column.type):
        column = column.fill_null("")
    elif column.null_count and pa.types.is_integer(column.type):
        column = column.fill_null(int(np.iinfo(str(column.type)).min))
    return column.to_numpy(zero_copy_only=False)


def vertices_from(table: Any, backend: str) -> Vertices:
    covariance = np.empty((len(table), 3, 3), np.float32)
    for name, (a, b) in COVARIANCE_TERMS.items():
        covariance[:, a, b] = covariance[:, b, a] = as_numpy(table[name])
    position = np.column_stack([as_numpy(table[f"{axis}_mm"]) for axis in "xyz"])
    time, chi2, status = (as_numpy(table[name]).copy() for name in ("t_ps", "chi2", "status"))
    return Vertices(position, time, covariance, chi2, status, backend)
