"""The parts of the OpenAPI description that FastAPI cannot see, as the routes read raw bodies."""

from collections.abc import Iterable, Sequence
from typing import Any

from . import media
from .models import EXAMPLE, ErrorAnswer, EventBatch
from .parts import SCANNER_PARTS

_FILE = {"schema": {"type": "string", "format": "binary"}}
_CSV_EXAMPLE = (
    "x1_mm,y1_mm,z1_mm,t1_ps,e1_kev,x2_mm,y2_mm,z2_mm,t2_ps,e2_kev,x3_mm,y3_mm,z3_mm,t3_ps,e3_kev\n"
    "420,0,0,1368,345,-210,363.731,0,1418,338,-210,-363.731,0,1418,338\n"
)
_REFUSALS = {
    400: "The body is malformed.",
    401: "The token is missing or wrong.",
    403: "The request comes from another site.",
    406: "Accept allows no type that is offered.",
    408: "The upload stalled.",
    413: "The body is too large: split it.",
    415: "The body's type is not supported, or not what it claims.",
    422: "A value is wrong; `field` names it.",
    503: "Busy: retry after `Retry-After` seconds.",
}


def _parts(names: Sequence[str]) -> dict[str, Any]:
    return {"schema": {"type": "object", "required": names[:1], "properties": dict.fromkeys(names, _FILE["schema"])}}


def scanner_body() -> dict[str, Any]:
    content = {"text/plain": {"schema": {"type": "string"}}, media.PARTS: _parts(SCANNER_PARTS)}
    return {"requestBody": {"required": True, "content": content}}


def optional_scanner_parts() -> dict[str, Any]:
    return {"requestBody": {"required": False, "content": {media.PARTS: _parts(SCANNER_PARTS)}}}


def event_body(parts: Sequence[str], example: dict[str, Any] = EXAMPLE) -> dict[str, Any]:
    content: dict[str, Any] = {
        media.JSON: {"schema": {"$ref": "#/components/schemas/EventBatch"}, "example": example},
        media.CSV: {"schema": {"type": "string"}, "example": _CSV_EXAMPLE},
        **dict.fromkeys((media.ARROW, media.NPZ, media.ANY_FILE), _FILE),
    }
    content[media.PARTS] = _parts(parts)
    return {"requestBody": {"required": True, "content": content}}


def batch_body() -> dict[str, Any]:
    content = event_body(())["requestBody"]["content"]
    del content[media.PARTS]
    content[media.JSON]["example"] = {name: EXAMPLE[name] for name in ("positions_mm", "times_ps", "energies_kev")}
    return {"requestBody": {"required": True, "content": content}}


def map_body() -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": {media.ANY_FILE: _FILE}}}


def acquisition_refusals() -> dict[int | str, dict[str, Any]]:
    texts = _REFUSALS | {
        404: "There is no such acquisition, or no such result.",
        409: "The batch is out of turn, the acquisition is closed, or there are too many.",
        507: "The disk is full, or the acquisitions are at their limit.",
    }
    return {status: {"model": ErrorAnswer, "description": text} for status, text in texts.items()}


def answers(kinds: Iterable[str]) -> dict[int | str, dict[str, Any]]:
    found: dict[int | str, dict[str, Any]] = {200: {"content": {kind: _FILE for kind in kinds if kind != media.JSON}}}
    return found | {status: {"model": ErrorAnswer, "description": text} for status, text in _REFUSALS.items()}


def complete(document: dict[str, Any], needs_token: bool) -> None:
    batch = EventBatch.model_json_schema(ref_template="#/components/schemas/{model}")
    document["components"]["schemas"] |= batch.pop("$defs") | {"EventBatch": batch}
    if needs_token:
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"token": []}]
