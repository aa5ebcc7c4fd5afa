"""Tell a volume's format by its content, and read it."""

import io
import math
import os
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ...values.errors import BusyError, InputError, MissingExtraError, TooLargeError
from ...values.volume import Volume
from ..containers.limits import Limits
from .dicom import read_series
from .files import File, InMemory, OnDisk, Unreadable, in_folder, in_zip
from .interfile import read_interfile
from .metaimage import read_metaimage
from .nifti import load_image, stack_of
from .nrrd import read_nrrd
from .stack import MOST_VOXELS, Stack, gathered

_FORMATS = "NIfTI, a DICOM series, MetaImage, NRRD, Interfile or Analyze"
_WITH_TEXT_HEADER = {"MetaImage": read_metaimage, "NRRD": read_nrrd, "Interfile": read_interfile}
_NIFTI_HEADER_SIZES = [struct.pack(f"{order}i", size) for size in (348, 540) for order in "<>"]
_DICOM, _BARE_DICOM = "DICOM", "DICOM with no preamble"


def _format_of(file: File) -> str | None:
    with file.open() as stream:
        head = stream.read(4096)
    if head[128:132] == b"DICM":
        return _DICOM
    if head.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            head = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(head, 4)
    if head[:4] in _NIFTI_HEADER_SIZES:
        return "NIfTI"
    if head.startswith(b"NRRD"):
        return "NRRD"
    if head.startswith(b"PK\x03\x04"):
        return "zip"
    if re.search(rb"(?m)^\s*(NDims|DimSize)\s*=", head):
        return "MetaImage"
    if re.search(rb"(?i)(interfile|name of data file|matrix size\s*\[1\])\s*:=", head):
        return "Interfile"
    return _BARE_DICOM if re.match(rb"[\x02\x08]\0[\0\x01\x05\x08]\0", head) else None


def _of_file(file: File, kind: str | None, field: str, limits: Limits) -> Stack:
    if kind in _WITH_TEXT_HEADER:
        return _WITH_TEXT_HEADER[kind](file)
    if kind is None and not file.name.lower().endswith((".img", ".img.gz", ".nii.bz2", ".nii.zst")):
        raise Unreadable(f"it is not {_FORMATS}. For raw data, give their header")
    return stack_of(load_image(file, limits), needs_place=field != "source")


def _of_files(files: Sequence[File], named: File | None, field: str, limits: Limits) -> Stack:
    kinds = [(file, kind) for file in files if (kind := _format_of(file)) not in (None, "zip")]
    headers = [(file, kind) for file, kind in kinds if kind not in (_DICOM, _BARE_DICOM)]
    if named or any(kind == _DICOM for _, kind in kinds) or (kinds and not headers):
        series = [file for file, kind in kinds if kind in (_DICOM, _BARE_DICOM)]
        return read_series(series, named, field == "regions", limits)
    if len(headers) != 1:
        raise Unreadable(f"it holds {len(headers)} volumes, but must hold one, as {_FORMATS}")
    return _of_file(*headers[0], field, limits)


def _stack(given: Path | bytes, field: str, limits: Limits, opened: ExitStack) -> Stack:
    if isinstance(given, Path) and (given.is_dir() or given.name == "DICOMDIR"):
        return _of_files(in_folder(given if given.is_dir() else given.parent), None, field, limits)
    if isinstance(given, Path) and not given.is_file():
        raise Unreadable("no such file or folder")
    file = OnDisk(given) if isinstance(given, Path) else InMemory(given)
    kind = _format_of(file)
    if kind == "zip":
        archive = opened.enter_context(zipfile.ZipFile(given if isinstance(given, Path) else io.BytesIO(given)))
        return _of_files(in_zip(archive, limits), None, field, limits)
    if kind in (_DICOM, _BARE_DICOM):
        beside = [OnDisk(each) for each in given.parent.iterdir() if each.is_file()] if isinstance(given, Path) else []
        return _of_files(beside or [file], file, field, limits)
    return _of_file(file, kind, field, limits)


@contextmanager
def _as_input_errors(where: str, what: str, field: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pydicom")  # they quote the file's values
            yield
    except TooLargeError as error:
        cause = str(error).partition(";")[0]
        raise TooLargeError(f"{where}: {cause}; crop it, or use the command line", field) from error
    except (InputError, BusyError, MissingExtraError, MemoryError):
        raise
    except Unreadable as error:
        raise InputError(f"{where}: cannot be read as {what}: {error}", field) from error
    except Exception as error:  # each library has its own, and their texts may quote a patient's details
        cause = (isinstance(error, OSError) and error.strerror) or f"it is damaged or cut short: {type(error).__name__}"
        raise InputError(f"{where}: cannot be read as {what} ({cause})", field) from error


def _gathered(stack: Stack, where: str, field: str, limits: Limits) -> Volume:
    return gathered(stack, where, field == "regions", math.inf if field == "source" else MOST_VOXELS, limits)


def read_volume(given: str | os.PathLike[str] | bytes, what: str, field: str, limits: Limits | None = None) -> Volume:
    """From a file, a folder or a zip. Given as bytes, it can lead to no file on the disk."""
    where, limits = field if isinstance(given, bytes) else str(given), limits or Limits()
    with _as_input_errors(where, what, field), ExitStack() as opened:
        stack = _stack(given if isinstance(given, bytes) else Path(given), field, limits, opened)
        return _gathered(stack, where, field, limits)


def volume_of_image(image: Any, what: str, field: str) -> Volume:
    """From a nibabel image, or one of ours."""
    with _as_input_errors(field, what, field):
        return _gathered(stack_of(image, needs_place=True), field, field, Limits())
