"""What is installed on this machine."""

import importlib.metadata
import importlib.util
import platform
from collections.abc import Iterator

from .. import backends
from ..version import __version__

_EXTRAS = {
    "maps": ["pydicom", "imagecodecs", "nrrd"],
    "root": ["uproot"],
    "hdf5": ["h5py"],
    "xlsx": ["openpyxl"],
    "dask": ["distributed"],
}
_LIBRARIES = ("numpy", "scipy", "pyarrow", "xraylib")  # those on which a result rests


def described() -> Iterator[str]:
    """Yield lines on the versions, on each backend or why it is absent, and on the extras."""
    yield f"trio-gpu {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    for name in backends.PREFERENCE:
        found = backends.probe(name)
        yield f"  {name:8}" + (f"not available: {found}" if isinstance(found, str) else f"ready: {found.detail}")
    if versions := backends.cuda_versions():
        yield f"  {'':8}{versions}"
    yield f"auto uses {backends.resolve('auto').name}, the first of these that is ready"
    yield "libraries: " + ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES)
    installed = [extra for extra, modules in _EXTRAS.items() if all(map(importlib.util.find_spec, modules))]
    missing = [extra for extra in _EXTRAS if extra not in installed]
    yield f"extras installed: {', '.join(installed) or 'none'}"
    yield f"extras missing: {', '.join(missing) or 'none'}"
