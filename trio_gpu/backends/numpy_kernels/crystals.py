"""Where the crystals are."""

from typing import NamedTuple

import numpy as np

from ...values.geometry.lookup import Field
from ...values.geometry.ring import Ring
from ..detector import Detector
from .plane import NEVER, Array


class Site(NamedTuple):
    crystal: Array
    beyond_mm: Array
    offset_mm: Array  # (3, n)
    array: Array

    def take(self, index: Array) -> "Site":
        return Site(*(column.take(index, axis=-1) for column in self))


def _site_in_ring(ring: Ring, at: Array) -> Site:
    depth, width, height = ring.crystal_mm
    turn = np.arctan2(at[1], at[0]) / (2 * np.pi) % 1 * ring.crystals_per_ring
    rise = (at[2] + ring.length_mm / 2) / height
    around, along = np.floor(np.clip(turn, 0, ring.crystals_per_ring - 1)), np.floor(np.clip(rise, 0, ring.rings - 1))
    deep = np.hypot(at[0], at[1]) - (ring.radius_mm + depth / 2)
    offset = np.stack([deep, (turn - around - 0.5) * width, (rise - along - 0.5) * height])
    inside = (np.abs(deep) < depth / 2) & (np.abs(at[2]) < ring.length_mm / 2)
    crystal = along.astype(int) * ring.crystals_per_ring + around.astype(int)
    return Site(crystal, np.where(inside, np.float32(-1), NEVER), offset, 0 * crystal)


def site_at(detector: Detector, at: Array) -> Site:
    if isinstance(detector.crystals, Ring):
        return _site_in_ring(detector.crystals, at)
    sites = detector.crystals.lookup.sites(at)
    return Site(sites.crystal, detector.crystals.lookup.beyond_mm(sites), sites.offset_mm, sites.array)


def clearance_mm(detector: Detector, at: Array) -> Array:
    if isinstance(detector.crystals, Ring):
        return np.zeros_like(at[0])
    return detector.part("clearance").take(detector.crystals.lookup.cells.cell_at(at))


def way_out(detector: Detector, site: Site, at: Array, heading: Array) -> tuple[Array, Array]:
    """The way to the crystal's surface, and on across the gap to the next one."""
    if isinstance(detector.crystals, Ring):
        x, y = at[:2] / np.hypot(at[0], at[1])
        cosine = np.stack([x * heading[0] + y * heading[1], x * heading[1] - y * heading[0], heading[2]])
        half, gap = np.array(detector.crystals.crystal_mm, np.float32)[:, None] / 2, np.zeros_like(cosine)
    else:
        lookup = detector.crystals.lookup
        cosine = lookup.in_frame(site.array, heading)
        half, gap = lookup.field(Field.CRYSTAL_HALF, site.array), lookup.field(Field.GAP, site.array)
    slant = 1 / (np.abs(cosine) + 1e-6)
    to_face = (half - np.where(cosine < 0, -site.offset_mm, site.offset_mm)) * slant
    face = to_face.argmin(axis=0), np.arange(at.shape[1])
    return to_face[face], (gap * slant)[face]
