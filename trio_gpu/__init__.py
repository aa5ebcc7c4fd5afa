"""Vertices and images from three-photon PET events. Units are mm, ps and keV.

The names in `__all__` here, and in `trio_gpu.simulation`, `.imaging`, `.study` and `.plots`, are
the public interface. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import BackendError, InputError, InputWarning, MissingExtraError, ServiceError
from .events import Events
from .fit import reconstruct
from .scanner import Scanner
from .simulation import simulate
from .version import __version__
from .vertices import Status, Vertices

if TYPE_CHECKING:
    from .campaign import run_campaign
    from .client import Client
    from .formats.reader import EventReader, read_events
    from .imaging import image_files, make_image
    from .pipeline import reconstruct_files, write_events

# These need Arrow, which is slow to import, so they load on first use.
_LATE = {
    "Client": "client",
    "EventReader": "formats.reader",
    "image_files": "imaging",
    "make_image": "imaging",
    "read_events": "formats.reader",
    "reconstruct_files": "pipeline",
    "run_campaign": "campaign",
    "write_events": "pipeline",
}

__all__ = [
    "BackendError",
    "Client",
    "EventReader",
    "Events",
    "InputError",
    "InputWarning",
    "MissingExtraError",
    "Scanner",
    "ServiceError",
    "Status",
    "Vertices",
    "__version__",
    "image_files",
    "make_image",
    "read_events",
    "reconstruct",
    "reconstruct_files",
    "run_campaign",
    "simulate",
    "write_events",
]


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LATE[name]}", __name__), name)
