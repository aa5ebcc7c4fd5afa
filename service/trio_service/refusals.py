"""Every error, in one JSON shape."""

import json
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from trio_gpu import BackendError, InputError, MissingExtraError, RefusedError
from trio_gpu.values.errors import BusyError, ConflictError, TooLargeError

from .advice import for_service

_CODES = {413: "too_large", 422: "invalid", 499: "abandoned"}  # Python's own names for these vary by version


class Refusal(Exception):
    """`finding` is the code of the one that refused a result."""

    def __init__(
        self,
        status: int,
        message: str,
        field: str | None = None,
        headers: Mapping[str, str] | None = None,
        finding: str | None = None,
    ) -> None:
        super().__init__(message)
        self.finding = finding
        self.status, self.field, self.headers = status, field, dict(headers or {})

    def response(self, request_id: str) -> Response:
        code = _CODES.get(self.status) or HTTPStatus(self.status).name.lower()
        problem = {"code": code, "message": str(self)[:2000], "field": self.field and self.field[:200]}
        problem |= {"finding": self.finding} if self.finding else {}
        headers = self.headers | ({"Retry-After": "1"} if self.status == 503 else {})
        body = json.dumps({"error": problem | {"request_id": request_id}})
        return Response(body, self.status, headers, "application/json")


def invalid(errors: Sequence[Any]) -> Refusal:
    """The most specific of Pydantic's errors."""
    error = max(errors, key=lambda each: len(each["loc"]))
    path = [str(part) for part in error["loc"] if part not in ("query", "ScannerValues", "str")]
    field = ".".join(path) or "body"
    return Refusal(400 if error["type"] == "json_invalid" else 422, f"{field}: {error['msg']}", field)


def as_refusal(error: Exception) -> Refusal:
    match error:
        case Refusal():
            return error
        case RequestValidationError():
            return invalid(error.errors())
        case HTTPException():
            return Refusal(error.status_code, error.detail, None, error.headers)
        case ConflictError():
            return Refusal(409, str(error), "number")
        case OSError():
            return Refusal(
                507, f"the service cannot use its disk ({error.strerror or 'an error'}), so nothing was changed"
            )
        case RefusedError():
            return Refusal(422, for_service(str(error)), error.field, finding=error.finding.code)
        case InputError():
            return Refusal(
                413 if isinstance(error, TooLargeError) else 422, for_service(str(error)), error.field or "body"
            )
        case MissingExtraError():
            return Refusal(501, f"{str(error).partition(': ')[0]}, which whoever runs this service must install")
    return Refusal(503, str(error) or "out of memory")


async def _answer(request: Request, error: Exception) -> Response:
    return as_refusal(error).response(request.state.request_id)


KNOWN = (
    Refusal,
    RequestValidationError,
    HTTPException,
    InputError,
    MissingExtraError,
    BackendError,
    BusyError,
    MemoryError,
    OSError,
)
HANDLERS: dict[Any, Any] = dict.fromkeys(KNOWN, _answer)
