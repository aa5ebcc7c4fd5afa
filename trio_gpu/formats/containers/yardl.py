"""yardl's binary and NDJSON streams, in which PETSIRD is written.

The `petsird` library reads only the model that it was built for. But each file carries its own
schema, so this decoder follows that, and reads any version. Values come out as in NDJSON: a record is
a dict, a union is {case: value} and an enum is its symbol. Long runs of numbers are NumPy arrays, and
a list of records that hold only unsigned integers is a dict of such arrays.
"""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import orjson

from .table import damaged

_FIXED = {"bool": "?", "int8": "i1", "uint8": "u1", "float32": "<f4", "float64": "<f8"}
_FIXED |= {"complexfloat32": "<c8", "complexfloat64": "<c16"}
_UNSIGNED = ("uint16", "uint32", "uint64", "size")
_SIGNED = ("int16", "int32", "int64", "date", "time", "datetime")
_PIECE = 1 << 20
_BAD_SCHEMA = (KeyError, TypeError, AttributeError, ValueError, IndexError, RecursionError, OverflowError)


class _Bytes:
    """The file, read ahead in pieces."""

    def __init__(self, file: IO[bytes], where: str) -> None:
        self._file, self.where, self._size = file, where, file.seek(0, io.SEEK_END)
        self._data, self._at, self._taken = b"", 0, 0

    @property
    def left(self) -> int:
        return self._size - self._taken + len(self._data) - self._at

    def _ahead(self, count: int) -> None:
        if len(self._data) - self._at < count and self._taken < self._size:
            self._file.seek(self._taken)
            more = self._file.read(max(count, _PIECE))
            self._data, self._at, self._taken = self._data[self._at :] + more, 0, self._taken + len(more)

    def expect(self, count: int) -> int:
        """No value is shorter than a byte, so a larger count than the bytes left is damage."""
        if not 0 <= count <= self.left:
            raise damaged(self.where, "it ends too soon, as when a job is killed")
        return count

    def take(self, count: int) -> bytes:
        self._ahead(self.expect(count))
        self._at += count
        return self._data[self._at - count : self._at]

    def varint(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            (byte,) = self.take(1)
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise damaged(self.where, "an integer has over ten bytes")

    def varints(self, count: int) -> np.ndarray:
        if not self.expect(count):
            return np.empty(0, np.uint64)
        for most_bytes in (5 * count, 10 * count):
            self._ahead(most_bytes)
            data = np.frombuffer(self._data, np.uint8)[self._at : self._at + most_bytes]
            ends = np.flatnonzero(data < 128)[:count]
            if len(ends) == count:
                break
        else:
            raise damaged(self.where, "it ends too soon, as when a job is killed")
        lengths = np.diff(ends, prepend=-1)
        values = data[ends].astype(np.uint64)  # the last byte of each is its highest
        for back in range(1, min(int(lengths.max()), 10)):
            longer = np.flatnonzero(lengths > back)
            values[longer] = values[longer] << np.uint64(7) | data[ends[longer] - back] & 127
        self._at += int(ends[-1]) + 1
        return values


@dataclass(frozen=True)
class _Type:
    """How to read one value, and `count` of them in a row."""

    one: Callable[[_Bytes], Any]
    many: Callable[[_Bytes, int], Any] | None = None
    integers: int = 0  # where a value is nothing but this many unsigned integers

    def several(self, data: _Bytes, count: int) -> Any:
        if self.many and count:
            return self.many(data, count)
        return [self.one(data) for _ in range(data.expect(count))]


def _primitive(name: str) -> _Type:
    if name in _FIXED:
        kind = np.dtype(_FIXED[name])

        def many(data: _Bytes, count: int) -> np.ndarray:
            return np.frombuffer(data.take(count * kind.itemsize), kind)

        return _Type(lambda data: many(data, 1)[0].item(), many)
    if name in _UNSIGNED:
        return _Type(_Bytes.varint, _Bytes.varints, 1)
    if name in _SIGNED:

        def unzigzag(value: Any) -> Any:
            return (value >> 1) ^ -(value & 1)

        return _Type(lambda data: unzigzag(data.varint()), lambda data, n: unzigzag(data.varints(n).view(np.int64)))
    if name != "string":
        raise KeyError(name)
    return _Type(lambda data: data.take(data.varint()).decode(errors="replace"))


def _record(fields: dict[str, _Type]) -> _Type:
    def one(data: _Bytes) -> dict[str, Any]:
        return {name: field.one(data) for name, field in fields.items()}

    widths = [field.integers for field in fields.values()]

    def many(data: _Bytes, count: int) -> dict[str, np.ndarray]:
        rows = data.varints(count * sum(widths)).reshape(count, -1)
        return dict(zip(fields, np.split(rows, np.cumsum(widths)[:-1], axis=1), strict=True))

    if not fields:
        raise ValueError("a record has no fields")
    return _Type(one, many if all(widths) else None)


def _union(cases: list[tuple[str | None, _Type | None]]) -> _Type:
    def one(data: _Bytes) -> Any:
        (index,) = data.take(1)
        if index >= len(cases):
            raise damaged(data.where, "a value is of no known kind")
        tag, kind = cases[index]
        value = kind.one(data) if kind else None
        return {tag: value} if tag else value

    return _Type(one)


def _vector(items: _Type, length: int | None) -> _Type:
    if length is None:
        return _Type(lambda data: items.several(data, data.varint()))
    return _Type(lambda data: items.several(data, length), integers=items.integers * length)


def _array(items: _Type, dimensions: int | list[dict[str, Any]] | None) -> _Type:
    """It is read flat."""
    if isinstance(dimensions, list) and all("length" in each for each in dimensions):
        return _vector(items, math.prod(int(each["length"]) for each in dimensions))
    rank = len(dimensions) if isinstance(dimensions, list) else dimensions and int(dimensions)

    def one(data: _Bytes) -> Any:
        shape = [data.varint() for _ in range(data.varint() if rank is None else rank)]
        return items.several(data, math.prod(shape))

    return _Type(one)


class _Schema:
    def __init__(self, schema: dict[str, Any]) -> None:
        self._named = {each["name"]: each for each in schema["types"]}

    def type_of(self, spec: Any, bound: dict[str, _Type]) -> _Type:
        """`bound` holds the arguments of the generic type that `spec` is part of."""
        if isinstance(spec, str):
            return bound.get(spec) or (self._defined(spec, []) if "." in spec else _primitive(spec))
        if isinstance(spec, list):
            tags = [case.get("tag") if isinstance(case, dict) else None for case in spec]
            inner = [case["type"] if tag else case for case, tag in zip(spec, tags, strict=True)]
            return _union([(tag, case and self.type_of(case, bound)) for tag, case in zip(tags, inner, strict=True)])
        if "vector" in spec:
            length = spec["vector"].get("length")
            return _vector(self.type_of(spec["vector"]["items"], bound), None if length is None else int(length))
        if "array" in spec:
            return _array(self.type_of(spec["array"]["items"], bound), spec["array"].get("dimensions"))
        if "map" in spec:
            return _vector(_record({part: self.type_of(spec["map"][part], bound) for part in ("keys", "values")}), None)
        return self._defined(spec["name"], [self.type_of(each, bound) for each in spec["typeArguments"]])

    def _defined(self, name: str, arguments: list[_Type]) -> _Type:
        definition = self._named[name.rpartition(".")[2]]
        bound = dict(zip(definition.get("typeParameters", []), arguments, strict=True))
        if "fields" in definition:
            return _record({field["name"]: self.type_of(field["type"], bound) for field in definition["fields"]})
        if "values" in definition:
            symbols = {each["value"]: each["symbol"] for each in definition["values"]}
            number = _primitive(definition.get("base", "int32"))
            return _Type(lambda data: symbols.get(number.one(data)))
        return self.type_of(definition["type"], bound)


def _binary_steps(file: IO[bytes], where: str) -> Iterator[tuple[str, Any, float]]:
    data = _Bytes(file, where)
    size = data.left
    if data.take(9) != b"yardl\x01\0\0\0":
        raise damaged(where, "its yardl encoding is not version 1")
    text = data.take(data.varint())
    try:
        schema = orjson.loads(text)
        types, steps = _Schema(schema), []
        for step in schema["protocol"]["sequence"]:
            streamed = isinstance(step["type"], dict) and "stream" in step["type"]
            kind = types.type_of(step["type"]["stream"]["items"] if streamed else step["type"], {})
            steps.append((step["name"], kind, streamed))
    except _BAD_SCHEMA as error:
        raise damaged(where, f"its schema cannot be followed: {error!r}") from error
    for name, kind, streamed in steps:
        if not streamed:
            yield name, kind.one(data), 0.0
        while streamed and (count := data.varint()):
            for _ in range(data.expect(count)):
                yield name, kind.one(data), 1 - data.left / size


def _ndjson_steps(file: IO[bytes], where: str) -> Iterator[tuple[str, Any, float]]:
    size, at = file.seek(0, io.SEEK_END), 0
    while at < size:
        file.seek(at)
        line = file.readline()
        first, at = not at, at + len(line)
        if first or not line.strip():
            continue
        try:
            ((name, value),) = orjson.loads(line).items()
        except (ValueError, AttributeError) as error:
            raise damaged(where, error) from error
        yield name, value, at / size


def steps(file: IO[bytes], where: str) -> Iterator[tuple[str, Any, float]]:
    """The name and value of each step of the protocol, with the share of the file read so far."""
    file.seek(0)
    return _binary_steps(file, where) if file.read(5) == b"yardl" else _ndjson_steps(file, where)
