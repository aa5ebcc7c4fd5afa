"""Output that appears whole or not at all."""

import glob
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ...values.errors import InputError


def check_output(path: Path, inputs: Iterable[str | os.PathLike[str]] = ()) -> None:
    """Refuse early what could not, or must not, be written."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: the output must be a regular file")
    if not path.resolve().parent.is_dir():
        raise InputError(f"{path}: its folder does not exist")
    if path.exists() and any(os.path.exists(each) and path.samefile(each) for each in inputs):
        raise InputError(f"{path}: this is an input, and inputs are never overwritten")


@contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """Write under a hidden name beside `path`, and rename it once all is on the disk."""
    check_output(path)
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    file = None
    try:
        file = open(partial, "x+b")  # noqa: SIM115 - a failing close must not hide the first error
        yield file
        if not file.closed:  # uproot closes it
            file.close()
        with open(partial, "rb") as written:
            os.fsync(written.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.filename in (None, str(partial)):
            raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
        raise
    finally:
        with suppress(OSError):
            if file is not None:
                file.close()
        partial.unlink(missing_ok=True)


def check_folder(path: Path) -> None:
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(f"{path}: the output must be a new or empty folder, so that it mixes with no other files")
    if not path.resolve().parent.is_dir():
        raise InputError(f"{path}: its folder does not exist")


@contextmanager
def whole_folder(path: Path) -> Iterator[Path]:
    """Filled under a hidden name, like a file."""
    check_folder(path)
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.mkdir()
        yield partial
        os.replace(partial, target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def start_flush(file: IO[bytes]) -> None:
    """Have the disk start on what is written so far, so that the final sync has little left to wait for."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def remove_partials(path: Path) -> None:
    """Clear away what a killed writer left."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        partial.unlink(missing_ok=True)


def sync_folder(path: Path) -> None:
    """So that its new names outlast a power cut. Windows has no such call, and needs none."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
