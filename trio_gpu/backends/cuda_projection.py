"""The projector and MLEM's update on the card. Rows, image and sensitivity are uploaded once.

Each launch is its own piece of work for the GPU's thread, so a batch of vertices waits for one at most.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..values.progress import checkpoint
from ..values.threads import slices
from .cuda_device import Device
from .projection import Pass, Projector, Tally, footprint_voxels, step_of

_WARP, _TALLY_SLOTS = 32, 32
MOST_EVENTS = 1 << 20  # per launch
_MOST_VISITS = 5e8  # voxels per launch, to stay far from a display's watchdog
_RESIDENT_SHARE = 0.6  # of the free memory; further rows are uploaded for each launch


@dataclass(frozen=True)
class _Piece:
    """The events of one launch."""

    part: slice
    rows: Any  # on the card if they fit, and else on the host


class _Volumes:
    """What the launches of one grid add into."""

    def __init__(self, device: Device, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.total = device.cupy.zeros(shape, np.float64)
        self.unused = device.cupy.zeros(1, np.float32)  # in place of an array that a pass does not touch
        self.tally = device.cupy.zeros((3, _TALLY_SLOTS), np.float64)
        self._room = _RESIDENT_SHARE * device.free_bytes()
        self._taken: WeakKeyDictionary[object, int] = WeakKeyDictionary()

    def takes(self, owner: object, size: int) -> bool:
        """Whether so many bytes of rows may stay on the card, for as long as their owner lives."""
        if fits := sum(self._taken.values()) + size <= self._room:
            self._taken[owner] = self._taken.get(owner, 0) + size
        return fits


class DeviceProjector:
    def __init__(self, device: Device, volumes: _Volumes, rows: np.ndarray) -> None:
        self._device, self._volumes, self.events = device, volumes, rows.shape[1]
        visits = footprint_voxels(rows, math.prod(volumes.shape)).sum()
        size = int(np.clip(self.events * _MOST_VISITS / (1 + visits), _WARP, MOST_EVENTS))
        self._pieces = [self._piece(part, rows[:, part]) for part in slices(self.events, size)]

    def _piece(self, part: slice, rows: np.ndarray) -> _Piece:
        rows = np.ascontiguousarray(rows, np.float32)
        if self._volumes.takes(self, rows.nbytes):
            rows = self._device.run_and_wait(partial(self._device.upload, rows))
        return _Piece(part, rows)

    def _launch(self, what: Pass, piece: _Piece, image: Any, values: np.ndarray | None) -> None:
        device, volumes, n = self._device, self._volumes, piece.part.stop - piece.part.start
        rows = device.upload(piece.rows) if isinstance(piece.rows, np.ndarray) else piece.rows
        mine = volumes.unused if values is None else device.upload(values[piece.part])  # an EM pass has no values
        arguments = rows, image, mine, volumes.total, volumes.tally, n, *volumes.shape[::-1], what
        device.launch("project", _WARP * n, *arguments)
        if values is not None and what == Pass.FORWARD:
            values[piece.part] = mine.get()

    def run(self, what: Pass, image: Any, values: np.ndarray | None = None) -> None:
        """A back projection is added to the volumes' total."""
        for piece in self._pieces:
            checkpoint()
            self._device.run_and_wait(partial(self._launch, what, piece, image, values))

    def forward(self, image: np.ndarray) -> np.ndarray:
        values = np.zeros(self.events, np.float32)
        self.run(Pass.FORWARD, self._device.run_and_wait(partial(self._device.upload, image, np.float32)), values)
        return values

    def back(self, values: np.ndarray) -> np.ndarray:
        self.run(Pass.BACK, self._volumes.unused, values.astype(np.float32))
        return self._device.run_and_wait(partial(_taken, self._volumes.total)).astype(np.float32)


def _taken(array: Any) -> np.ndarray:
    """Its values, which leave it empty."""
    values = array.get()
    array.fill(0)
    return values


class DeviceEstimate:
    def __init__(self, device: Device, image: np.ndarray, sensitivity: np.ndarray) -> None:
        def start() -> None:
            self._image, self._sensitivity = device.upload(image, np.float32), device.upload(sensitivity, np.float32)
            self._next = device.cupy.empty(image.shape, np.float32)
            self._volumes = _Volumes(device, image.shape)

        self._device = device
        device.run_and_wait(start)

    def projector(self, rows: np.ndarray) -> DeviceProjector:
        return DeviceProjector(self._device, self._volumes, rows)

    def step(self, events: Projector, scale: float, floor: float, strength: float) -> Tally:
        assert isinstance(events, DeviceProjector)
        volumes = self._volumes
        events.run(Pass.EM, self._image)

        def update() -> np.ndarray:
            arrays = self._image, self._sensitivity, volumes.total, self._next, volumes.tally
            step = step_of(volumes.shape, scale, floor, strength)
            self._device.launch("update", math.prod(volumes.shape), *arrays, step)
            return _taken(volumes.tally)

        log_expectations, unseen, expected = self._device.run_and_wait(update).sum(axis=1).tolist()
        self._image, self._next = self._next, self._image
        return Tally(log_expectations, round(unseen), expected)

    def image(self) -> np.ndarray:
        return self._device.run_and_wait(self._image.get)
