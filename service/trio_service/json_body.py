"""A JSON batch. Arrow parses the three big arrays, without the GIL and without an object per number,
and Pydantic checks what is left."""

import codecs
import itertools
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
from pydantic import ValidationError

from trio_gpu import Events
from trio_gpu.values.checks import event_arrays
from trio_gpu.values.encoding import decode, wide_encoding, with_nulls
from trio_gpu.values.vertices import NO_TIME

from .models import EventBatch
from .refusals import Refusal, invalid

_DEPTHS = {"positions_mm": 3, "times_ps": 2, "energies_kev": 2}
_MOST_OTHER_BYTES = 16_384
_DOCUMENT_BYTES = 1 << 18  # pyarrow 27 reads no JSON document of over a megabyte
_OPENING = re.compile(rb"\s*:\s*\[")


def _span(body: bytes, name: str) -> tuple[int, int] | None:
    """Where an array's text lies. An array of numbers ends before the next quotation mark or brace."""
    key = body.find(f'"{name}"'.encode())
    opening = _OPENING.match(body, key + len(name) + 2) if key >= 0 else None
    if opening is None:
        return None
    begin, stop = opening.end() - 1, len(body)
    for mark in (b'"', b"{", b"}"):
        stop = found if (found := body.find(mark, begin, stop)) >= 0 else stop
    if stop == len(body):
        raise Refusal(400, f"the JSON is cut short within {name}", name)
    return begin, max(body.rfind(b"]", begin, stop), begin) + 1


def _documents(body: bytes, span: tuple[int, int], depth: int) -> bytes:
    """The array, cut between events into several objects {"a": [...]}."""
    between_events = re.compile(rb"\]\s*" * (depth - 1) + rb",(?=\s*\[)")
    (begin, end), view, parts = span, memoryview(body), list[Any]()
    while cut := between_events.search(body, begin + _DOCUMENT_BYTES, end):
        parts += [view[begin : cut.end() - 1], b']}\n{"a":[']
        begin = cut.end()
    return b"".join([b'{"a":', *parts, view[begin:end], b"}"])


def _read(text: bytes, kind: Any, depth: int) -> Any:
    for _ in range(depth):
        kind = pa.list_(kind)
    table = pyarrow.json.read_json(
        pa.BufferReader(text),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1),
        pyarrow.json.ParseOptions(explicit_schema=pa.schema({"a": kind}), newlines_in_values=True),
    )
    return table["a"].combine_chunks().flatten()


def _array(body: bytes, span: tuple[int, int], name: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, and which of the integers among them were null."""
    depth = _DEPTHS[name]
    text, shape = with_nulls(_documents(body, span, depth)), "(N" + ", 3" * (depth - 1) + ")"
    kinds = [pa.int64(), pa.float64()] if name == "times_ps" and b"." not in text else [pa.float64()]
    for kind in kinds:
        try:
            values = _read(text, kind, depth)
            break
        except pa.ArrowException as error:
            if kind == kinds[-1]:
                raise Refusal(422, f"{name} must hold only numbers, nested as {shape}", name) from error
    for level in range(depth - 1):
        wrong = pc.not_equal(values.value_lengths().fill_null(0), 3)
        if pc.any(wrong).as_py():
            event = pc.index(wrong, True).as_py() // 3**level
            raise Refusal(422, f"{name} must have the shape {shape}, but event {event} does not", name)
        values = values.flatten()
    missing = values.is_null().to_numpy(zero_copy_only=False)
    numbers = values.fill_null(0 if kind == pa.int64() else np.nan).to_numpy()
    return numbers.reshape(-1, *[3] * (depth - 1)), missing.reshape(-1, 3).any(axis=1)


def parse(body: bytes, most_depth: int) -> tuple[Events, EventBatch]:
    """The events, and the batch's options."""
    body = decode(body).encode() if wide_encoding(body) else body.removeprefix(codecs.BOM_UTF8)
    spans = {name: span for name in _DEPTHS if (span := _span(body, name))}
    arrays = {name: _array(body, span, name) for name, span in spans.items()}
    edges = [0, *itertools.chain(*sorted(spans.values())), len(body)]
    rest = b"[]".join(body[begin:end] for begin, end in zip(edges[::2], edges[1::2], strict=True))
    dense = rest.translate(None, b" \t\r\n")
    marks = re.findall(rb"[\[\]{}]", dense[:_MOST_OTHER_BYTES])
    if max(itertools.accumulate(1 if mark in b"[{" else -1 for mark in marks), default=0) > most_depth:
        raise Refusal(422, f"the JSON is nested more than {most_depth} deep", "body")
    if len(dense) > _MOST_OTHER_BYTES:
        raise Refusal(422, f"the JSON must be an object of {', '.join(_DEPTHS)} and a few options", "body")
    try:
        options = EventBatch.model_validate_json(rest)
    except ValidationError as error:
        raise invalid(error.errors()) from error
    for name in _DEPTHS:
        if name not in arrays or getattr(options, name):
            raise Refusal(422, f"{name} must be given once, under its plain name", name)
    positions, times, energies = event_arrays(*(arrays[name][0] for name in _DEPTHS))
    if times.dtype.kind == "i" and (no_time := arrays["times_ps"][1]).any():
        times = np.where(no_time[:, None], NO_TIME, times)
    return Events(positions, times, energies), options
