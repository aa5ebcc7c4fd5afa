"""Close connections that fall silent outside a request, which the application never hears of."""

import asyncio
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol


def watched_protocol(stall_seconds: float) -> type[asyncio.Protocol]:
    """uvicorn's protocol waits for ever for the rest of a header, or of a body that was refused."""

    class Watched(HttpToolsProtocol):
        _active = False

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
            answering = self.cycle is not None and not self.cycle.response_complete
            if answering or self._active:
                self._active = answering
                self._watch = self.loop.call_later(stall_seconds, self._look)
            else:
                self.transport.close()

    return Watched
