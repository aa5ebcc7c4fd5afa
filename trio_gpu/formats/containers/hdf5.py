"""HDF5: plain and compound datasets, and pandas' two layouts."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...values.errors import need
from ..names import METADATA_KEY
from .arrays import Sliceable, array_table
from .table import Table, library_errors

_UNREADABLE = (KeyError, OSError, TypeError, ValueError, RuntimeError)  # how h5py refuses one item


def groups_of(root: Any, skipped: tuple[str, ...] = ()) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each group once, with its datasets. Broken links and types that NumPy lacks are passed over."""
    h5py = need("h5py", "hdf5")
    waiting, seen = [root], {root.id}
    while waiting:
        group, datasets = waiting.pop(0), {}
        for key in group:
            with suppress(*_UNREADABLE):
                item = None if key in skipped else group[key]
                if isinstance(item, h5py.Group) and item.id not in seen:
                    seen.add(item.id)
                    waiting.append(item)
                elif isinstance(item, h5py.Dataset) and item.shape and item.dtype is not None:
                    datasets[key] = item
        yield group, datasets


@dataclass(frozen=True)
class _BlockColumn:
    """pandas keeps the columns of one type side by side, in a dataset or in a field of one."""

    dataset: Any
    place: int
    field: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dataset.shape[:1]

    @property
    def dtype(self) -> np.dtype:
        return self.dataset.dtype[self.field].base if self.field else self.dataset.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        block = self.dataset.fields(self.field)[rows] if self.field else self.dataset[rows]
        return block.reshape(len(block), -1)[:, self.place]


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _pandas_fixed(datasets: dict[str, Any]) -> dict[str, Sliceable]:
    """`to_hdf`'s default. Its blocks of text are pickled, and so are left out."""
    columns: dict[str, Sliceable] = {}
    for key, items in datasets.items():
        values = datasets.get(key.replace("_items", "_values"))
        if key.endswith("_items") and values is not None and values.shape[1:] == items.shape:
            columns |= {_text(name): _BlockColumn(values, k) for k, name in enumerate(items[()])}
    index = datasets.get("axis1")
    if index is not None and index.attrs.get("name") is not None:
        columns.setdefault(_text(index.attrs["name"]), index)
    return columns


def _pickled_names(pickle: bytes) -> list[str]:
    """The strings of a pickled list, by its opcodes: nothing is run."""
    import pickletools

    return [str(value) for code, value, _ in pickletools.genops(pickle) if re.search("UNICODE|STRING", code.name)]


def _pandas_table(dataset: Any) -> dict[str, Sliceable]:
    """`to_hdf(format="table")`."""
    columns: dict[str, Sliceable] = {}
    for field in dataset.dtype.names:
        names = _pickled_names(bytes(dataset.attrs[f"{field}_kind"])) if field.startswith("values_block") else [field]
        columns |= {name: _BlockColumn(dataset, k, field) for k, name in enumerate(names)}
    return columns


def _tables_of(group: Any, datasets: dict[str, Any], where: str, metadata: str | None) -> list[Table]:
    name, layout = group.name.strip("/"), _text(group.attrs.get("pandas_type", ""))
    if layout == "frame":
        return [array_table(_pandas_fixed(datasets), where, name)]
    if layout == "frame_table" and "table" in datasets:
        return [array_table(_pandas_table(datasets["table"]), where, name)]
    compound = [
        array_table({key: d}, where, f"{name}/{key}".strip("/")) for key, d in datasets.items() if d.dtype.names
    ]
    plain = {key: dataset for key, dataset in datasets.items() if not dataset.dtype.names}
    return compound + ([array_table(plain, where, name, metadata)] if plain else [])


def hdf5_tables(root: Any, where: str) -> list[Table]:
    """Each group's plain datasets make one table, and each compound dataset or DataFrame another."""
    tables = []
    with library_errors(where):
        metadata = root.attrs.get(METADATA_KEY)
        for group, datasets in groups_of(root, skipped=("#refs#", "_i_table")):
            with suppress(*_UNREADABLE):  # a group that cannot be listed must not hide the others
                tables += _tables_of(group, datasets, where, metadata)
    return tables
