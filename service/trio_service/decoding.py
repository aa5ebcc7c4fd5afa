"""From a request's body and query to a reading, maps and options."""

import json
from dataclasses import dataclass
from typing import Any

from fastapi import Request
from pydantic import ValidationError

from trio_gpu import Scanner
from trio_gpu.interface import LEAST_EVENT_BYTES, Limits, Reading, ReadOptions, container_of, read_volume
from trio_gpu.values.presets import preset
from trio_gpu.values.scanner_values import from_values
from trio_gpu.values.volume import Volume

from . import json_body, media
from .intake import gunzipped, unpack
from .models import EventsQuery, ScannerValues
from .parts import split_parts
from .refusals import Refusal, invalid
from .settings import Settings

_IN_JSON_BODY = {"scanner", "method", "iterations", "min_probability", "select"}


@dataclass(frozen=True)
class Upload:
    reading: Reading
    options: dict[str, Any]  # the query's, under those of a JSON body
    maps: dict[str, Volume]


def requested_scanner(given: Any) -> Scanner | None:
    """A preset or values. Never a path: a request must not make the server open files."""
    if isinstance(given, str) and given.lstrip().startswith("{"):
        try:
            given = ScannerValues.model_validate_json(given).model_dump(exclude_none=True)
        except ValidationError as error:
            raise Refusal(422, f"scanner: {invalid(error.errors())}", "scanner") from error
    return None if given is None else preset(given) if isinstance(given, str) else from_values(given)


def _requested_selection(given: Any) -> Any:
    try:
        return json.loads(given) if isinstance(given, str) and given.lstrip().startswith("{") else given
    except (ValueError, RecursionError) as error:
        raise Refusal(422, "select must be standard, none, or a JSON object of limits", "select") from error


def _read_options(query: EventsQuery) -> ReadOptions:
    options = query.model_dump(include={"decimal", "encoding", "text_ids", "tree", "window_ps", "smear", "seed"})
    columns = {ours: theirs for ours, _, theirs in (each.partition("=") for each in query.column)}
    try:
        low, high = map(float, query.energy_window_kev.split(",")) if query.energy_window_kev else (None, None)
    except ValueError:
        raise Refusal(422, "energy_window_kev must be LOW,HIGH", "energy_window_kev") from None
    window = None if low is None or high is None else (low, high)
    return ReadOptions(units=query.units or (), columns=columns, energy_window_kev=window, **options)


def decode(request: Request, sent: bytes, query: EventsQuery, settings: Settings, default: Scanner) -> Upload:
    ticket, options, maps = request.state.ticket, query.model_dump(), {}
    body, label = unpack(request, sent), media.content_type(request, media.WITH_MAPS)
    limits = Limits(settings.body_limit, settings.body_limit // LEAST_EVENT_BYTES, ticket.cover)
    if label == media.PARTS:
        parts, size = split_parts(request, body), 0
        for name, part in parts.items():
            parts[name] = gunzipped(part, ticket, beside=size)
            size += len(parts[name])
        body = parts.pop("events")
        label = media.JSON if container_of(body) == "json" else media.ANY_FILE
        most = Limits(min(settings.body_limit, 16 * settings.max_voxels))
        maps = {name: read_volume(part, "a map", name, most) for name, part in parts.items()}
        ticket.cover(len(body) + sum(each.data.nbytes for each in maps.values()))
    media.check_label(label, body)

    content: Any = body
    if label == media.JSON:
        content, batch = json_body.parse(body, settings.max_json_depth)
        limits.check(rows=len(content))
        options |= batch.model_dump(exclude_none=True, include=_IN_JSON_BODY)
    options["select"] = _requested_selection(options["select"])
    reading = Reading.of_body(content, requested_scanner(options["scanner"]), default, _read_options(query), limits)
    return Upload(reading, options, maps)
