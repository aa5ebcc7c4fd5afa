"""From a request's body and query to a reader, maps and options."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fastapi import Request

from trio_gpu import Scanner
from trio_gpu.interface import (
    LEAST_EVENT_BYTES,
    Limits,
    Reader,
    ReadOptions,
    container_of,
    event_table,
    read_volume,
    table_bytes,
)
from trio_gpu.values.volume import Volume

from . import json_body, media
from .intake import gunzipped, unpack, without_encoding
from .models import EventsQuery
from .parts import MAP_PARTS, split_parts
from .refusals import Refusal
from .scanners import requested_scanner, uploaded_scanner
from .settings import Settings

_LEAST_SINGLE_BYTES = 12
_IN_JSON_BODY = {"scanner", "method", "iterations", "min_probability", "select"}


@dataclass(frozen=True)
class Upload:
    reader: Reader
    options: dict[str, Any]  # the query's, under those of a JSON body
    maps: dict[str, Volume]


def limits_of(request: Request, settings: Settings) -> Limits:
    return Limits(settings.body_limit, settings.body_limit // LEAST_EVENT_BYTES, request.state.ticket.cover)


def batch_limits(request: Request, settings: Settings) -> Limits:
    """An acquisition holds only a block of a batch at a time, so a row counts as no more than a single's bytes."""
    most, ticket = settings.body_limit, request.state.ticket
    return Limits(
        most,
        most // _LEAST_SINGLE_BYTES,
        lambda size: ticket.cover(min(size * _LEAST_SINGLE_BYTES // LEAST_EVENT_BYTES, most)),
    )


def batch_of(request: Request, sent: bytes, is_part: bool, settings: Settings) -> bytes:
    """A part of a file can begin with any bytes, so it is taken as it was sent."""
    if is_part or not sent:
        return without_encoding(request, sent) if sent else sent
    body = unpack(request, sent)
    label = media.content_type(request) if "content-type" in request.headers else media.ANY_FILE
    media.check_label(label, body)
    if label != media.JSON:
        return body
    events, batch = json_body.parse(body, settings.max_json_depth)
    if given := batch.model_dump(exclude_none=True, include=_IN_JSON_BODY):
        raise Refusal(422, f"{min(given)} is set when the acquisition is opened, and not by a batch", min(given))
    return bytes(table_bytes([event_table(events)], {"format_version": 1, "scanner": {}}, as_text=False))


def read_map(content: bytes, name: str, settings: Settings) -> Volume:
    return read_volume(content, "a map", name, Limits(min(settings.body_limit, 16 * settings.max_voxels)))


def unpacked_parts(request: Request, body: bytes, names: Sequence[str]) -> dict[str, bytes]:
    parts, size = split_parts(request, body, names), 0
    for name, part in parts.items():
        parts[name] = gunzipped(part, request.state.ticket, beside=size)
        size += len(parts[name])
    return parts


def requested_selection(given: Any) -> Any:
    try:
        return json.loads(given) if isinstance(given, str) and given.lstrip().startswith("{") else given
    except (ValueError, RecursionError) as error:
        raise Refusal(422, "select must be standard, none, or a JSON object of limits", "select") from error


def read_options(query: EventsQuery) -> ReadOptions:
    names = {"decimal", "encoding", "text_ids", "tree", "window_ps", "smear", "seed", "isotope", "accept"}
    options = query.model_dump(include=names)
    columns = {ours: theirs for ours, _, theirs in (each.partition("=") for each in query.column)}
    try:
        low, high = map(float, query.energy_window_kev.split(",")) if query.energy_window_kev else (None, None)
    except ValueError:
        raise Refusal(422, "energy_window_kev must be LOW,HIGH", "energy_window_kev") from None
    window = None if low is None or high is None else (low, high)
    return ReadOptions(units=query.units or (), columns=columns, energy_window_kev=window, **options)


def decode(
    request: Request, sent: bytes, query: EventsQuery, settings: Settings, default: Scanner, names: Sequence[str]
) -> Upload:
    """`names` are the parts that a multipart body may have."""
    ticket, options, maps, scanner = request.state.ticket, query.model_dump(), {}, None
    body, label = unpack(request, sent), media.content_type(request, media.WITH_PARTS)
    limits = limits_of(request, settings)
    if label == media.PARTS:
        parts = unpacked_parts(request, body, names)
        scanner = uploaded_scanner(parts, limits)
        body = parts.pop("events")
        label = media.JSON if container_of(body) == "json" else media.ANY_FILE
        maps = {name: read_map(part, name, settings) for name, part in parts.items() if name in MAP_PARTS}
        ticket.cover(len(body) + sum(each.data.nbytes for each in maps.values()))
    media.check_label(label, body)

    content: Any = body
    if label == media.JSON:
        content, batch = json_body.parse(body, settings.max_json_depth)
        limits.check(rows=len(content))
        options |= batch.model_dump(exclude_none=True, include=_IN_JSON_BODY)
    options["select"] = requested_selection(options["select"])
    if scanner and options["scanner"]:
        raise Refusal(422, "give the scanner as a part or as an option, not both", "scanner")
    scanner = scanner or requested_scanner(options["scanner"], limits)
    reader = Reader.of_body(content, scanner, default, read_options(query), limits)
    return Upload(reader, options, maps)
