"""Vertices and images from three-photon PET events. Units are mm, ps and keV.

The names in `__all__` here, and in `trio_gpu.simulation`, `.imaging`, `.study` and `.plots`, are
the public interface. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .fit.solver import reconstruct
from .simulation import simulate
from .values.errors import BackendError, InputError, InputWarning, MissingExtraError, ServiceError
from .values.events import Events
from .values.scanner import Scanner
from .values.vertices import Status, Vertices
from .version import __version__

if TYPE_CHECKING:
    from .imaging import make_image
    from .workflows.campaign import run_campaign
    from .workflows.client import Client
    from .workflows.images import image_files
    from .workflows.reading import EventReader, read_events
    from .workflows.reconstruction import reconstruct_files, write_events

# These need Arrow, which is slow to import, so they load on first use.
_LATE = {
    "Client": "workflows.client",
    "EventReader": "workflows.reading",
    "image_files": "workflows.images",
    "make_image": "imaging",
    "read_events": "workflows.reading",
    "reconstruct_files": "workflows.reconstruction",
    "run_campaign": "workflows.campaign",
    "write_events": "workflows.reconstruction",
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
