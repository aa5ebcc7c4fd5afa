"""A multipart body: the events, and the scanner and the maps that go with them."""

from collections.abc import Sequence
from typing import Any

from fastapi import Request
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from .refusals import Refusal

SCANNER_PARTS = ("scanner", "crystals", "mask")
EVENT_PARTS = ("events", *SCANNER_PARTS)
MAP_PARTS = ("mu_map", "ct", "regions")
IMAGE_PARTS = (*EVENT_PARTS, *MAP_PARTS)


def split_parts(request: Request, body: bytes, names: Sequence[str]) -> dict[str, bytes]:
    """The first of the names is needed."""
    boundary = parse_options_header(request.headers["content-type"])[1].get(b"boundary")
    if not boundary:
        raise Refusal(400, "a multipart body needs its boundary", "Content-Type")
    parts: dict[str, list[bytes]] = {}
    header, ended = bytearray(), []

    def end_headers() -> None:
        named = (
            parse_options_header(line.partition(b":")[2].strip())[1].get(b"name") for line in bytes(header).split(b"\n")
        )
        name = next(filter(None, named), b"").decode(errors="replace")
        if name not in names or name in parts:
            raise Refusal(422, f"the parts are {', '.join(names)}, each at most once, not {name[:40]!r}", "body")
        parts[name] = []
        header.clear()

    def add_to_header(data: bytes, start: int, end: int) -> None:
        header.extend(data[start:end])
        if len(header) > 8192:
            raise Refusal(400, "a part's headers are too long", "body")

    callbacks: Any = {
        "on_header_field": lambda data, start, end: add_to_header(data[start:end] + b":", 0, end - start + 1),
        "on_header_value": add_to_header,
        "on_header_end": lambda: header.extend(b"\n"),
        "on_headers_finished": end_headers,
        "on_part_data": lambda data, start, end: parts[next(reversed(parts))].append(data[start:end]),
        "on_end": lambda: ended.append(True),
    }
    try:
        MultipartParser(boundary, callbacks).write(body)
    except (FormParserError, ValueError) as error:
        raise Refusal(400, f"the multipart body is malformed ({error})", "body") from error
    if not ended:
        raise Refusal(400, "the multipart body is cut short", "body")
    if names[0] not in parts:
        raise Refusal(422, f"a multipart body needs the part {names[0]}", names[0])
    return {name: b"".join(pieces) for name, pieces in parts.items()}
