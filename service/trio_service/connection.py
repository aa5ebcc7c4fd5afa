"""What uvicorn's connections lack: an end to silence outside a request, and a quick way in for a large body."""

import asyncio
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

READ_INTO = "trio.read_into"  # in a request's scope
_STAND_IN = memoryview(bytes(1 << 17))


class _BodyReader(asyncio.BufferedProtocol):
    """Reads the rest of a body from the socket into its place. uvicorn would copy each byte five times.

    The parser is given as many zeros, so that it knows where the request ends.
    """

    def __init__(self, http: Any, room: memoryview) -> None:
        self._http, self._room = http, room

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._room

    def buffer_updated(self, nbytes: int) -> None:
        http, self._room = self._http, self._room[nbytes:]
        for start in range(0, nbytes, len(_STAND_IN)):
            http.data_received(_STAND_IN[: nbytes - start])
        if not self._room:
            self._room.release()
            http.transport.set_protocol(http)

    def connection_lost(self, exc: Exception | None) -> None:
        self._room.release()
        self._http.connection_lost(exc)

    def resume_writing(self) -> None:
        self._http.resume_writing()


def watched_protocol(stall_seconds: float) -> type[asyncio.Protocol]:
    """uvicorn's protocol waits for ever for the rest of a header, or of a body that was refused."""

    class Watched(HttpToolsProtocol):
        _active, _unsent = False, 0

        def connection_made(self, transport: Any) -> None:
            super().connection_made(transport)
            self._watch = self.loop.call_later(stall_seconds, self._look)

        def data_received(self, data: bytes) -> None:
            self._active = True
            super().data_received(data)

        def on_message_begin(self) -> None:
            super().on_message_begin()
            self.scope[READ_INTO] = self._read_into  # type: ignore[literal-required]

        def _read_into(self, room: memoryview) -> None:
            """`room` is for all of the body that `receive` has not given. That then gives only empty pieces."""
            self.transport.set_protocol(_BodyReader(self, room))

        def on_body(self, body: bytes) -> None:
            super().on_body(body if self.transport.get_protocol() is self else b"")

        def connection_lost(self, exc: Exception | None) -> None:
            self._watch.cancel()
            super().connection_lost(exc)

        def _look(self) -> None:
            """Closing would wait for a peer that has stopped reading to take the rest of its answer, so this aborts."""
            answering = self.cycle is not None and not self.cycle.response_complete and not self.transport.is_closing()
            unsent, before = self.transport.get_write_buffer_size(), self._unsent
            if answering or self._active or unsent not in (0, before):
                self._active, self._unsent = answering, unsent
                self._watch = self.loop.call_later(stall_seconds, self._look)
            else:
                self.transport.abort()

    return Watched
