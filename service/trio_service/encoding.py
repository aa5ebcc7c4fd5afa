"""From events and vertices to a response."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
from fastapi import Response

from trio_gpu import Finding, Scanner, Selection, __version__
from trio_gpu.interface import fit_probability, npz_bytes, table_bytes
from trio_gpu.values.account import CHI2_EDGES, Account
from trio_gpu.values.progress import checkpoint
from trio_gpu.values.scanner import shown_values
from trio_gpu.values.vertices import ARRAYS, NO_TIME, Vertices

from . import media
from .advice import advice_for_service, for_service
from .models import Chi2Histogram

_JSON_ROWS = 16_384  # orjson holds the GIL, so it gets a little at a time


def findings_of(account: Account) -> list[Finding]:
    """Return them with their advice in the service's terms."""
    return [
        replace(finding, text=for_service(finding.text), advice=advice_for_service(finding.advice))
        for finding in account.findings
    ]


def provenance(
    backend: str, scanner: Scanner, method: str, account: Account, selection: Selection | None
) -> dict[str, Any]:
    made = {"backend": backend, "scanner": shown_values(scanner), "version": __version__, "method": method}
    left_out = {for_service(reason): rows for reason, rows in account.left_out.items()}
    found = {"rows_read": account.rows_read, "left_out": left_out, "counts": dict(account.statuses)}
    findings = findings_of(account)
    said = {
        "warnings": [str(finding) for finding in findings if finding.is_warning],
        "notes": [str(finding) for finding in findings if not finding.is_warning],
        "findings": [finding.stored() for finding in findings],
    }
    median, sorting = account.median_chi2, None
    if account.singles:
        sorting = {name: getattr(account, name) for name in ("singles", "duration_s", "accidentals")}
        sorting["rejected"] = account.cut_flow
    quality = {"median_chi2": median and round(min(median, 20), 2), "selection": selection and selection.limits()}
    return made | found | said | quality | {"sorting": sorting}


def chi2_histogram(account: Account) -> Chi2Histogram:
    *counts, above = account.chi2_counts
    expected = -np.diff(list(map(fit_probability, CHI2_EDGES))) * sum(account.chi2_counts)
    return Chi2Histogram(edges=CHI2_EDGES.tolist(), counts=counts, expected=expected.tolist(), above=above)


def text_bytes(labels: list[dict[str, Any]], kind: str) -> int:
    """The most that labels of text take in an answer. NumPy pads each to the longest, and JSON has escapes."""
    texts = [each for part in labels for each in part.values() if getattr(each, "type", None) == pa.string()]
    if kind == media.NPZ:
        longest = max((pc.max(pc.utf8_length(each)).as_py() or 0 for each in texts), default=0)
        return 4 * longest * sum(map(len, texts))
    escapes = (pc.sum(pc.count_substring_regex(each, r'[\x00-\x1f"\\]')).as_py() or 0 for each in texts)
    return sum(each.nbytes for each in texts) + 5 * sum(escapes)


def headers(about: dict[str, Any]) -> dict[str, str]:
    """Ours are plain words; the rest is ASCII JSON, in which a user's text cannot end the header.

    They have room for only the first few warnings and notes, and for the findings' codes.
    """
    about = about | {key: [text[:700] for text in about[key][:8]] for key in ("warnings", "notes") if key in about}
    if "findings" in about:
        about["findings"] = sorted({finding["code"] for finding in about["findings"]} - {"routine"})
    names = {key: "X-Trio-" + key.replace("_", "-").title() for key in about}
    return {
        names[key]: value if isinstance(value, str) else json.dumps(value)
        for key, value in about.items()
        if value is not None
    }


def _json_pieces(arrays: dict[str, Any]) -> Iterator[bytes]:
    for number, (name, array) in enumerate(arrays.items()):
        yield b"," * (number > 0) + orjson.dumps(name) + b":["
        for start in range(0, len(array), _JSON_ROWS):
            checkpoint()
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


def arrays_response(kind: str, found: Vertices, about: dict[str, Any], described: dict[str, Any]) -> Response:
    """As JSON or NumPy's arrays."""
    arrays: dict[str, Any] = {name: getattr(found, name) for name in ARRAYS}
    if kind == media.NPZ:
        return npz_response(arrays | found.labels, about, described)
    if found.time_ps.dtype.kind == "i":
        arrays["time_ps"] = pa.array(found.time_ps, mask=found.time_ps == NO_TIME)
    return json_response(arrays, found.labels, about)


def table_response(kind: str, tables: Iterable[Any], about: dict[str, Any], described: dict[str, Any]) -> Response:
    return Response(table_bytes(tables, described, as_text=kind == media.CSV), headers=headers(about), media_type=kind)
