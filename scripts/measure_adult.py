"""An adult's fraction and randoms, for docs/ratio.md: python scripts/measure_adult.py PART FOLDER

The scans are reduced into FOLDER in frames of 0.1 s, and are found there the next time. Each takes about 10 s to make.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet
from bodies import Subject, ellipsoid

from trio_gpu import InputWarning, ratio_files, reconstruct_files, simulate_scan
from trio_gpu.simulation import Cylinder, Kind

FRACTION, FRAME_S, RADIUS_MM, LENGTH_MM = 0.005, 0.1, 130, 600
LONG_BODY = Subject(
    (132, 132, 700),
    (
        (lambda x, y, z: np.hypot(x, y) + 0 * z < RADIUS_MM, 1, 1),
        (ellipsoid((60, 0, 190), (50, 70, 110)), 0.3, 0.3),  # the lungs
        (ellipsoid((-60, 0, 190), (50, 70, 110)), 0.3, 0.3),
        (ellipsoid((-45, 0, 0), 71), 1, 3),  # the liver
    ),
)


def _adult(seed: int) -> Any:
    size = RADIUS_MM, LENGTH_MM
    options: dict[str, Any] = {"water_cylinder": size, "activity_mbq": 150, "seconds": FRAME_S, "seed": seed}
    return simulate_scan(Cylinder(*size), "quadra-10pct-fwhm", **options)


def _frames(folder: Path, name: str, count: int, scan_of: Callable[[int], Any]) -> list[Path]:
    paths = [folder / f"{name}{seed:03}.parquet" for seed in range(1, count + 1)]
    for seed, path in enumerate(paths, 1):
        if not path.exists():
            reconstruct_files(scan_of(seed), path, pairs=True, most_pairs=400_000)
    return paths


def _pull(frames: list[Path], mu_map: Any) -> float:
    whole = ratio_files(frames, mu_map=mu_map, voxel_mm=8).regions[0]
    print(f"{FRAME_S * len(frames):.1f} s: {whole.fraction / FRACTION:.3f} ± {whole.sigma / FRACTION:.3f}", flush=True)
    return float((whole.fraction - FRACTION) / whole.sigma)


def pulls(folder: Path) -> None:
    frames, mu_map = _frames(folder, "r", 60, _adult), _adult(0).mu_map()
    found = [_pull(frames[first : first + 3], mu_map) for first in range(0, 60, 3)]
    print(f"the pulls of 20 scans have a mean of {np.mean(found):.2f}, and a spread of {np.std(found, ddof=1):.2f}")


def seconds(folder: Path) -> None:
    _pull(_frames(folder, "r", 20, _adult), _adult(0).mu_map())


def long(folder: Path) -> None:
    def scan_of(seed: int) -> Any:
        return LONG_BODY.scan(folder, 250e6 * FRAME_S, mbq=250, seed=seed)

    _pull(_frames(folder, "long", 6, scan_of), LONG_BODY.mu_map())


def _in_body(table: Any, suffix: str) -> np.ndarray:
    x, y, z = (table[f"{axis}{suffix}"].to_numpy() for axis in "xyz")
    return np.asarray((np.hypot(x, y) < RADIUS_MM) & (np.abs(z) < LENGTH_MM / 2))


def randoms(folder: Path) -> None:
    true, estimate, variance = 0, 0.0, 0.0
    for path in _frames(folder, "r", 100, _adult):
        prompt, pairs = pyarrow.parquet.read_table(path), pyarrow.parquet.read_table(path.with_suffix(".pairs"))
        is_random = np.isin(prompt["true_kind"].to_numpy(), [Kind.ACCIDENTAL, Kind.INTRINSIC])
        true += int((is_random & _in_body(prompt, "_mm")).sum())
        weight = pairs["weight"].to_numpy()[(pairs["kind"].to_numpy() == 2) & _in_body(pairs, "1_mm")].astype(float)
        estimate += weight.sum()
        variance += (weight**2).sum()
    print(f"in the body, the estimate is {estimate / true:.4f} ± {(variance + true) ** 0.5 / true:.4f} of the randoms")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pulls, seconds, long, randoms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path)
    warnings.simplefilter("once", InputWarning)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.folder)
