"""A crystal table as JSON, so that it can travel in a file's metadata. docs/formats.md gives the encoding."""

import base64
import binascii
import zlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import InputError
from .building import check_values
from .crystals import CALIBRATION, COLUMNS, DEPTH_AXIS, HEIGHT_AXIS, IDS, MOST_CRYSTALS, Crystals


def _type(name: str) -> np.dtype:
    return np.dtype("<i8" if name in IDS else "<f4")


def _packed_column(name: str, column: np.ndarray) -> str:
    values = (np.diff(column, prepend=0) if name in IDS else column).astype(_type(name))
    by_byte = values.view(np.uint8).reshape(len(values), -1).T  # like bytes together, which shrinks far better
    return base64.b64encode(zlib.compress(by_byte.tobytes(), 4)).decode()


def _unpacked_column(name: str, text: str, count: int) -> np.ndarray:
    inflater = zlib.decompressobj()
    data = inflater.decompress(base64.b64decode(text), count * _type(name).itemsize + 1)
    if not inflater.eof:
        raise ValueError("a column is cut short, or too long")
    values = np.frombuffer(data, np.uint8).reshape(_type(name).itemsize, count).T.copy().view(_type(name))[:, 0]
    return np.cumsum(values) if name in IDS else values


@lru_cache(maxsize=4)
def _packed_columns(crystals: Crystals) -> dict[str, str]:
    return {name: _packed_column(name, column) for name, column in crystals.columns.items()}


def packed(crystals: Crystals) -> dict[str, Any]:
    return {"count": crystals.count, "notes": list(crystals.notes), "columns": _packed_columns(crystals)}


@lru_cache(maxsize=2)
def _unpacked(count: int, texts: tuple[tuple[str, str], ...], notes: tuple[str, ...]) -> Crystals:
    if not (0 < count <= MOST_CRYSTALS and {*COLUMNS} - {*CALIBRATION} <= dict(texts).keys() <= {*COLUMNS}):
        raise ValueError("its count or its columns are not a crystal table's")
    crystals = Crystals({name: _unpacked_column(name, text, count) for name, text in texts}, notes)
    check_values(crystals.columns, "the stored crystal table")
    depth, height = crystals.vectors(DEPTH_AXIS), crystals.vectors(HEIGHT_AXIS)
    products = [(depth * depth).sum(axis=0) - 1, (height * height).sum(axis=0) - 1, (depth * height).sum(axis=0)]
    if np.abs(products).max() > 1e-3:
        raise ValueError("its axes are not unit vectors at right angles")
    return crystals


def unpacked(stored: Mapping[str, Any]) -> Crystals:
    try:
        notes = tuple(str(note)[:500] for note in stored.get("notes", [])[:10])
        return _unpacked(stored["count"], tuple(stored["columns"].items()), notes)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, binascii.Error, zlib.error) as error:
        raise InputError(f"scanner: the stored crystal table is damaged ({error!s:.100})", "scanner") from error
