"""What a scanner does to a photon. Vectors are component first: (xyz, ...)."""

import math

import numpy as np

from ..values.errors import InputError
from ..values.scanner import LIGHT_MM_PER_PS, Scanner, time_sigma_at

DEFAULT_THRESHOLD_KEV = 30.0
_SOFT_PHOTON_KEV = 100.0  # nine triples in ten have none softer


def check_threshold(threshold_kev: float) -> None:
    if not 0 <= threshold_kev < np.inf:
        raise InputError(f"threshold_kev must be finite and not negative, not {threshold_kev}", "threshold_kev")


def threshold_for(scanner: Scanner, threshold_kev: float | None = None) -> float:
    """The one that is given, or else the scanner's, or else the default."""
    chosen = next(kev for kev in (threshold_kev, scanner.threshold_kev, DEFAULT_THRESHOLD_KEV) if kev is not None)
    check_threshold(chosen)
    return chosen


def thresholds_differ(first_kev: float, second_kev: float) -> bool:
    """Near 30 keV and below, a spectrum is too sparse to tell, and few triples have so soft a photon."""
    lower, higher = sorted((first_kev, second_kev))
    return higher > 1.05 * max(lower, DEFAULT_THRESHOLD_KEV) + 8


def difference_sigma_ps(scanner: Scanner) -> float:
    """Of the time between a soft photon and a hard one."""
    return math.hypot(scanner.time_sigma_ps, time_sigma_at(scanner, _SOFT_PHOTON_KEV))


def most_blur_ps(scanner: Scanner) -> int:
    """No time is blurred by more than this."""
    return math.ceil(10 * time_sigma_at(scanner, 0))


def most_offset_ps(scanner: Scanner) -> int:
    """By which calibration can move a time."""
    offset_ps, walk = scanner.geometry.offset_ps, scanner.time_walk_ps
    most = [
        0 if each is None else math.ceil(np.abs(each).max()) + 1 for each in (offset_ps, walk and np.array(walk)[:, 1])
    ]
    return sum(most)


def default_window_ps(scanner: Scanner) -> float:
    """Light's time along the scanner's diagonal, and two resolving times of a soft photon with a hard one."""
    resolving_ps = scanner.crt_ps * (difference_sigma_ps(scanner) / math.hypot(*[scanner.time_sigma_ps] * 2))
    return scanner.geometry.envelope.diagonal_mm / LIGHT_MM_PER_PS + 2 * resolving_ps


def coarsest_step_ps(scanner: Scanner) -> float:
    """The widest clock step that still serves: it adds 1% to the timing noise."""
    return scanner.time_sigma_ps / 2


def flight_to_radius(origin: np.ndarray, direction: np.ndarray, radius_mm: float) -> np.ndarray:
    """Distance along each ray from inside a cylinder to its wall."""
    a = np.maximum(direction[0] ** 2 + direction[1] ** 2, 1e-30)
    half_b = origin[0] * direction[0] + origin[1] * direction[1]
    c = origin[0] ** 2 + origin[1] ** 2 - radius_mm**2
    return (np.sqrt(half_b * half_b - a * c) - half_b) / a


def enters(scanner: Scanner, origin: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each ray meets the crystals' front, and after what flight."""
    flight = flight_to_radius(origin, direction, scanner.radius_mm)
    return np.abs(origin[2] + flight * direction[2]) < scanner.length_mm / 2, flight


def interaction_flight(
    rng: np.random.Generator, scanner: Scanner, origin: np.ndarray, direction: np.ndarray, entry: np.ndarray
) -> np.ndarray:
    """Flight to a point uniform between a ray's entry and its exit through the back or the end."""
    back = flight_to_radius(origin, direction, scanner.radius_mm + scanner.crystal_depth_mm)
    with np.errstate(divide="ignore"):
        end = (np.copysign(scanner.length_mm / 2, direction[2]) - origin[2]) / direction[2]
    return entry + rng.random(entry.shape) * (np.minimum(back, end) - entry)


def smear_time(rng: np.random.Generator, scanner: Scanner, time_ps: np.ndarray, energy_kev: np.ndarray) -> np.ndarray:
    return time_ps + time_sigma_at(scanner, energy_kev) * rng.standard_normal(time_ps.shape)


def smear_energy(rng: np.random.Generator, scanner: Scanner, energy_kev: np.ndarray) -> np.ndarray:
    return energy_kev + scanner.energy_eta * np.sqrt(energy_kev) * rng.standard_normal(energy_kev.shape)
