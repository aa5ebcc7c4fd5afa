"""The scanner in a PETSIRD file's header."""

from ..producers.petsird import header_and_types
from .source import Described, ScannerFile


def from_file(file: ScannerFile) -> Described:
    if file.limits.apply:
        raise file.refusal("PETSIRD does not state its unpacked size; convert it with trio scanner -o, and send that")
    header, pairs = header_and_types(file.content, file.name)
    return Described(*header.described(pairs))
