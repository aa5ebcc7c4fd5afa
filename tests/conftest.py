import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from trio_gpu import BackendError, Events, backends
from trio_gpu.backends.native import Native
from trio_gpu.cli import main

HERE = Path(__file__).resolve().parent
DOUBLE = HERE / "cuda_double"
BUILDS = ["numpy", "portable", "avx2", "avx512", "scalar", "cuda"]


def require(present, what):
    """Skip on a developer's machine, but never in CI, which installs it."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def load_events(path):
    hits = np.loadtxt(path, delimiter=",", skiprows=1).reshape(-1, 3, 5)
    return Events(hits[..., :3].copy(), hits[..., 3].copy(), hits[..., 4].copy())


def same(a, b, part=slice(None)):
    """Bit for bit."""
    names = ("position_mm", "time_ps", "covariance_mm2", "chi2", "status")
    return all(np.array_equal(getattr(a, name)[part], getattr(b, name)[part], equal_nan=True) for name in names)


@pytest.fixture
def reference():
    return load_events(HERE / "data/events.csv")


@pytest.fixture
def cupy(monkeypatch):
    """The test double in CuPy's place, and no backend started yet."""
    require(shutil.which("c++"), "a C++ compiler")
    monkeypatch.syspath_prepend(DOUBLE)
    monkeypatch.setattr(backends, "_known", {})
    monkeypatch.setattr(backends, "_faults", [])
    for name in ("cupy", "cupyx"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    yield __import__("cupy")
    for name in ("cupy", "cupyx"):
        sys.modules.pop(name, None)


@pytest.fixture(params=BUILDS)
def backend(request, monkeypatch):
    """The name to pass as `backend=`, for each build that runs here."""
    if request.param == "cuda":
        request.getfixturevalue("cupy")
    if request.param in ("cuda", "numpy"):
        return request.param
    try:
        monkeypatch.setattr(backends, "_known", {"native": Native(request.param)})
    except BackendError as error:
        pytest.skip(str(error))
    return "native"


@pytest.fixture
def trio(capsys, tmp_path, monkeypatch):
    """Runs the command in a scratch folder, and gives its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main(list(map(str, arguments)))
        return code, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="module")
def service():
    from serving import serve

    with serve() as running:
        yield running
