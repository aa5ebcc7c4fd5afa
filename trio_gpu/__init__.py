"""Vertices and images from three-photon PET events. Units are mm, ps and keV.

The names in `__all__` here, and in `trio_gpu.simulation`, `.imaging`, `.study` and `.plots`, are
the public interface. Everything else may change.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

from .version import __version__

if TYPE_CHECKING:
    from .simulation import simulate
    from .values.errors import BackendError, InputError, InputWarning, MissingExtraError, ServiceError
    from .values.events import Events
    from .values.findings import Finding, RefusedError
    from .values.scanner import Scanner
    from .values.selection import Selection
    from .values.vertices import Status, Vertices
    from .workflows.batch import reconstruct
    from .workflows.calibrations import calibrate_files
    from .workflows.campaign import run_campaign
    from .workflows.checks import check_files
    from .workflows.client import Client
    from .workflows.event_files import EventReader, read_events, write_events
    from .workflows.images import image_files, make_image
    from .workflows.ratios import ratio_files
    from .workflows.scans import simulate_scan
    from .workflows.vertex_files import reconstruct_files

# NumPy and Arrow are slow to import, so each name loads on first use.
_HOMES = {
    **dict.fromkeys(("BackendError", "InputError", "InputWarning", "MissingExtraError"), "values.errors"),
    "calibrate_files": "workflows.calibrations",
    "check_files": "workflows.checks",
    "Client": "workflows.client",
    "EventReader": "workflows.event_files",
    "Events": "values.events",
    "Finding": "values.findings",
    "RefusedError": "values.findings",
    "image_files": "workflows.images",
    "make_image": "workflows.images",
    "ratio_files": "workflows.ratios",
    "read_events": "workflows.event_files",
    "reconstruct": "workflows.batch",
    "reconstruct_files": "workflows.vertex_files",
    "run_campaign": "workflows.campaign",
    "Scanner": "values.scanner",
    "Selection": "values.selection",
    "ServiceError": "values.errors",
    "simulate": "simulation",
    "simulate_scan": "workflows.scans",
    "Status": "values.vertices",
    "Vertices": "values.vertices",
    "write_events": "workflows.event_files",
}

__all__ = [
    "BackendError",
    "Client",
    "EventReader",
    "Events",
    "Finding",
    "InputError",
    "InputWarning",
    "MissingExtraError",
    "RefusedError",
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
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
