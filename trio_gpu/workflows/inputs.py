"""Which input files share one space of event ids."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from ..values.errors import InputError

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def input_paths(inputs: Paths) -> list[Path]:
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    if not paths:
        raise InputError("no input files were given")
    seen = set()
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
        if path.resolve() in seen:
            raise InputError(f"{path}: given twice, which would count its events twice")
        seen.add(path.resolve())
    return paths


def families(paths: list[Path], ids: str) -> list[list[Path]]:
    """GATE continues name.root in name_1.root, and writes name.hits_<detector>.npy for each detector.

    Without name.root itself, name_1.root and name_2.root are taken as separate jobs.
    """
    if ids != "auto":
        return [paths] if ids == "shared" else [[path] for path in paths]
    found: dict[Path, list[Path]] = {}
    for path in paths:
        first = path.with_name(re.sub(r"_\d+(\.(root|dat|npy|txt))$", r"\1", path.name))
        name = first.name if first in paths else path.name
        name = re.sub(r"(\.hits|\.Singles|Hits|Singles)_[A-Za-z][^.]*(\.(root|dat|npy|txt))$", r"\1\2", name)
        found.setdefault(path.with_name(name), []).append(path)
    return list(found.values())
