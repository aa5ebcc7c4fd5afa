"""What attenuates and scatters photons on their way to the crystals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..values.errors import InputError
from ..values.geometry.ring import Ring
from ..values.scanner import Scanner
from ..values.volume import Volume

WATER_PER_CM = 0.096  # at 511 keV
MATTER_PER_CM = 0.002  # twenty times air's: whatever is thinner may lie outside the bore
_USUAL_PER_CM = (0.018, 0.7)  # from under lung's to steel's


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

    def check_inside(self, scanner: Scanner, field: str) -> None:
        """It may be longer than the scanner, as a patient is."""
        crystals = scanner.geometry
        (_, _, middle_mm), _, _, length_mm = crystals.envelope
        beyond_an_end = max(self.low_mm - middle_mm, middle_mm - self.high_mm) >= length_mm / 2
        if isinstance(crystals, Ring):
            touches = self.reach_mm > crystals.radius_mm
        else:  # between panels, it may reach past their distance
            touches = self.per_cm(*crystals.random_points(np.random.default_rng(0), 50_000)).max() > MATTER_PER_CM
        if touches or beyond_an_end:
            raise InputError(
                f"{self.mu_map.where if self.mu_map else 'the water cylinder'}: the body lies outside the bore: it "
                f"reaches {self.reach_mm:.0f} mm from the axis, with z from {self.low_mm:.0f} to {self.high_mm:.0f} "
                f"mm; {bore_text(scanner)}",
                field,
            )


def bore_text(scanner: Scanner) -> str:
    centre = np.rint(scanner.geometry.envelope.centre_mm).astype(int).tolist()
    text = f"the scanner's radius is {scanner.radius_mm:g} mm and its length {scanner.length_mm:g} mm"
    return text + f", around {centre} mm" * any(centre)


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


def _mapped_body(mu_map: Volume) -> Body:
    places = mu_map.places(_outline(mu_map.data > MATTER_PER_CM))
    if not places.size:
        return AIR
    half = np.abs(mu_map.affine[:, :3]).sum(axis=1) / 2
    bounds = np.array([places.min(axis=1) - half, places.max(axis=1) + half])
    x, y, _ = bounds.mean(axis=0)
    radius = np.hypot(places[0] - x, places[1] - y).max() + math.hypot(*half[:2])
    return Body((x, y), radius, bounds[0, 2], bounds[1, 2], mu_map, float(np.hypot(*places[:2]).max()), bounds)


def _typical(values: np.ndarray) -> float:
    """The median of what is not air or the map's empty corners."""
    positive = values[values > 1e-3 * values.max()]
    return float(np.median(positive[positive > 0.2 * np.quantile(positive, 0.9)]))


def from_mu_map(given: Volume) -> Body:
    given.check("mu_map")
    least, most = float(given.data.min()), float(given.data.max())
    wanted = "a mu-map is in 1/cm at 511 keV, where water has 0.096"
    if least < -0.02:
        guess = "it looks like a CT in Hounsfield units, so give it as the CT" if least < -100 else wanted
        raise InputError(f"{given.where}: its values go down to {least:.3g}: {guess}", "mu_map")
    if most > 0 and not _USUAL_PER_CM[0] < (typical := _typical(given.data)) < _USUAL_PER_CM[1]:
        guess = "1/mm" if typical < _USUAL_PER_CM[0] else "g/cm3" if typical < 3 else "1/m" if typical < 70 else "CT"
        raise InputError(
            f"{given.where}: its typical value is {typical:.3g}, as if its unit were {guess}; {wanted}", "mu_map"
        )
    if most > 10:
        raise InputError(f"{given.where}: its values go up to {most:.3g}, five times lead's; {wanted}", "mu_map")
    return _mapped_body(Volume(np.maximum(given.data, 0, order="C"), given.affine, given.where))


def from_ct(given: Volume) -> Body:
    """By the two lines of Carney et al. (2006) for 120 kVp, which meet at 47 HU."""
    given.check("ct")
    least, most = float(given.data.min()), float(given.data.max())
    if least > -200 and not (most - least > 5 and np.quantile(given.data, 0.9) < 500):
        guess = "it looks like a mu-map" if most < 5 else "subtract its offset"
        raise InputError(
            f"{given.where}: its values run from {least:.3g} to {most:.3g}, but a CT is in Hounsfield units, where "
            f"air is -1000; {guess}",
            "ct",
        )
    above_air = np.clip(given.data + 1000, 0, 30_000)
    mu = np.where(above_air < 1047, 9.6e-5 * above_air, 5.1e-5 * above_air + 4.71e-2)
    mu[above_air < 50] = 0  # the noise of air, which would fill the whole field with matter
    return _mapped_body(Volume(np.ascontiguousarray(mu, np.float32), given.affine, given.where))
