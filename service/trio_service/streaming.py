"""An answer that comes line by line, as JSON, while its work goes on."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from fastapi import Request, Response
from starlette.types import Receive, Scope, Send

from . import media
from .refusals import KNOWN, as_refusal

Report = Callable[[bytes], None]


class _Lines(Response):
    """Only the newest report waits to be sent, so a slow reader costs no memory."""

    def __init__(self, request: Request, start: Callable[[Report], Awaitable[bytes]]) -> None:
        super().__init__(media_type=media.LINES)
        self.raw_headers = [(name, value) for name, value in self.raw_headers if name != b"content-length"]
        self._request_id, self._newest, self.news = request.state.request_id, b"", asyncio.Event()
        loop = asyncio.get_running_loop()
        self.work = asyncio.ensure_future(start(lambda line: loop.call_soon_threadsafe(self._hear, line) and None))  # type: ignore[arg-type]
        self.work.add_done_callback(lambda _: self.news.set())

    def _hear(self, line: bytes) -> None:
        self._newest = line
        self.news.set()

    def _last_line(self) -> bytes:
        try:
            return self.work.result()
        except KNOWN as error:
            return bytes(as_refusal(error).response(self._request_id).body)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            while not self.work.done():
                await self.news.wait()
                self.news.clear()
                line, self._newest = self._newest, b""
                if line:
                    await send({"type": "http.response.body", "body": line + b"\n", "more_body": True})
            await send({"type": "http.response.body", "body": self._last_line() + b"\n"})
        finally:
            self.work.cancel()
            with suppress(asyncio.CancelledError, *KNOWN):
                await self.work


async def lines_response(request: Request, start: Callable[[Report], Awaitable[bytes]]) -> Response:
    """`start` gives the last line, and reports earlier ones from any thread. An error before any keeps its status."""
    response = _Lines(request, start)
    await response.news.wait()
    if response.work.done():
        response.work.result()
    return response
