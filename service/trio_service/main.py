"""The `trio-serve` command."""

import argparse
import ctypes
import gc
import logging
import platform
import signal
import socket
import sys
from collections.abc import Sequence

import uvicorn
from pydantic import ValidationError

from trio_gpu import BackendError, InputError, __version__
from trio_gpu.interface import backends
from trio_gpu.values.process import without_pandas

from .app import create_app
from .connection import watched_protocol
from .gate import log
from .origins import is_loopback
from .runtime import Runtime
from .settings import Settings
from .shutdown import TimedServer

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def _settings(argv: Sequence[str] | None) -> Settings:
    names = ", ".join(f"TRIO_{name.upper()}" for name in Settings.model_fields)
    text = "Serve vertices and images over HTTP."
    parser = argparse.ArgumentParser(
        "trio-serve", description=text, epilog=f"Environment: {names}.", allow_abbrev=False
    )
    parser.add_argument("--host", help="default: 127.0.0.1")
    parser.add_argument("--port", type=int, help="default: 8000; 0 picks a free one")
    parser.add_argument("--backend", choices=backends.NAMES, help="default: auto; cuda makes the GPU mandatory")
    parser.add_argument("--scanner", help="for requests that name none: a preset or a file; default: quadra")
    parser.add_argument("--data-dir", help="where acquisitions are kept; default: ~/.local/share/trio-gpu/acquisitions")
    parser.add_argument("--version", action="version", version=f"trio-gpu {__version__}")
    return Settings(**{name: value for name, value in vars(parser.parse_args(argv)).items() if value is not None})


def _listen(settings: Settings) -> socket.socket:
    try:
        found = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        family, kind, protocol, _, address = found[0]
        listener = socket.socket(family, kind, protocol)  # asyncio sets TCP_NODELAY only if the protocol is named
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(2048)
    except OSError as error:
        raise InputError(f"cannot listen on {settings.host}, port {settings.port}: {error.strerror}") from error
    return listener


def warn_if_exposed(address: str, settings: Settings) -> None:
    if settings.token is None and not is_loopback(address):
        log.warning("listening beyond loopback with no token: whoever reaches this port can use it; set TRIO_TOKEN")


def _tune_memory() -> None:
    """Each batch would otherwise get its buffers anew from the kernel, and wait for their pages to be cleared."""
    gc.freeze()
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def main(argv: Sequence[str] | None = None) -> int:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    without_pandas()
    try:
        settings = _settings(argv)
        runtime = Runtime(settings)
        app, listener = create_app(runtime), _listen(settings)
    except ValidationError as error:
        first = error.errors()[0]
        print(f"trio-serve: error: TRIO_{str(first['loc'][0]).upper()}: {first['msg']}", file=sys.stderr)
        return 1
    except (InputError, BackendError) as error:
        print(f"trio-serve: error: {error}", file=sys.stderr)
        return 1

    http = watched_protocol(settings.stall_seconds)
    config = uvicorn.Config(app, http=http, log_config=None, access_log=False, lifespan="off", ws="none")
    server = TimedServer(config, runtime)
    runtime.stopping = lambda: server.should_exit
    runtime.stop = lambda: setattr(server, "should_exit", True)
    for number in (signal.SIGTERM, signal.SIGINT):  # uvicorn raises these again once it has finished
        signal.signal(number, lambda *_: runtime.stop())
    address, port = listener.getsockname()[:2]
    warn_if_exposed(address, settings)
    runtime.listens_on_loopback = is_loopback(address)
    health = runtime.health()
    if settings.backend == "auto" and health.backend != "cuda":
        log.info("no GPU: %s", backends.probe("cuda"))
    host = f"[{address}]" if ":" in address else address
    log.info("trio-gpu %s serves http://%s:%d with %s (%s)", __version__, host, port, health.backend, health.detail)
    log.info("acquisitions are kept in %s", settings.data_folder)
    _tune_memory()
    server.run([listener])
    return server.exit_code()
