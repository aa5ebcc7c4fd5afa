"""The figures of docs/calibration.md and docs/checks.md."""

import argparse
import dataclasses
import itertools
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, chdir
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from flaws import CHARGE, RAW, VENDOR, Flaws, brain_ring, flawed, truth_of
from measure_geant4 import CASES

from trio_gpu import (
    InputError,
    InputWarning,
    Scanner,
    calibrate_files,
    check_files,
    ratio_files,
    reconstruct,
    reconstruct_files,
    simulate_scan,
)
from trio_gpu.checks.watch import Watch
from trio_gpu.simulation import Cylinder, Kind, Point, Sphere
from trio_gpu.values.codes import KINDS
from trio_gpu.values.presets import preset

BODY = (80, 150)
FRACTION = 0.2


def phantom_scan(scanner: Scanner, mbq: float, seconds: float, **options: Any) -> Any:
    return simulate_scan(
        Cylinder(*BODY), scanner, activity_mbq=mbq, seconds=seconds, water_cylinder=BODY, crystal_ids=True, **options
    )


def mean_error_mm(singles: Any, scanner: Scanner) -> float:
    """Of the clean triples that are kept."""
    found = reconstruct(singles, scanner=scanner, accept=[*KINDS])
    true_mm = np.column_stack([found.labels[f"true_{axis}_mm"] for axis in "xyz"])
    return float(np.linalg.norm(found.position_mm - true_mm, axis=1)[found.labels["true_kind"] == Kind.TRUE].mean())


def _judged(what: str, singles: Any, scanner: Scanner, mu_map: Any) -> None:
    ratio = ratio_files(
        singles, scanner, mu_map=mu_map, fov_mm=(200,) * 3, voxel_mm=8, most_pairs=300_000, accept=[*KINDS]
    )
    whole = ratio.regions[0]
    print(f"  {what}: mean error {mean_error_mm(singles, scanner):.2f} mm; the fraction over the truth ", end="")
    print(
        f"{whole.fraction / FRACTION:.3f} ± {whole.sigma / FRACTION:.3f}",
        *ratio.account.warnings,
        sep="\n    ",
        flush=True,
    )


def _before_and_after(true: Scanner, seconds: float, cases: dict[str, Flaws], source_mbq: float = 2) -> None:
    stated = dataclasses.replace(true, timing_power=0)
    first = phantom_scan(true, source_mbq, seconds, truth=False).to_arrow()
    second = phantom_scan(true, 10, 0.8 * min(seconds, 1), three_photon_fraction=FRACTION, seed=1)
    singles, mu_map = second.to_arrow(), second.mu_map()
    _judged("perfect", singles, true, mu_map)
    for name, flaws in cases.items():
        new, other = calibrate_files(flawed(first, flaws, true), scanner=stated), flawed(singles, flaws, true)
        gain, offset_ps, efficiency = truth_of(flaws, true)
        table, live = new.scanner.geometry.as_table(), efficiency > 0
        left = np.quantile(np.abs(table["gain"] / gain - 1)[live], 0.68), (table["offset_ps"] - offset_ps)[live].std()
        print(f"{name}: left over are {left[0]:.2%} in gain and {left[1]:.0f} ps", new.summary(), sep="\n")
        if flaws.per_kev == 1:
            _judged("before", other, stated, mu_map)
        _judged("after", other, new.scanner, mu_map)


def lso() -> None:
    _before_and_after(brain_ring(), 3, {"raw": RAW, "charge": CHARGE})


def bgo() -> None:
    _before_and_after(brain_ring("BGO"), 3, {"raw": RAW, "charge": CHARGE})


def blank() -> None:
    _before_and_after(brain_ring(), 10, {"raw": RAW}, source_mbq=0)


def vendor() -> None:
    _before_and_after(dataclasses.replace(preset("quadra-as-built"), timing_power=0.5), 0.5, {"vendor": VENDOR}, 10)


