"""The figures of docs/scans.md and docs/selection.md, from simulated scans of the water cylinder."""

import argparse
import itertools
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from trio_gpu import Scanner, Selection, simulate_scan
from trio_gpu.coincidences.pieces import Pieces
from trio_gpu.coincidences.sorter import Sorter
from trio_gpu.fit.solver import Fit
from trio_gpu.simulation import Cylinder, Kind, Point
from trio_gpu.values.account import Account
from trio_gpu.values.hits import Hits

QUADRA = Scanner(energy_fwhm_at_511=0.1)
_SMALL = {"radius_mm": 150, "length_mm": 300, "rings": 90, "crystals_per_ring": 280}
SCANNERS = {
    "Quadra, 10% FWHM": QUADRA,
    "Quadra, the paper's 23%": Scanner(),
    "ring of 150 mm": Scanner(energy_fwhm_at_511=0.1, **_SMALL),  # type: ignore[arg-type]
    "BGO, 15%, 500 ps": Scanner(crt_ps=500, energy_fwhm_at_511=0.15, crystal_material="BGO"),
}


def water_scan(mbq: float, decays: float, scanner: Scanner = QUADRA, **options: Any) -> Any:
    """The cylinder is 200 mm across and long in the Quadra, and smaller in a smaller ring."""
    radius = min(100, scanner.radius_mm / 3)
    options.setdefault("source", Cylinder(radius, 2 * radius))
    options.setdefault("water_cylinder", (radius, 2 * radius))
    return simulate_scan(scanner=scanner, activity_mbq=mbq, seconds=decays / mbq / 1e6, **options)


def later(singles: Any, seconds: float) -> Any:
    """An Arrow table or batch of the same singles, on a clock that has gone on by so much."""
    moved = pa.array(singles["t_ps"].to_numpy() + round(seconds * 1e12))
    return singles.set_column(singles.schema.get_field_index("t_ps"), "t_ps", moved)


def write_repeated(table: Any, seconds: float, times: int, path: Path) -> int:
    """The same singles again and again, on a clock that goes on."""
    with pa.ipc.new_file(path, table.schema) as file:
        for lap, batch in itertools.product(range(times), table.to_batches()):
            file.write(later(batch, lap * seconds))
    return times * len(table)


def clean_decays(hits: Hits) -> np.ndarray:
    """The numbers of the three-photon decays whose photons all came unscattered and whole."""
    decay, count = np.unique(
        hits.labels["true_decay"][hits.labels["true_clean"] & (hits.labels["true_photons"] == 3)], return_counts=True
    )
    return decay[count == 3]


def clean_share(n: int = 400_000, **options: Any) -> float:
    scan = water_scan(0.1, n, three_photon_fraction=1, intrinsic_mbq=0, **options)
    return sum(len(clean_decays(hits)) for hits, _ in scan.blocks()) / n


def shares() -> None:
    print(f"clean triples of the cylinder's three-photon decays: {clean_share():.2%}")
    for where, x in (("centre", 0), ("rim, at 95 mm", 95)):
        print(f"  at the {where}: {clean_share(source=Point(x, 0, 0)):.2%}")
    print(f"  of a point in air: {clean_share(source=Point(), water_cylinder=None):.1%}")
    table = water_scan(0.1, 1e6, three_photon_fraction=0, intrinsic_mbq=0).to_arrow()
    singles = np.bincount(table["true_decay"].to_numpy())
    energy = np.bincount(table["true_decay"].to_numpy(), table["e_kev"].to_numpy())
    print(f"two-photon decays with three singles: {(singles == 3).sum() / 1e6:.1%}")
    print(f"  that sum to 1022 ± 100 keV: {((singles == 3) & (np.abs(energy - 1022) < 100)).sum() / 1e6:.1%}")
    for mbq in (10, 100):
        print(f"{mbq} MBq: {water_scan(mbq, 1e6).to_arrow().num_rows * mbq / 1e6:.1f} M singles a second")


def selected(scan: Any, radius_mm: float) -> Counter[str]:
    """Clean triples and how many came out good; the good vertices near the body by kind; and all accidentals."""
    tally, account = Counter[str](), Account()

    def blocks() -> Any:
        for hits, _ in scan.blocks():
            tally["clean in all"] += len(clean_decays(hits))
            yield hits

    sorter = Sorter(Fit(scan.scanner, selection=Selection()))
    for found in map(sorter.sort, Pieces().push(blocks(), True, sorter.before_ps, sorter.after_ps)):
        account.add(found.account)
        kind, (x, y, z) = found.events.labels["true_kind"], found.vertices.position_mm.T
        near = (np.hypot(x, y) < radius_mm + 30) & (np.abs(z) < radius_mm + 30)
        tally.update(Kind(each).name for each in kind[near].tolist())
        tally.update(near=int(near.sum()), kept=int((kind == Kind.TRUE).sum()))
        tally["accidentals"] += int((kind == Kind.ACCIDENTAL).sum())
    tally["delayed"] = round(account.accidentals)
    return tally


def selection() -> None:
    for name, scanner in SCANNERS.items():
        for mbq in (1, 3, 10, 30, 100) if scanner is QUADRA else (1, 10, 100):
            decays = 2e7 if scanner is QUADRA and mbq >= 10 else 1e7
            tally = selected(water_scan(mbq, decays, scanner), min(100, scanner.radius_mm / 3))
            kinds = Kind.TRUE, Kind.SCATTERED, Kind.TWO_PHOTON, Kind.ACCIDENTAL
            cells = [f"{tally['clean in all'] / decays * 1e6:.0f}", f"{tally['kept'] / tally['clean in all']:.0%}"]
            cells += [f"{tally[kind.name] / tally['near']:.1%}" for kind in kinds]
            cells.append(f"{tally['delayed'] / max(tally['accidentals'], 1):.2f} of {tally['accidentals']:,}")
            print(f"| {name} | {mbq} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (shares, selection)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
