"""The figures of docs/isotopes.md."""

import argparse
import dataclasses
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from phantoms import QUADRA

from trio_gpu import InputWarning, image_files, ratio_files, reconstruct, reconstruct_files, simulate_scan
from trio_gpu.simulation import Cylinder, Kind, Point
from trio_gpu.values.codes import KINDS
from trio_gpu.values.isotopes import ISOTOPES

BODY = (40, 80)


def water_scan(isotope: str | None, mbq: float, seconds: float, **options: Any) -> Any:
    options = {"water_cylinder": BODY, "intrinsic_mbq": 0, "scanner": QUADRA, **options}
    return simulate_scan(Cylinder(*BODY), isotope=isotope, activity_mbq=mbq, seconds=seconds, **options)


def unnamed(scan: Any) -> Any:
    """The scan, as if its file did not record the isotope."""
    kept = {name: value for name, value in scan.metadata.items() if name != "isotope"}
    return type("Unnamed", (type(scan),), {"metadata": kept})(
        *(getattr(scan, f.name) for f in dataclasses.fields(scan))
    )


def fraction_of(scan: Any, mu_map: Any, isotope: str | None = None) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        reconstruct_files(scan, path := Path(folder, "v.parquet"), pairs=True, most_pairs=500_000, isotope=isotope)
        return ratio_files(path, mu_map=mu_map, fov_mm=(120,) * 3, voxel_mm=6, iterations=4, accept=[*KINDS])


def _print_fraction(what: str, ratio: Any) -> None:
    whole = ratio.regions[0]
    text = f"{what}: {whole.fraction / 0.005:.3f} ± {whole.sigma / 0.005:.3f}"
    print(text, *ratio.account.warnings, sep="\n    ", flush=True)


def fractions() -> None:
    """At 0.5%, from 2 x 10^7 annihilations."""
    for seed, name in enumerate(("Na-22", "Sc-44", "I-124")):
        scan = water_scan(name, 5 / ISOTOPES[name].branching, 4, truth=False, seed=seed)
        _print_fraction(name, fraction_of(scan, scan.mu_map()))
        _print_fraction(f"{name}, taken for F-18", fraction_of(unnamed(scan), scan.mu_map(), "F-18"))
    scan = water_scan("Na-22", 5, 4, truth=False, lifetime_ps=0, seed=3)
    _print_fraction("Na-22 with no lifetime at all", fraction_of(scan, scan.mu_map()))


def lifetimes() -> None:
    cases = [
        ("Na-22", 160, 0.1),
        ("Na-22", 1800, 0.1),
        ("I-124", 1800, 0.4),
        ("Na-22", 90_000, 0.02),
        ("Na-22", 1800, 1),
    ]
    for name, lifetime_ps, mbq in cases:
        options: dict[str, Any] = {"isotope": name, "lifetime_ps": lifetime_ps, "three_photon_fraction": 1}
        scan = simulate_scan(Point(), QUADRA, activity_mbq=mbq, seconds=3 / mbq, intrinsic_mbq=0, **options)
        found = reconstruct(scan.to_arrow())
        measured = found.labels["lifetime_ps"][found.labels["true_kind"] == Kind.TRUE]
        seen = measured[np.isfinite(measured)]
        print(
            f"{name}, {lifetime_ps} ps, {mbq} MBq: {len(seen) / len(measured):.0%} have one, whose mean is ",
            end="",
        )
        print(f"{seen.mean() / lifetime_ps:.3f} ± {seen.std() / len(seen) ** 0.5 / lifetime_ps:.3f} of that")


def activity() -> None:
    """Scans of one half-life, at a few hundred Bq."""
    for name in ("F-18", "Ga-68", "Cu-64"):
        isotope = ISOTOPES[name]
        mbq = 2 / isotope.branching / isotope.half_life_s
        scan = water_scan(name, mbq, isotope.half_life_s, truth=False)
        image = image_files(scan, mu_map=scan.mu_map(), photons=2, bq_per_ml=True, voxel_mm=5, fov_mm=(130,) * 3)
        print(f"{name}: {image.data.sum() * 0.125 / (1e6 * mbq * 0.995):.3f}", *image.account.warnings)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fractions, lifetimes, activity)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore", InputWarning)
    parts[parser.parse_args().part]()
