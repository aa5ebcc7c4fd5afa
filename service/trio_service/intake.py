"""Taking in a body within the limits on its size, its pace and the bytes in flight."""

import asyncio
import io
import threading
import time
import zlib

from fastapi import Request

from trio_gpu.values.errors import BusyError
from trio_gpu.values.progress import checkpoint

from .buffers import SpareBuffers
from .connection import READ_INTO
from .refusals import Refusal
from .settings import Settings

_LEAST_CHARGE = 64 << 10  # so that small requests are bounded in number too
_PIECE = 1 << 20
_GZIP_MAGIC = b"\x1f\x8b"


class Budget:
    def __init__(self, most: int) -> None:
        self.most, self.used, self.lock = most, 0, threading.Lock()
        self.spares = SpareBuffers()


class Ticket:
    """One request's share of the budget, held until its answer has been sent."""

    def __init__(self, budget: Budget, settings: Settings) -> None:
        self._budget, self._limit, self._held = budget, settings.body_limit, 0
        self.spares = budget.spares
        self.received: io.BytesIO | None = None  # the body, once all of it has come

    def cover(self, size: int) -> None:
        """Hold at least `size` bytes, or refuse the request."""
        if size > self._limit:
            raise Refusal(413, f"the body is over the limit of {self._limit:,} bytes, once unpacked; split it", "body")
        with self._budget.lock:
            more = max(size, min(_LEAST_CHARGE, self._limit)) - self._held
            if more > 0 and self._budget.used + more > self._budget.most:
                raise BusyError("the service is busy; retry shortly")
            self._budget.used += max(more, 0)
            self._held += max(more, 0)

    def release(self) -> None:
        if self.received:
            self.spares.give_back(self.received)
        self.received = None
        with self._budget.lock:
            self._budget.used -= self._held
            self._held = 0


async def _next_piece(request: Request, settings: Settings, deadline: float) -> tuple[bytes, bool]:
    """Also whether more will come."""
    try:
        async with asyncio.timeout(min(settings.stall_seconds, deadline - time.monotonic())):
            message = await request.receive()
    except TimeoutError:
        raise Refusal(408, "the upload stalled or took too long", "body", {"Connection": "close"}) from None
    if message["type"] != "http.request":
        raise Refusal(400, "the connection closed before the body ended", "body")
    return message.get("body", b""), message.get("more_body", False)


async def receive_body(request: Request, settings: Settings) -> bytes:
    if request.headers.get("content-encoding", "identity").lower() not in ("identity", "gzip", "x-gzip", "deflate"):
        raise Refusal(415, "Content-Encoding must be gzip or deflate", "Content-Encoding")
    ticket, length = request.state.ticket, int(request.headers.get("content-length", 0))
    if "upgrade" in request.headers and (length or "transfer-encoding" in request.headers):
        # The parser takes what follows such a header for another protocol, and would deliver an empty body.
        advice = "send it as plain HTTP/1.1, as with curl --http1.1"
        raise Refusal(400, f"a body cannot come with an Upgrade header; {advice}", "Upgrade", {"Connection": "close"})
    ticket.cover(length)
    body = ticket.spares.take(length)
    deadline = time.monotonic() + settings.transfer_seconds
    piece, has_more = await _next_piece(request, settings, deadline)
    ticket.cover(body.write(piece))
    if has_more and length and (read_into := request.scope.get(READ_INTO)):
        read_into(body.getbuffer()[len(piece) : length])
        body.seek(length)
    while has_more:
        piece, has_more = await _next_piece(request, settings, deadline)
        if piece:
            body.write(piece)
            ticket.cover(body.tell())
    if body.tell() < length:
        raise Refusal(400, "the body is shorter than its Content-Length", "body", {"Connection": "close"})
    body.truncate()
    ticket.received = body
    return body.getvalue()


def _inflate(data: bytes, ticket: Ticket, beside: int = 0) -> bytes:
    pieces, size, inflater = [], beside, zlib.decompressobj(47)  # gzip or zlib, by its header
    try:
        for start in range(0, len(data), _PIECE >> 4):
            rest = data[start : start + (_PIECE >> 4)]
            while rest:
                checkpoint()
                if inflater.eof:  # gzip files can be joined
                    inflater = zlib.decompressobj(47)
                pieces.append(inflater.decompress(rest, _PIECE))
                ticket.cover(size := size + max(len(pieces[-1]), 64))
                rest = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
        pieces.append(inflater.flush())
    except zlib.error as error:
        raise Refusal(400, f"the body cannot be unpacked ({error})", "body") from error
    if not inflater.eof:
        raise Refusal(400, "the compressed body is cut short", "body")
    return b"".join(pieces)


def gunzipped(data: bytes, ticket: Ticket, beside: int = 0) -> bytes:
    """A .gz file that was sent as it is. `beside` is what else of the body has been unpacked."""
    if data.startswith(_GZIP_MAGIC):
        data = _inflate(data, ticket, beside)
    if data.startswith(_GZIP_MAGIC):
        raise Refusal(400, "the body is compressed too many times", "body")
    return data


def without_encoding(request: Request, body: bytes) -> bytes:
    is_plain = request.headers.get("content-encoding", "identity").lower() == "identity"
    return body if is_plain else _inflate(body, request.state.ticket)


def unpack(request: Request, body: bytes) -> bytes:
    """The plain body. This is work for a thread, not for the event loop."""
    return gunzipped(without_encoding(request, body), request.state.ticket)
