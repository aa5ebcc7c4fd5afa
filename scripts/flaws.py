"""Flaws that are put into sound singles afterwards, by formulas that the package does not have."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from trio_gpu import Scanner


class Flaws(NamedTuple):
    """Spreads are standard deviations. With `saturates`, the energy curve and the walk have other shapes."""

    gain_spread: float = 0
    high_at_200: float = 0  # the share by which an energy of 200 keV is too high
    block_ps: float = 0
    crystal_ps: float = 0
    late_at_200_ps: float = 0
    dead_blocks: float = 0
    lost: float = 0  # the mean share of a crystal's singles
    per_kev: float = 1
    saturates: bool = False


RAW = Flaws(0.08, 0.06, 300, 30, 90, 0.02)
CHARGE = Flaws(0.1, 0.08, 600, 50, 150, 0.02, 0.05, 0.037, saturates=True)
VENDOR = Flaws(0.02, 0.05, 0, 28, 90, 0.005, 0.04)


def brain_ring(material: str = "LSO", **changes: Any) -> Scanner:
    """15,360 crystals in 192 blocks on 24 staves, with a fifth of the ring gaps."""
    values: dict[str, Any] = {"radius_mm": 190, "crystal_width_mm": 4, "crystal_height_mm": 4, "timing_power": 0.5}
    values |= {"block_around": 10, "block_along": 8, "crystal_material": material, "energy_fwhm_at_511": 0.1}
    values |= {"layout": {"sides": 24, "blocks_along": 8, "crystal_gap_mm": 0.1, "block_gap_mm": 1}}
    values |= {"crt_ps": 400, "energy_fwhm_at_511": 0.13} if material == "BGO" else {}
    return Scanner(**values | changes)


def truth_of(flaws: Flaws, scanner: Scanner) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each crystal's gain, offset and efficiency."""
    rng, block = np.random.default_rng(1), scanner.geometry.blocks(np.arange(scanner.geometry.count))
    gain = flaws.per_kev * (1 + flaws.gain_spread * rng.normal(size=len(block)))
    offset_ps = flaws.block_ps * rng.normal(size=block.max() + 1)[block]
    offset_ps += flaws.crystal_ps * rng.normal(size=len(block))
    is_live = rng.permutation(block.max() + 1) >= round(flaws.dead_blocks * (block.max() + 1))
    return gain, offset_ps, is_live[block] * (1 - 2 * flaws.lost * rng.random(len(block)))


def recorded_kev(flaws: Flaws, energy_kev: Any) -> Any:
    if flaws.saturates:
        bend = flaws.high_at_200 / (311 - 200 * flaws.high_at_200)
        return energy_kev * (1 + bend * 511) / (1 + bend * energy_kev)
    return energy_kev * (511 / energy_kev) ** (np.log1p(flaws.high_at_200) / np.log(511 / 200))


def walk_ps(flaws: Flaws, energy_kev: Any) -> Any:
    power = 1 if flaws.saturates else 0.5
    return flaws.late_at_200_ps * ((511 / energy_kev) ** power - 1) / ((511 / 200) ** power - 1)


def flawed(singles: Any, flaws: Flaws, scanner: Scanner) -> Any:
    """Of an Arrow table of singles by crystal id, in a scanner whose ids are its rows. It loses its metadata."""
    crystal, time_ps, energy_kev = (singles[name].to_numpy() for name in ("crystal", "t_ps", "e_kev"))
    gain, offset_ps, efficiency = (each[crystal] for each in truth_of(flaws, scanner))
    late_ps = np.rint(offset_ps + walk_ps(flaws, energy_kev)).astype("i8")
    changed = {"t_ps": time_ps + late_ps, "e_kev": (gain * recorded_kev(flaws, energy_kev)).astype("f4")}
    table = pa.table({name: changed.get(name, singles[name]) for name in singles.column_names})
    kept = np.flatnonzero(np.random.default_rng(2).random(len(crystal)) < efficiency)
    return table.take(kept[np.argsort(changed["t_ps"][kept], kind="stable")])
