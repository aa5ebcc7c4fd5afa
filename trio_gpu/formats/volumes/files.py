"""The files that a volume is read from: on the disk, or in an upload, from which nothing else can be reached."""

import gzip
import io
import os
import posixpath
import zipfile
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ..containers.limits import Limits


class Unreadable(ValueError):
    """Its text names the cause, and holds no value from the file that could identify a patient."""


class File(ABC):
    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def open(self) -> IO[bytes]: ...

    @abstractmethod
    def beside(self, name: str) -> "File":
        """The data file that this header names."""


@dataclass(frozen=True)
class OnDisk(File):
    path: Path

    @property
    def name(self) -> str:
        return str(self.path)

    def open(self) -> IO[bytes]:
        return self.path.open("rb")

    def beside(self, name: str) -> File:
        """GATE's headers give the path from where GATE runs, so the bare name is tried too."""
        for path in (self.path.parent / name, self.path.with_name(_bare(name) or "absent")):
            if path.is_file():
                return OnDisk(path)
        raise Unreadable(f"its data file {name!r} is missing")


@dataclass(frozen=True)
class InMemory(File):
    content: bytes

    @property
    def name(self) -> str:
        return ""

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.content)

    def beside(self, name: str) -> File:
        raise Unreadable("it is a header without its data; send both files as one zip")


@dataclass(frozen=True)
class InZip(File):
    archive: zipfile.ZipFile
    member: str
    limits: Limits

    @property
    def name(self) -> str:
        return self.member

    def open(self) -> IO[bytes]:
        return self.archive.open(self.member)

    def beside(self, name: str) -> File:
        member = posixpath.join(posixpath.dirname(self.member), _bare(name))
        if member not in self.archive.namelist():
            raise Unreadable("its data file is not beside it in the zip")
        return InZip(self.archive, member, self.limits)


def _bare(name: str) -> str:
    return name.replace("\\", "/").rpartition("/")[2]


def _is_hidden(name: str) -> bool:
    return _bare(name).startswith(".")


def in_folder(folder: Path) -> list[File]:
    """Its subfolders' too."""
    paths = [Path(parent, name) for parent, _, names in os.walk(folder) for name in names if not _is_hidden(name)]
    return [OnDisk(path) for path in sorted(paths) if path.is_file()]


def in_zip(archive: zipfile.ZipFile, limits: Limits) -> list[File]:
    members = [each for each in archive.infolist() if not (each.is_dir() or _is_hidden(each.filename))]
    limits.check(sum(each.file_size for each in members))
    if any(each.flag_bits & 1 for each in members):
        raise Unreadable("the zip has a password")
    if limits.apply and any(each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for each in members):
        raise Unreadable("a zip must be compressed in the ordinary way, by deflate")
    return [InZip(archive, each.filename, limits) for each in members]


def gunzipped(file: File, limits: Limits) -> IO[bytes]:
    """Open, and unpacked if it is gzip. Under limits that is done at once, since a header can ask for any length."""
    with file.open() as stream:
        if stream.read(2) != b"\x1f\x8b":
            return file.open()
        stream.seek(0)
        content = gzip.GzipFile(fileobj=stream).read(int(limits.most_bytes) + 1 if limits.apply else -1)
    limits.check(len(content))
    return io.BytesIO(content)
