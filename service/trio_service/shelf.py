"""The data folder: which acquisitions there are, those that are in memory, and the limits on them."""

import asyncio
import os
import re
import secrets
import shutil
import threading
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from trio_gpu import InputError
from trio_gpu.interface import (
    Acquisition,
    Opening,
    QuickImage,
    Store,
    Summary,
    is_acquisition,
    open_acquisition,
    sync_folder,
)
from trio_gpu.values.errors import BusyError

from .refusals import Refusal
from .settings import Settings

_ID = re.compile(r"[0-9a-f]{16}")
_MOST_IN_MEMORY = 4


@dataclass
class Loaded:
    acquisition: Acquisition
    quick_images: dict[int, QuickImage] = field(default_factory=dict)  # the last that was asked for, by its photons


def bytes_in(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += os.stat(os.path.join(parent, name)).st_size
    return total


class Shelf:
    """The folder is made for the first acquisition, and not before."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self.folder = settings, settings.data_folder
        self._loaded: OrderedDict[str, Loaded] = OrderedDict()
        self._turns: dict[str, asyncio.Lock] = {}
        self._lock, self._opening = threading.Lock(), threading.Lock()

    def ids(self) -> list[str]:
        names = os.listdir(self.folder) if self.folder.is_dir() else []
        return [name for name in names if _ID.fullmatch(name) and is_acquisition(self.folder / name)]

    def folder_of(self, id: str) -> Path:
        if not (_ID.fullmatch(id) and is_acquisition(self.folder / id)):
            raise Refusal(404, "there is no such acquisition", "id")
        return self.folder / id

    def turn(self, id: str) -> asyncio.Lock:
        """Whoever changes an acquisition holds this."""
        self.folder_of(id)
        return self._turns.setdefault(id, asyncio.Lock())

    def loaded(self, id: str) -> Loaded:
        folder = self.folder_of(id)
        with self._lock:
            found = self._loaded.get(id)
        if found is None or not found.acquisition.is_current():
            found = Loaded(Acquisition(folder, self._settings.backend, self._settings.threads))
        with self._lock:
            self._loaded[id] = found
            self._loaded.move_to_end(id)
            while len(self._loaded) > _MOST_IN_MEMORY:
                self._loaded.popitem(last=False)
        return found

    def summaries(self) -> dict[str, Summary | str]:
        """Or why one cannot be read."""
        found: dict[str, Any] = {}
        for id in self.ids():
            try:
                found[id] = Store(self.folder / id).summary()
            except (InputError, BusyError, OSError) as error:
                found[id] = str(error)
        return found

    def check_room(self, more: int = 0) -> None:
        if (used := bytes_in(self.folder)) + more > (most := self._settings.max_data_bytes):
            raise Refusal(
                507,
                f"the acquisitions take {used:,} of {most:,} bytes; delete one, or raise TRIO_MAX_DATA_BYTES",
            )

    def open(self, opening: Opening, name: str, key: str) -> str:
        """With a key that one has already, gives that one."""
        with self._opening:
            known = self.summaries() if key else {}
            if found := next((id for id, each in known.items() if isinstance(each, Summary) and each.key == key), None):
                return found
            if len(self.ids()) >= (most := self._settings.max_acquisitions):
                raise Refusal(
                    409,
                    f"there are {most} acquisitions, which is the limit; delete one, or raise TRIO_MAX_ACQUISITIONS",
                )
            self.check_room()
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            with suppress(PermissionError):  # a parent that cannot be read was not ours to change
                sync_folder(self.folder.parent)
            open_acquisition(self.folder / (id := secrets.token_hex(8)), opening, name, key)
            return id

    def delete(self, id: str) -> None:
        """It is gone at once, by a rename. Whatever an earlier deletion left goes with it."""
        self.folder_of(id).rename(self.folder / f".{id}.deleted")
        with self._lock:
            self._loaded.pop(id, None)
        self._turns.pop(id, None)
        for folder in self.folder.glob(".*.deleted"):
            shutil.rmtree(folder, ignore_errors=True)
        sync_folder(self.folder)
