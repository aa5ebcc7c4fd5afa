"""Stopping by a deadline, whatever the clients and the work are doing."""

import asyncio
import os
import socket
import threading

import uvicorn

from .gate import log
from .runtime import Runtime

_LAST_WORDS_SECONDS = 1.5  # for cancelled work to answer 503
_LAST_RESORT_SECONDS = 5.0


class TimedServer(uvicorn.Server):
    """Accepted requests may finish. At the deadline their work is cancelled, and then their connections are cut."""

    def __init__(self, config: uvicorn.Config, runtime: Runtime) -> None:
        super().__init__(config)
        self._runtime = runtime

    def exit_code(self) -> int:
        return int(self._runtime.health().status == "failed")

    def _cut_connections(self) -> None:
        log.warning(
            "the deadline for stopping has passed, so %d connections are cut", len(self.server_state.connections)
        )
        for connection in list(self.server_state.connections):
            connection.transport.abort()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        loop, seconds = asyncio.get_running_loop(), self._runtime.settings.shutdown_seconds
        loop.call_later(seconds, self._runtime.cancel_all)
        loop.call_later(seconds + _LAST_WORDS_SECONDS, self._cut_connections)
        last_resort = threading.Timer(seconds + _LAST_RESORT_SECONDS, os._exit, [self.exit_code()])  # a hung GPU call
        last_resort.daemon = True
        last_resort.start()
        await super().shutdown(sockets)
        self._runtime.cancel_all()
