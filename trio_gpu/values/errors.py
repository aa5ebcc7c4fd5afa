"""The errors and warnings that the library raises on purpose."""

import importlib
from typing import Any


class InputError(ValueError):
    """Arrays, a file or an option cannot be used. The message names the cause."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class TooLargeError(InputError):
    """An input unpacks to more than its limit."""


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


def need(module: str, extra: str) -> Any:
    """Import an optional module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.split('.')[0]}, from the '{extra}' extra: "
            f"run pip install '.[{extra}]' in the trio-gpu checkout ({error})"
        ) from error
