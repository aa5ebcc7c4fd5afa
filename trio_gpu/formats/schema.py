"""Our own tables: their columns and their metadata."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..values.errors import InputError
from ..values.events import Events
from ..values.hits import Hits
from ..values.scanner import Scanner, stored_values
from ..values.scanner_values import from_values
from ..values.selection import Selection, as_selection
from ..values.stored_findings import as_stored, findings_in
from ..values.vertices import ARRAYS, NO_TIME, Vertices
from ..version import __version__
from .containers.limits import Limits
from .names import METADATA_KEY

FORMAT_VERSION = 3
_TYPES: dict[str, Any] = {"threshold_kev": float, "duration_s": float, "min_probability": float}
_TYPES |= {"warnings": list, "findings": list, "selection": dict, "pairs_file": dict, "isotope": str}
COVARIANCE_TERMS = {f"cov_{'xyz'[a]}{'xyz'[b]}_mm2": (a, b) for a in range(3) for b in range(a, 3)}


def metadata(content: str, scanner: Scanner, **more: Any) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "content": content,
        "version": __version__,
        "scanner": stored_values(scanner),
        **{name: value.item() if isinstance(value, np.generic) else value for name, value in more.items()},
    }


def checked_metadata(text: str | bytes | None, where: str) -> dict[str, Any]:
    if text is None:
        return {}
    try:
        found = json.loads(text)
        newer = found["format_version"] > FORMAT_VERSION
        dict(found["scanner"].items())
        sound = all(
            isinstance(found.get(key) or kind(), int | float if kind is float else kind) for key, kind in _TYPES.items()
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{where}: its trio_gpu metadata is damaged") from error
    if newer:
        raise InputError(f"{where}: it has format version {found['format_version']}; upgrade trio-gpu to read it")
    if not sound:
        raise InputError(f"{where}: its trio_gpu metadata is damaged")
    return found


def scanner_of(values: dict[str, Any], limits: Limits) -> Scanner:
    """From stored values, whose crystal table may unpack to far more than its size."""
    crystals = next((value for key, value in values.items() if key.strip().lower() == "crystals"), None)
    if isinstance(crystals, dict) and isinstance(count := crystals.get("count"), int):
        limits.check(rows=count)
    return from_values(values)


def with_metadata(table: Any, described: dict[str, Any]) -> Any:
    return table.replace_schema_metadata({METADATA_KEY: json.dumps(described)})


def selection_metadata(selection: Selection | None) -> dict[str, Any]:
    return {"select": "standard", "selection": selection.limits()} if selection else {"select": "none"}


def described_table(rows: object) -> Any:
    """Events or vertices, with what they know of their origin."""
    if isinstance(rows, Vertices):
        arrays = {name: array.get() for name in ARRAYS if hasattr(array := getattr(rows, name), "get")}
        table = vertex_table(replace(rows, **arrays), rows.labels)
        content, more = (
            "vertices",
            {"method": rows.method, "min_probability": rows.min_probability, **selection_metadata(rows.selection)},
        )
        more |= {"block_readout": True} if rows.block_readout else {}
        more |= {"isotope": rows.isotope} if rows.isotope else {}
    else:
        assert isinstance(rows, Events)
        content, table, more = "events", event_table(rows), {}
    more |= {"threshold_kev": rows.threshold_kev} | as_stored(rows.findings)
    return with_metadata(table, metadata(content, rows.scanner, **more)) if rows.scanner else table


def hit_table(hits: Hits, ids: np.ndarray | None = None) -> Any:
    """The crystals' ids take the place of the positions."""
    place = {"x_mm": hits.x_mm, "y_mm": hits.y_mm, "z_mm": hits.z_mm} if ids is None else {"crystal": ids}
    labels = {name: column for name, column in hits.labels.items() if name != "crystal"}
    return pa.table(place | {"t_ps": hits.time_ps, "e_kev": hits.energy_kev} | labels)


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
    about = checked_metadata((table.schema.metadata or {}).get(METADATA_KEY.encode()), "the table")
    scanner, selection = about and from_values(about["scanner"]), as_selection(about.get("selection") or "none")
    origin = scanner or None, about.get("method", "trio"), selection, about.get("min_probability")
    said: dict[str, Any] = {
        "findings": findings_in(about),
        "block_readout": bool(about.get("block_readout")),
        "isotope": about.get("isotope"),
    }
    return Vertices(position, time, covariance, chi2, status, backend, *origin, **said)
