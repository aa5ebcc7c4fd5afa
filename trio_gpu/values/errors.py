"""The errors and warnings that the library raises on purpose."""

import importlib
import json
from typing import Any


class InputError(ValueError):
    """Arrays, a file or an option cannot be used. The message names the cause."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class TooLargeError(InputError):
    """An input unpacks to more than its limit."""


class ConflictError(InputError):
    """A batch does not follow those that an acquisition has."""


class BusyError(RuntimeError):
    """The memory that an input needs cannot be had just now."""


class Cancelled(BaseException):
    """Nobody waits for this work any more. Like Ctrl-C, it passes through handlers of errors."""


class BackendError(RuntimeError):
    """A backend that was asked for by name is absent or has failed."""


class ServiceError(RuntimeError):
    """The service refused a request, or could not be reached in time."""


class MissingExtraError(ImportError):
    """A feature needs an optional package."""


class InputWarning(UserWarning):
    """The input was used, but looks wrong."""


def install_advice(extra: str) -> str:
    """The command that adds an extra, by the way that this copy was installed."""
    from importlib import metadata  # slow to import

    try:
        origin = json.loads(metadata.distribution("trio-gpu").read_text("direct_url.json") or "{}")
    except (metadata.PackageNotFoundError, ValueError):
        origin = {}
    if "dir_info" in origin:
        return f"run pip install '.[{extra}]' in the trio-gpu checkout"
    return f"run pip install 'trio-gpu[{extra}]', which adds it to the installed trio-gpu"


def need(module: str, extra: str) -> Any:
    """Import an optional module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise MissingExtraError(
            f"this needs {package}, from the '{extra}' extra: {install_advice(extra)} ({error})"
        ) from error
