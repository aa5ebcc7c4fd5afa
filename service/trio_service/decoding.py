"""From a request's body and query to events, a scanner and options."""

from dataclasses import dataclass
from typing import Any

from fastapi import Request
from pydantic import ValidationError

from trio_gpu import Scanner
from trio_gpu.interface import LEAST_EVENT_BYTES, Limits, Reading, ReadOptions
from trio_gpu.values.scanner import from_values, preset

from . import json_body, media
from .intake import unpack
from .models import EventsQuery, ScannerValues
from .refusals import Refusal, invalid
from .settings import Settings


@dataclass(frozen=True)
class Upload:
    reading: Reading
    options: dict[str, Any]  # the query's, under those of a JSON body


def requested_scanner(given: Any) -> Scanner | None:
    """A preset or values. Never a path: a request must not make the server open files."""
    if isinstance(given, str) and given.lstrip().startswith("{"):
        try:
            given = ScannerValues.model_validate_json(given).model_dump(exclude_none=True)
        except ValidationError as error:
            raise Refusal(422, f"scanner: {invalid(error.errors())}", "scanner") from error
    return None if given is None else preset(given) if isinstance(given, str) else from_values(given)


def decode(request: Request, sent: bytes, query: EventsQuery, settings: Settings, default: Scanner) -> Upload:
    body, label, options = unpack(request, sent), media.content_type(request), query.model_dump()
    media.check_label(label, body)
    ticket = request.state.ticket
    limits = Limits(settings.body_limit, settings.body_limit // LEAST_EVENT_BYTES, ticket.cover)
    if label != media.JSON:
        how = ReadOptions(units=query.units or (), decimal=query.decimal, smear=query.smear)
        return Upload(Reading.of_body(body, requested_scanner(query.scanner), default, how, limits), options)

    events, batch = json_body.parse(body, settings.max_json_depth)
    limits.check(rows=len(events))
    options |= batch.model_dump(exclude_none=True, include={"scanner", "method", "iterations", "min_probability"})
    scanner = requested_scanner(options["scanner"])
    return Upload(Reading.of_body(events, scanner, default, ReadOptions(), limits), options)
