"""Requests to trio-serve, which are retried with back-off while it is busy or away."""

import http.client
import random
import time
from typing import Any
from urllib.parse import urlencode

import pyarrow as pa
import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection

from ..values.errors import InputError, ServiceError
from ..values.progress import checkpoint

ARROW = "application/vnd.apache.arrow.stream"
_TRANSIENT = (408, 429, 502, 503, 504, 507)
_FAILURES = (OSError, http.client.HTTPException, urllib3.exceptions.HTTPError)


def reason_of(response: Any) -> str:
    try:
        return f"{response.status}: {response.json()['error']['message']}"
    except (ValueError, KeyError, TypeError):
        return f"HTTP {response.status}"


class Body(list[Any]):
    """A request's bytes, in memoryviews that are never joined. It is also a file that Arrow can write to."""

    closed = False

    def write(self, data: Any) -> None:
        self.append(memoryview(data).cast("B"))

    @property
    def size(self) -> int:
        return sum(map(len, self))


def arrow_body(table: Any) -> Body:
    """It shares the table's memory."""
    with pa.ipc.new_stream(pa.PythonFile(body := Body(), "w"), table.schema) as stream:
        stream.write_table(table)
    return body


class Attempt:
    """One try at a request, on a connection of its own. Its answer can be read after the next request has gone."""

    def __init__(self, method: str, url: str, body: Body, headers: dict[str, str], timeout_seconds: float) -> None:
        parts = urllib3.util.parse_url(url)
        kind = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        self._connection = kind((parts.host or "").strip("[]"), parts.port, timeout=timeout_seconds)
        try:
            self._connection.request(method, parts.request_uri, body, headers)
        except _FAILURES:
            self.close()

    def success(self) -> Any:
        """The response, or None if anything went wrong."""
        try:
            response = self._connection.getresponse()
            return response if response.status == 200 else None
        except _FAILURES:
            return None
        finally:
            self.close()

    def close(self) -> None:
        self._connection.close()


class Connection:
    def __init__(self, url: str, token: str | None, retry_seconds: float, timeout_seconds: float) -> None:
        if not url.startswith(("http://", "https://")):
            raise InputError(f"the service's URL must start with http:// or https://, not {url!r}", "url")
        self.url, self._retry_seconds = url.rstrip("/"), retry_seconds
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._timeout = urllib3.Timeout(connect=min(timeout_seconds, 30), read=timeout_seconds)
        self._pool, self._timeout_seconds = urllib3.PoolManager(retries=False, maxsize=2), timeout_seconds

    def _named(self, headers: dict[str, str], body: Any) -> dict[str, str]:
        length = {"Content-Length": str(body.size)} if isinstance(body, Body) else {}
        return self._headers | length | {name.replace("_", "-"): value for name, value in headers.items()}

    def attempt(self, method: str, path: str, body: Body, **headers: str) -> Attempt:
        return Attempt(method, self.url + path, body, self._named(headers, body), self._timeout_seconds)

    def request(
        self, method: str, path: str, query: dict[str, Any], body: Any = None, waits: bool = False, **headers: str
    ) -> Any:
        """Options that are None are left out. If it `waits`, the answer may take any time."""
        given = urlencode({name: value for name, value in query.items() if value is not None}, doseq=True)
        named = self._named(headers, body)
        timeout = urllib3.Timeout(connect=5, read=None) if waits else self._timeout
        deadline, pause = None, 0.1
        while True:
            wait = pause * random.uniform(1, 1.5)
            try:
                response = self._pool.request(method, f"{self.url}{path}?{given}", body, headers=named, timeout=timeout)
                if response.status not in _TRANSIENT:
                    return response
                cause, asked = reason_of(response), response.headers.get("Retry-After", "")
                wait += int(asked) if asked.isdigit() else 0
            except urllib3.exceptions.HTTPError as error:
                cause = str(error.__cause__ or error)
            deadline = deadline or time.monotonic() + self._retry_seconds
            if time.monotonic() + wait > deadline:
                raise ServiceError(f"gave up on {self.url} after {self._retry_seconds:g} s: {cause}")
            time.sleep(wait)
            checkpoint()
            pause = min(2 * pause, 3)

    def answer(self, response: Any, what: str) -> dict[str, Any]:
        """Its JSON, if it is a success."""
        if response.status >= 300:
            raise ServiceError(f"{self.url} refused {what}: {reason_of(response)}")
        try:
            return dict(response.json())
        except (ValueError, TypeError) as error:
            raise ServiceError(f"{self.url} did not answer as trio-serve does") from error
