"""A request's scanner. It is never a path: a request must not make the server open files."""

import io
from typing import Any

from pydantic import ValidationError

from trio_gpu import Scanner
from trio_gpu.interface import Limits, ScannerFile, scanner_in, scanner_of
from trio_gpu.values.presets import preset

from . import media
from .models import ScannerValues
from .parts import SCANNER_PARTS
from .refusals import Refusal, invalid


def _within(limits: Limits, scanner: Scanner) -> Scanner:
    if scanner.layout:  # its crystals are yet to be made
        limits.check(rows=scanner.rings * scanner.crystals_per_ring)
    return scanner


def requested_scanner(given: Any, limits: Limits) -> Scanner | None:
    """A preset, or values."""
    if isinstance(given, str) and given.lstrip().startswith("{"):
        try:
            given = ScannerValues.model_validate_json(given).model_dump(exclude_none=True)
        except ValidationError as error:
            raise Refusal(422, f"scanner: {invalid(error.errors())}", "scanner") from error
    if given is None:
        return None
    return _within(limits, preset(given) if isinstance(given, str) else scanner_of(given, limits))


def uploaded_scanner(parts: dict[str, bytes], limits: Limits) -> Scanner | None:
    """The part `scanner` is its file. Whatever files that names, they are the parts `crystals` and then `mask`."""
    files = {name: parts[name] for name in SCANNER_PARTS if name in parts}
    if not files:
        return None
    for content in files.values():
        media.check_container(content)

    def following(named: str = "") -> ScannerFile | None:
        """It has the name by which it was asked for, since a look-up table is told by its ending."""
        if not files:
            return None
        part = next(iter(files))
        return ScannerFile(named[-200:] or part, io.BytesIO(files.pop(part)), following, limits)

    first = following()
    assert first is not None
    scanner = scanner_in(first)
    if files:
        raise Refusal(422, f"the scanner's file names no other file, so the part {next(iter(files))} is unused", "body")
    return _within(limits, scanner)
