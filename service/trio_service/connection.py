"""Close connections that fall silent outside a request, which the application never hears of."""

import asyncio
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol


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
