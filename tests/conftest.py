import os
import re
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


def pytest_addoption(parser):
    parser.addoption(
        "--real-gpu", action="store_true", help="run the tests of the cuda backend on a card, and no others"
    )


def pytest_sessionstart(session):
    if session.config.getoption("--real-gpu") and isinstance(reason := backends.probe("cuda"), str):
        pytest.exit(f"--real-gpu needs a card that passes the self-test: {reason}", returncode=1)


def pytest_ignore_collect(collection_path, config):
    """A machine with a card need not have the libraries that the other tests import."""
    if config.getoption("--real-gpu") and collection_path.match("test_*.py"):
        return not re.search(r"def test\w+\([^)]*\b(backend|cupy)\b", collection_path.read_text()) or None


def pytest_collection_modifyitems(config, items):
    def uses_the_card(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        return "cupy" in item.fixturenames or parameters.get("backend") == "cuda"

    if config.getoption("--real-gpu"):
        config.hook.pytest_deselected(items=[item for item in items if not uses_the_card(item)])
        items[:] = filter(uses_the_card, items)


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
def double(monkeypatch):
    """The test double in CuPy's place, and no backend started yet. Tests that look inside it ask for this."""
    require(shutil.which("c++"), "a C++ compiler")
    monkeypatch.syspath_prepend(DOUBLE)
    monkeypatch.setattr(backends, "_known", {})
    monkeypatch.setattr(backends, "_faults", [])
    monkeypatch.setattr(backends, "_rejections", [])
    for name in ("cupy", "cupyx"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    yield __import__("cupy")
    for name in ("cupy", "cupyx"):
        sys.modules.pop(name, None)


@pytest.fixture
def cupy(request):
    """CuPy itself under --real-gpu, and else the double."""
    if not request.config.getoption("--real-gpu"):
        return request.getfixturevalue("double")
    backends.resolve("cuda")
    return __import__("cupy")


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
