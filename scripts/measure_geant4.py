"""Our transport beside Geant4's, and the fit's honesty, on three scanners. docs/scans.md has the results."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from trio_gpu import Scanner, Status, reconstruct, simulate_scan
from trio_gpu.simulation import Cylinder, Kind
from trio_gpu.values.presets import preset

PHOTOPEAK_KEV = (457, 576)
CHI2_OF_95_PERCENT = 7.815


class Rates(NamedTuple):
    """Per decay, with 10% FWHM and a threshold of 30 keV."""

    clean_triples: float  # of three-photon decays
    photopeak_pairs: float  # of two-photon decays
    singles_of_two: float
    singles_of_three: float


class Case(NamedTuple):
    scanner: Scanner
    source: Cylinder
    body: dict[str, Any]
    geant4: Rates  # by GATE 10.1.1 and Geant4 11.4.2, with G4EmStandardPhysics


def _blocks(material: str, size_mm: tuple[float, float], block: int, radius_mm: float, **layout: float) -> Scanner:
    sizes: dict[str, Any] = {"crystal_width_mm": size_mm[0], "crystal_height_mm": size_mm[0]}
    sizes |= {"crystal_depth_mm": size_mm[1], "block_around": block, "block_along": block, "radius_mm": radius_mm}
    return Scanner(energy_fwhm_at_511=0.1, crystal_material=material, layout=layout, **sizes)


_SMALL = Cylinder(48, 96), {"water_cylinder": (50, 100)}
CASES = {
    "Quadra": Case(
        preset("quadra-as-built"),
        Cylinder(98, 196),
        {"mu_map": Path(__file__).parents[1] / "tests/data/geant4/mu.nii.gz"},
        Rates(0.01623, 0.06796, 1.421, 2.210),
    ),
    "small ring": Case(
        _blocks("LSO", (4, 15), 12, 150, sides=16, blocks_along=5, crystal_gap_mm=0.2, block_gap_mm=2),
        *_SMALL,
        Rates(0.014538, 0.043437, 0.8174, 1.4326),
    ),
    "panels": Case(
        _blocks("BGO", (2, 12), 16, 130, sides=4, blocks_around=6, blocks_along=7, crystal_gap_mm=0.1, block_gap_mm=1),
        *_SMALL,
        Rates(0.013645, 0.040488, 0.8326, 1.4765),
    ),
}


def scan_of(case: Case, decays: float, fraction: float, seed: int = 0) -> pa.Table:
    options: dict[str, Any] = {"three_photon_fraction": fraction, "intrinsic_mbq": 0, "seed": seed} | case.body
    return simulate_scan(case.source, case.scanner, activity_mbq=1, seconds=decays / 1e6, **options).to_arrow()


def _decays_with(singles: pa.Table, counted: np.ndarray, least: int) -> int:
    return int((np.unique(singles["true_decay"].to_numpy()[counted], return_counts=True)[1] >= least).sum())


def clean_triples(singles: pa.Table) -> int:
    return _decays_with(singles, singles["true_clean"].to_numpy() != 0, 3)


def rates(case: Case, decays: float, seed: int = 0) -> Rates:
    two, three = (scan_of(case, decays, fraction, seed) for fraction in (0, 1))
    energy = two["e_kev"].to_numpy()
    pairs = _decays_with(two, (energy > PHOTOPEAK_KEV[0]) & (energy < PHOTOPEAK_KEV[1]), 2)
    return Rates(*(count / decays for count in (clean_triples(three), pairs, len(two), len(three))))


def honesty(singles: pa.Table, scanner: Scanner) -> tuple[float, float]:
    """The share of clean triples that is kept, and the share of those within their 95% ellipsoid."""
    found = reconstruct(singles, scanner=scanner)
    found = found[(found.status == Status.OK) & (found.labels["true_kind"] == Kind.TRUE)]
    error = found.position_mm - np.column_stack([found.labels[f"true_{axis}_mm"] for axis in "xyz"])
    chi2 = (error * np.linalg.solve(found.covariance_mm2.astype(float), error[..., None])[..., 0]).sum(axis=1)
    return len(found) / clean_triples(singles), float((chi2 < CHI2_OF_95_PERCENT).mean())


def honesty_of(case: Case, decays: float, seed: int = 0) -> tuple[float, float]:
    """With a timing sigma that grows as one over the root of the energy."""
    case = case._replace(scanner=dataclasses.replace(case.scanner, timing_power=0.5))
    return honesty(scan_of(case, decays, 1, seed), case.scanner)


if __name__ == "__main__":
    for name, case in CASES.items():
        ratios = np.divide(rates(case, 4e6), case.geant4)
        print(f"{name}: ours over Geant4's:", ", ".join(map("{} {:.3f}".format, Rates._fields, ratios)))
        print("  kept {:.1%}, and within their ellipsoid {:.1%}".format(*honesty_of(case, 2e6)), flush=True)
