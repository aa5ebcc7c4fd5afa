"""A large body gets the memory of a recent one, since fresh pages cost more than the transfer itself."""

import asyncio
import io
from collections import deque

_LEAST_BYTES, _KEPT_SECONDS = 16 << 20, 1


class SpareBuffers:
    """Only for the event loop's thread. A BytesIO is copied before it is written if anyone still holds its value."""

    def __init__(self) -> None:
        self._spare: deque[io.BytesIO] = deque(maxlen=2)
        self._forgetting: asyncio.TimerHandle | None = None

    def take(self, size: int) -> io.BytesIO:
        """Of at least that size. It may hold an earlier body, so truncate it after the last byte that was written."""
        if size < _LEAST_BYTES or not self._spare:
            return io.BytesIO(bytes(size))
        buffer = self._spare.pop()
        buffer.seek(size - 1)
        buffer.write(b"\0")
        buffer.seek(0)
        return buffer

    def give_back(self, buffer: io.BytesIO) -> None:
        if buffer.tell() >= _LEAST_BYTES:
            self._spare.append(buffer)
            if self._forgetting:
                self._forgetting.cancel()
            self._forgetting = asyncio.get_running_loop().call_later(_KEPT_SECONDS, self._spare.clear)
