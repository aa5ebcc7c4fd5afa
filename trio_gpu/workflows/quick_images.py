"""An acquisition's quick image: where its triples or pairs lie so far, with no correction."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ..acquisitions.parts import Coincidences
from ..acquisitions.snapshot import Snapshot, vertices_of
from ..imaging.listmode import pair_positions
from ..imaging.options import ImageOptions
from ..imaging.quick import Histogram, fitted_grid
from ..values.grid import Grid
from ..values.image import Image
from ..values.progress import checkpoint
from ..values.vertices import Status

Stretches = Iterator[tuple[np.ndarray, float]]
_ENOUGH_TO_FIT = 5000  # events. Until there are so many, the field of view follows them


def _of_triples(tables: Iterable[Any]) -> Stretches:
    for vertices in map(vertices_of, tables):
        checkpoint()
        yield vertices.position_mm[vertices.status == Status.OK], 1


def _of_pairs(parts: Iterable[Coincidences]) -> Stretches:
    for pairs, prescale_bits, _ in parts:
        checkpoint()
        yield pair_positions(pairs[~pairs.delayed]), 2**prescale_bits


class QuickImage:
    """It remembers the parts that it has counted, so each call reads only the new ones."""

    def __init__(self, options: ImageOptions) -> None:
        self.options = options
        self._counted: tuple[Histogram, int] | None = None  # and so many parts

    def _stored(self, snapshot: Snapshot, first_part: int) -> Stretches:
        if self.options.photons == 3:
            return _of_triples(snapshot.stored_tables(first_part))
        return _of_pairs(snapshot.stored_coincidences(first_part))

    def _waiting(self, snapshot: Snapshot) -> Stretches:
        vertices, coincidences = snapshot.ended[1] or (None, None)
        if self.options.photons == 3:
            return _of_triples([] if vertices is None else [vertices])
        return _of_pairs([coincidences] if coincidences else [])

    def _grid(self, snapshot: Snapshot) -> tuple[Grid, bool]:
        """Also whether it will stay."""
        if not self.options.fits_field:
            return self.options.grid(), True
        first = np.empty((0, 3))
        for position_mm, _ in chain(self._stored(snapshot, 0), self._waiting(snapshot)):
            first = np.concatenate([first, position_mm[np.isfinite(position_mm).all(axis=1)]])[:_ENOUGH_TO_FIT]
            if len(first) == _ENOUGH_TO_FIT:
                break
        return fitted_grid(first, self.options.voxel_mm, snapshot.scanner), len(first) == _ENOUGH_TO_FIT

    def of(self, snapshot: Snapshot) -> Image:
        parts, counted, stays = snapshot.record.summary.parts, self._counted, True
        if counted is None or counted[1] > parts:
            grid, stays = self._grid(snapshot)
            counted = Histogram.empty(grid), 0
        stored = counted[0].plus(self._stored(snapshot, counted[1]))
        self._counted = (stored, parts) if stays else None
        whole, photons = stored.plus(self._waiting(snapshot)), self.options.photons
        data = replace(self.options, voxel_mm=whole.grid.voxel_mm).finish(whole.counts.T, ())
        unit = "vertices" if photons == 3 else "pairs"
        return Image(
            data, whole.grid.affine, "histogram", whole.inside, snapshot.result.account, unit=unit, photons=photons
        )
