"""What surrounds every request: its id, its origin, the token, its share of the budget, the log line and metrics."""

import asyncio
import base64
import json
import logging
import re
import secrets
import time
import traceback
from contextlib import suppress

from fastapi import Response
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from trio_gpu import __version__

from .intake import Ticket
from .origins import foreign
from .page import page_response
from .refusals import Refusal
from .runtime import Runtime

log = logging.getLogger("trio_service")
HEALTH_PATHS = ("/healthz", "/readyz")
_DOCS_PATHS = ("/docs", "/openapi.json", "/static-offline-docs/")
_PIECE = 1 << 20


class _Stalled(Exception):
    """The client stopped reading its answer."""


class Gate:
    def __init__(self, app: ASGIApp, runtime: Runtime) -> None:
        self._app, self._runtime = app, runtime

    def _denial(self, scope: Scope, headers: Headers) -> Response | None:
        token, path = self._runtime.settings.token, scope["path"]
        if refusal := foreign(headers, self._runtime.settings, self._runtime.listens_on_loopback):
            return refusal.response(scope["state"]["request_id"])
        if token is None or path in HEALTH_PATHS:
            return None
        # A browser cannot send a bearer token for a page, so the API's page takes it as a password.
        schemes = 'Basic realm="trio-gpu", Bearer' if path.startswith(_DOCS_PATHS) else "Bearer"
        scheme, _, value = headers.get("authorization", "").partition(" ")
        given = value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
        if scheme.lower() == "basic" and schemes != "Bearer":
            with suppress(ValueError):
                given = base64.b64decode(value).partition(b":")[2]
        if secrets.compare_digest(given, token.get_secret_value().encode()):
            return None
        if path == "/" and "text/html" in headers.get("accept", ""):
            return page_response(401, {"WWW-Authenticate": schemes})  # it holds no data, and asks for the token
        refusal = Refusal(401, "this service needs its token, as Authorization: Bearer", "Authorization")
        refusal.headers["WWW-Authenticate"] = schemes
        return refusal.response(scope["state"]["request_id"])

    async def _send_paced(self, send: Send, message: Message) -> None:
        """In pieces, so that a client that stops reading cannot hold an answer in memory for ever."""
        body, settings = message.get("body", b""), self._runtime.settings
        try:
            async with asyncio.timeout(settings.transfer_seconds):
                for start in range(0, len(body) or 1, _PIECE):
                    more = start + _PIECE < len(body) or message.get("more_body", False)
                    async with asyncio.timeout(settings.stall_seconds):
                        await send({**message, "body": bytes(body[start : start + _PIECE]), "more_body": more})
        except TimeoutError:
            raise _Stalled from None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began, headers, runtime = time.perf_counter(), Headers(scope=scope), self._runtime
        given = headers.get("x-request-id", "")
        request_id = given if re.fullmatch(r"[A-Za-z0-9._-]{1,64}", given) else secrets.token_hex(8)
        ticket, status = Ticket(runtime.budget, runtime.settings), 0
        state = scope["state"] = {"request_id": request_id, "ticket": ticket, "events": 0}

        async def answer(message: Message) -> None:
            nonlocal status
            if message["type"] != "http.response.start":
                return await self._send_paced(send, message)
            status = message["status"]
            ours = {b"x-request-id": request_id, b"x-trio-version": __version__, b"x-content-type-options": "nosniff"}
            theirs = [pair for pair in message["headers"] if pair[0] not in ours]
            await send({**message, "headers": theirs + [(name, value.encode()) for name, value in ours.items()]})

        try:
            await (self._denial(scope, headers) or self._app)(scope, receive, answer)
        except _Stalled:
            status = 408
        except Exception as error:
            # The message could quote event data, so the log gets only the type and the place.
            where = "".join(traceback.format_tb(error.__traceback__))
            log.error(json.dumps({"request_id": request_id, "error": type(error).__name__, "traceback": where}))
            if not status:
                await Refusal(500, "an internal error; the log has this request id").response(request_id)(
                    scope, receive, answer
                )
        finally:
            ticket.release()
            route, seconds = getattr(scope.get("route"), "path", "other"), time.perf_counter() - began
            runtime.requests.labels(route, status).inc()
            runtime.seconds.labels(route).observe(seconds)
            line = {"request_id": request_id, "route": route, "status": status, "events": state["events"]}
            is_polled = route in (*HEALTH_PATHS, "/metrics") or (scope["method"] == "GET" and "acquisitions" in route)
            quiet = status in (200, 202) and is_polled
            log.log(logging.DEBUG if quiet else logging.INFO, json.dumps(line | {"ms": round(1e3 * seconds, 1)}))