def sound_scans(count: int, most_singles: float) -> Iterator[tuple[str, Any, Scanner]]:
    """Of 100 singles up, on ten scanners, with any source, rate, fraction and threshold."""
    names = "quadra", "quadra-10pct-fwhm", "quadra-as-built", "discovery-mi-as-built", "safir-as-built"
    scanners = [*map(preset, names), CASES["small ring"].scanner, CASES["panels"].scanner, brain_ring("BGO")]
    scanners += [brain_ring(dead_time_ns=200), brain_ring("plastic", crystal_depth_mm=30)]
    for seed, scanner in zip(range(count), itertools.cycle(scanners)):
        rng, reach = np.random.default_rng(seed), scanner.radius_mm
        size = rng.uniform(0.1, 0.5) * reach
        source: Any = [Cylinder(size, 2 * size), Sphere(0.2 * size, (0.7 * size, 0, 0)), Point(0, 0.5 * size, 0)][
            seed % 3
        ]
        options: dict[str, Any] = {"activity_mbq": rng.choice([0.1, 1, 10, 30, 200]), "seed": seed, "truth": False}
        options |= {"three_photon_fraction": rng.choice([0.005, 0.005, 0.3, 1]), "crystal_ids": rng.random() < 0.5}
        options |= {"water_cylinder": (size, 2 * size) if rng.random() < 0.7 else None}
        options |= {
            "intrinsic_mbq": scanner.intrinsic_mbq * (rng.random() < 0.7),
            "threshold_kev": rng.choice([30, 60, 150]),
        }
        singles = int(np.exp(rng.uniform(np.log(100), np.log(most_singles))))
        seconds = 2 * singles / (options["activity_mbq"] + options["intrinsic_mbq"]) / 1e6
        table = simulate_scan(source, scanner, seconds=seconds, **options).to_arrow()[:singles]
        yield f"scan {seed} of {len(table):,} singles, {source}, {options}, {scanner}", table, scanner


def false_alarms(scans: Iterator[tuple[str, Any, Scanner]]) -> list[str]:
    found = []
    for what, table, scanner in scans:
        try:
            found += [f"{what}: {text}" for text in check_files(table, scanner=scanner).warnings]
        except InputError as error:
            found.append(f"{what}: {error}")
    return found


def alarms() -> None:
    found = false_alarms(sound_scans(1000, 3e6))
    print(*found, f"{len(found)} warnings in 1,000 sound scans", sep="\n")


def _seconds(*words: str) -> float:
    start = time.perf_counter()
    subprocess.run([Path(sys.executable).with_name("trio"), *words], check=True, capture_output=True)
    return time.perf_counter() - start


def _reading_s(path: str, checked: bool) -> float:
    with ExitStack() as patches:
        if not checked:
            patches.enter_context(mock.patch.object(Watch, "push", lambda _, blocks, ends: blocks))
        return timeit.timeit(lambda: reconstruct_files(path, "v.parquet"), number=1)


def speed() -> None:
    """Of 50 M singles with ids. The checks' cost is that of reading with them, less that without."""
    for scanner, mbq, seconds in ((preset("quadra-as-built"), 10, 1.7), (brain_ring(), 10, 5)):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            singles = phantom_scan(scanner, mbq, seconds, truth=False).save("s.arrow")
            reconstructing = min(_seconds("reconstruct", "s.arrow", "-o", "v.parquet") for _ in range(2))
            calibrating = _seconds("calibrate", "s.arrow", "-o", "new.toml")
            checked, plain = np.min([[_reading_s("s.arrow", each) for each in (True, False)] for _ in range(6)], axis=0)
        print(f"{singles:,} singles: {reconstructing:.1f} s to reconstruct, of which the checks take ", end="")
        print(f"{(checked - plain) / reconstructing:.1%}; {calibrating / reconstructing:.1f} times that to calibrate")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (lso, bgo, blank, vendor, alarms, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore", InputWarning)
    parts[parser.parse_args().part]()
