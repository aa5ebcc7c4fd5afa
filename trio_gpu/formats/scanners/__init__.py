"""Files that describe a scanner: our TOML, crystal tables, and those of other programs."""

from .reading import files_read, read_crystals, read_scanner, scanner_in
from .source import ScannerFile

__all__ = ["ScannerFile", "files_read", "read_crystals", "read_scanner", "scanner_in"]
