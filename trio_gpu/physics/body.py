"""What attenuates and scatters photons on their way to the crystals."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..values.errors import InputError
from ..values.findings import Finding
from ..values.placement import Placement
from ..values.volume import Volume
from .ct import mu_of_ct
from .mu_map import WATER_PER_CM, checked_mu_map

MATTER_PER_CM = 0.002  # twenty times air's
_DENSE_PER_CM, _LEAST_CUT = 0.02, 0.01  # a map ends within the body if that share of a face is so dense


@dataclass(frozen=True, eq=False)
class Body:
    """A cylinder along z. It is water, unless `mu_map` gives what lies within it, in 1/cm at 511 keV."""

    centre_mm: tuple[float, float] = (0, 0)
    radius_mm: float = 0
    low_mm: float = 0
    high_mm: float = 0
    mu_map: Volume | None = None
    reach_mm: float = 0  # of its matter, from the scanner's axis
    bounds_mm: np.ndarray | None = None  # (2, 3): the least and the greatest x, y and z of its matter
    is_ct: bool = False
    placement: Placement = field(default_factory=Placement)  # by which the map has been moved since it was read

    @property
    def is_air(self) -> bool:
        return self.radius_mm == 0

    @property
    def most_per_cm(self) -> float:
        return WATER_PER_CM if self.mu_map is None else float(self.mu_map.data.max())

    def per_cm(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Mu at 511 keV. The coordinates broadcast."""
        across = (x - self.centre_mm[0]) ** 2 + (y - self.centre_mm[1]) ** 2
        inside = (across < self.radius_mm**2) & (z > self.low_mm) & (z < self.high_mm)
        return inside * (np.float32(WATER_PER_CM) if self.mu_map is None else self.mu_map.at(x, y, z))

    def with_map(self, mu_map: Volume) -> "Body":
        return replace(mapped_body(mu_map), is_ct=self.is_ct, placement=self.placement)

    def moved(self, by: Placement) -> "Body":
        assert self.mu_map is not None
        return replace(self.with_map(self.mu_map.moved(by.matrix)), placement=by.after(self.placement))

    @property
    def findings(self) -> list[Finding]:
        """What there is to say of its map."""
        return self.mu_map.findings_as("the CT" if self.is_ct else "the mu-map") if self.mu_map else []


AIR = Body()


def water_cylinder(sizes_mm: Sequence[float]) -> Body:
    """From its radius and length, and perhaps the x, y and z of its centre."""
    try:
        radius, length, x, y, z = map(float, [*sizes_mm, 0, 0, 0] if len(sizes_mm) == 2 else sizes_mm)
    except (TypeError, ValueError):
        radius = length = x = y = z = math.nan
    if not (0 < radius < 1e6 and 0 < length < 1e6 and math.isfinite(x + y + z)):
        raise InputError(f"water_cylinder must be a positive radius and length in mm, not {sizes_mm}", "water_cylinder")
    bounds = np.array([x, y, z]) + np.outer([-1, 1], [radius, radius, length / 2])
    return Body((x, y), radius, z - length / 2, z + length / 2, None, math.hypot(x, y) + radius, bounds)


def _outline(matter: np.ndarray) -> np.ndarray:
    """(3, n): the indices of the first and the last such voxel in each line, among which are all extremes."""
    i, j = np.nonzero(matter.any(axis=2))
    first, last = matter.argmax(axis=2)[i, j], matter.shape[2] - 1 - matter[..., ::-1].argmax(axis=2)[i, j]
    return np.concatenate([[i, j, first], [i, j, last]], axis=1)


def mapped_body(mu_map: Volume) -> Body:
    places = mu_map.places(_outline(mu_map.data > MATTER_PER_CM))
    if not places.size:
        return AIR
    half = np.abs(mu_map.affine[:, :3]).sum(axis=1) / 2
    bounds = np.array([places.min(axis=1) - half, places.max(axis=1) + half])
    x, y, _ = bounds.mean(axis=0)
    radius = np.hypot(places[0] - x, places[1] - y).max() + math.hypot(*half[:2])
    return Body((x, y), radius, bounds[0, 2], bounds[1, 2], mu_map, float(np.hypot(*places[:2]).max()), bounds)


def cut_faces(body: Body) -> list[tuple[int, int]]:
    """Those of its map's faces at which there is matter, each as the array's axis and 0 or -1."""
    if body.mu_map is None:
        return []
    data, faces = body.mu_map.data, itertools.product(range(3), (0, -1))
    return [(axis, end) for axis, end in faces if np.mean(data.take(end, axis) > _DENSE_PER_CM) > _LEAST_CUT]


def continued(body: Body, faces: Sequence[tuple[int, int]], length_mm: float) -> Body:
    """A coarser copy, in which what lies at those faces goes on for so long."""
    given = body.mu_map
    assert given is not None
    step = np.maximum(body.radius_mm / 60 // given.spacing_mm, 1).astype(int)
    more = np.zeros((3, 2), int)
    for axis, end in faces:
        more[axis, end] = math.ceil(length_mm / (step[axis] * given.spacing_mm[axis]))
    data = np.pad(given.data[:: step[0], :: step[1], :: step[2]], more, "edge")
    affine = np.column_stack([given.affine[:, :3] * step, given.affine @ [*(-more[:, 0] * step), 1]])
    return body.with_map(replace(given, data=data, affine=affine))


def from_mu_map(given: Volume) -> Body:
    return mapped_body(checked_mu_map(given))


def from_ct(given: Volume) -> Body:
    return replace(mapped_body(mu_of_ct(given)), is_ct=True)
