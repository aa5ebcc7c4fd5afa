"""Vertices and images from three-photon PET events. Units are mm, ps and keV.

The names in `__all__` here, and in `trio_gpu.simulation`, `.imaging`, `.study` and `.plots`, are
the public interface. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .simulation import simulate
from .values.errors import BackendError, InputError, InputWarning, MissingExtraError, ServiceError
from .values.events import Events
from .values.scanner import Scanner
from .values.selection import Selection
from .values.vertices import Status, Vertices
from .version import __version__
from .workflows.batch import reconstruct

if TYPE_CHECKING:
    from .workflows.calibrations import calibrate_files
    from .workflows.campaign import run_campaign
    from .workflows.checks import check_files
    from .workflows.client import Client
    from .workflows.event_files import EventReader, read_events, write_events
    from .workflows.images import image_files, make_image
    from .workflows.ratios import ratio_files
    from .workflows.scans import simulate_scan
    from .workflows.vertex_files import reconstruct_files

# These need Arrow, which is slow to import, so they load on first use.
_LATE = {
    "calibrate_files": "workflows.calibrations",
    "check_files": "workflows.checks",
    "Client": "workflows.client",
    "EventReader": "workflows.event_files",
    "image_files": "workflows.images",
    "make_image": "workflows.images",
    "read_events": "workflows.event_files",
    "reconstruct_files": "workflows.vertex_files",
    "run_campaign": "workflows.campaign",
    "simulate_scan": "workflows.scans",
    "ratio_files": "workflows.ratios",
    "write_events": "workflows.event_files",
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
    "Selection",
    "ServiceError",
    "Status",
    "Vertices",
    "__version__",
    "calibrate_files",
    "check_files",
    "image_files",
    "make_image",
    "ratio_files",
    "read_events",
    "reconstruct",
    "reconstruct_files",
    "run_campaign",
    "simulate",
    "simulate_scan",
    "write_events",
]


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LATE[name]}", __name__), name)
