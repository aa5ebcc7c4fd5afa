"""The figures of docs/maps.md."""

import argparse
import dataclasses
import re
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from bodies import CHEST, COLD_DRUM, HEAD, PLAIN_DRUM, SUBJECTS, Subject
from flaws import brain_ring
from phantoms import QUADRA

from trio_gpu import InputWarning, Scanner, image_files, reconstruct_files
from trio_gpu.values.codes import KINDS
from trio_gpu.values.placement import Placement, as_placement
from trio_gpu.values.presets import preset

COARSE: dict[str, Any] = {"photons": 2, "fov_mm": "auto", "voxel_mm": 8, "iterations": 4}
MIRRORINGS = ["x,y,z", "-x,y,z", "x,-y,z", "x,y,-z", "-x,-y,z", "-x,y,-z", "x,-y,-z", "-x,-y,-z", "y,x,z"]


def pairs_of(subject: Subject, folder: str, pairs: float, scanner: Scanner = QUADRA, seed: int = 0) -> Path:
    """A vertex table with about so many pairs beside it."""
    path, decays = Path(folder, "v.parquet"), 3e5
    for _ in range(2):
        scan = subject.scan(Path(folder), decays, scanner, seed=seed, three_photon_fraction=0.05)
        decays *= pairs / reconstruct_files(scan, path, pairs=True).pairs
    return path


def _aligned(path: Path, subject: Subject, wrong: Placement) -> str:
    start = time.perf_counter()
    account = image_files(path, mu_map=subject.mu_map(wrong.matrix), align_map=True, **COARSE).account
    said = re.search(r"--map-axes (\S+) --map-shift-mm (\S+);.* about (.*?) mm", str(account))
    found = said and as_placement(said[1], said[2])
    assert said and found
    left = found.after(wrong)
    text = f"{left.axes_text} is left, and {np.linalg.norm(left.shift_mm):.1f} mm; errors stated as {said[3]} mm"
    return "\n    ".join([f"{text}; {time.perf_counter() - start:.0f} s with the image", *account.warnings])


def _alignments(name: str, subject: Subject, scanner: Scanner, pairs: float, mirrorings: list[str]) -> None:
    for seed, axes in enumerate(mirrorings):
        with tempfile.TemporaryDirectory() as folder:
            wrong = as_placement(
                axes, np.random.default_rng(seed).uniform((-100, -200, -1000), (100, 200, 1000)).tolist()
            )
            assert wrong
            print(
                f"{name}, {axes}:",
                _aligned(pairs_of(subject, folder, pairs, scanner, seed), subject, wrong),
                flush=True,
            )


def align() -> None:
    """Each mirroring has a scan of its own, of 10^6 pairs."""
    for first, (name, subject) in enumerate(SUBJECTS.items()):
        _alignments(name, subject, QUADRA, 1e6, MIRRORINGS[first::3])


def harder() -> None:
    _alignments("the chest with 10^5 pairs", CHEST, QUADRA, 1e5, MIRRORINGS[4:6])
    _alignments("the chest at 550 ps", CHEST, dataclasses.replace(QUADRA, crt_ps=550), 1e6, MIRRORINGS[4:6])
    _alignments("the head in a brain ring", HEAD, brain_ring(), 1e6, MIRRORINGS[4:6])


def _of_map(path: Path, mu_map: Any, **options: Any) -> list[str]:
    found = image_files(path, mu_map=mu_map, accept=[*KINDS], **COARSE | options).account.warnings
    return [text for text in found if "mu-map" in text]


def alarms() -> None:
    """Right maps, with images of pairs and of triples."""
    scanners = [QUADRA, preset("quadra-as-built"), preset("discovery-mi-as-built"), brain_ring("BGO")]
    scans = [(subject, scanner) for subject in (HEAD, COLD_DRUM, PLAIN_DRUM, CHEST) for scanner in scanners][:-1]
    for seed, (subject, scanner) in enumerate((scans * 2)[:20]):
        with tempfile.TemporaryDirectory() as folder:
            path = pairs_of(subject, folder, pairs := (2e4, 1e5, 3e5)[seed % 3], scanner, seed)
            print(seed, f"{pairs:,.0f} pairs:", _of_map(path, subject.mu_map(), photons=2 + seed % 2), flush=True)


def shifts() -> None:
    """The least shift that draws a warning, at 10^5 pairs."""
    for name, subject in SUBJECTS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = pairs_of(subject, folder, 1e5)
            for axis, along in zip("xz", np.eye(3)[::2], strict=True):
                maps = ((mm, subject.mu_map(Placement(shift_mm=mm * along).matrix)) for mm in (4, 6, 8, 12, 16, 24))
                print(name, axis, next((mm for mm, mu_map in maps if _of_map(path, mu_map)), None), "mm", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (align, harder, alarms, shifts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore", InputWarning)
    parts[parser.parse_args().part]()
