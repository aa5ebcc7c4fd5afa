"""The paper's experiment: point sources along x and z, and three methods."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from .backends.settings import METHODS
from .fit.solver import Fit
from .simulation import Point, simulate_chunks
from .values.checks import whole_number
from .values.errors import InputError
from .values.progress import progress_bar
from .values.scanner import Scanner
from .values.scanner_values import ScannerLike, as_scanner
from .values.threads import core_count

__all__ = ["StudyRow", "run_study"]

PAPER_MEAN_ERROR_MM = {"trio": 16.2, "treco": 30.5, "ereco": 180.0}
_CHI2_95 = 7.8147  # three degrees of freedom


@dataclass(frozen=True)
class StudyRow:
    """One method at one source position. Bias is true minus reconstructed, as in the paper."""

    method: str
    source_x_mm: float
    source_z_mm: float
    events: int
    unsolved_share: float
    mean_error_mm: float
    bias_x_mm: float
    bias_y_mm: float
    bias_z_mm: float
    mean_error_se_mm: float
    bias_x_se_mm: float
    bias_y_se_mm: float
    bias_z_se_mm: float
    coverage_95: float


def source_points(scanner: Scanner, step_mm: float | None) -> list[Point]:
    """The centre, and ten steps along each of x and z. The paper's 20 mm shrink for a small scanner."""
    steps = (min(20, 0.05 * scanner.radius_mm), min(20, 0.025 * scanner.length_mm))
    if step_mm is not None and not step_mm > 0:
        raise InputError(f"step_mm must be positive, not {step_mm}", "step_mm")
    dx, dz = steps if step_mm is None else (step_mm, step_mm)
    return [Point(k * dx, 0, 0) for k in range(11)] + [Point(0, 0, k * dz) for k in range(1, 11)]


def _mahalanobis2(miss: np.ndarray, c: np.ndarray) -> np.ndarray:
    """By elimination: a singular matrix then spoils only its own event."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = c.transpose(1, 2, 0).astype(float)
    with np.errstate(all="ignore"):
        yy, yz, zz = yy - xy * xy / xx, yz - xy * xz / xx, zz - xz * xz / xx
        y, z = miss[1] - miss[0] * xy / xx, miss[2] - miss[0] * xz / xx
        return miss[0] ** 2 / xx + y * y / yy + (z - y * yz / yy) ** 2 / (zz - yz * yz / yy)


def run_study(
    scanner: ScannerLike = "quadra",
    events: int = 500_000,
    *,
    seed: int = 0,
    threshold_kev: float | None = None,
    step_mm: float | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> list[StudyRow]:
    """Simulate `events` triples at each of 21 positions, and reconstruct them by each method."""
    fit = Fit(as_scanner(scanner), backend=backend, threads=threads)
    events, seed = whole_number("events", events, 2), whole_number("seed", seed, 0)
    points = source_points(fit.scanner, step_mm)
    streams = [
        simulate_chunks(
            events, point, fit.scanner, seed=len(points) * seed + k, threshold_kev=threshold_kev, backend=backend
        )
        for k, point in enumerate(points)
    ]

    def at_point(k: int) -> list[StudyRow]:
        point = points[k]
        sums = {method: np.zeros(10) for method in METHODS}  # solved, covered, four sums, four sums of squares
        for chunk in streams[k]:
            for method in METHODS:
                found = dataclasses.replace(fit, method=method, threads=1)(*chunk.arrays)
                good = found.status == 0
                miss = np.array([[point.x_mm], [0], [point.z_mm]]) - found.position_mm.T
                covered = good & (_mahalanobis2(miss, found.covariance_mm2) < _CHI2_95)
                values = np.vstack([np.sqrt((miss * miss).sum(axis=0)), miss]).compress(good, axis=1)
                sums[method] += [good.sum(), covered.sum(), *values.sum(axis=1), *(values * values).sum(axis=1)]
            bar.update(len(chunk))
        rows = []
        for method, total in sums.items():
            with np.errstate(all="ignore"):
                solved, mean = total[0], total[2:6] / total[0]
                error = np.sqrt((total[6:] / solved - mean * mean) / (solved - 1))
                figures = np.array([1 - solved / events, *mean, *error, total[1] / solved]).tolist()
            rows.append(StudyRow(method, float(point.x_mm), float(point.z_mm), events, *figures))
        return rows

    with (
        progress_bar(progress, events * len(points), " events", "study") as bar,
        ThreadPoolExecutor(threads or core_count()) as pool,
    ):
        return [row for rows in pool.map(at_point, range(len(points))) for row in rows]
