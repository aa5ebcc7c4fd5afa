"""The figures of the corrected images in docs/imaging.md, and those of docs/ratio.md."""

import argparse
import dataclasses
import tempfile
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from phantoms import QUADRA, Insert, Phantom

from trio_gpu import InputWarning, Scanner, image_files, ratio_files
from trio_gpu.imaging.model import Model

COLD, LUNG = Insert((0.5, 0, 0), 0.25, activity=0), Insert((-0.45, 0, 0), 0.35, activity=0.3, density=0.3)
PHANTOMS = {
    "water": Phantom((COLD,)),
    "lung": Phantom((COLD, LUNG)),
    "off-centre": Phantom((COLD,), centre_mm=(120, -60, 200)),
}
HOT = Insert((0.5, 0, 0), 0.25, activity=4)
TISSUE = Phantom((HOT, Insert((-0.45, 0, 0), 0.4, fraction=0.0027)), fraction=0.0052)
LESION = Insert((0.5, 0, 0), 0.3, activity=6, fraction=0.0053)
_LUNG = Insert((-0.3, 0.45, 0), 0.35, activity=0.5, density=0.3, fraction=0.0052)
_BONE = Insert((-0.3, -0.5, 0), 0.3, activity=2, density=1.6, fraction=0.0027)
BODY = Phantom((LESION, _LUNG, _BONE), radius_mm=60, fraction=0.0042)
ENRICHED = Phantom((HOT, Insert((-0.45, 0, 0), 0.4, fraction=0.027)), fraction=0.052)


def _judged(folder: Path, name: str, photons: int, what: str, **options: Any) -> None:
    """Triples come from 10 M three-photon decays at 2 MBq with no Lu-176, and pairs from one second at 10 MBq."""
    phantom = dataclasses.replace(PHANTOMS[name], fraction=1 if photons == 3 else 0.005)
    path = phantom.reduced(
        folder / f"{name}{photons}.parquet", 2 if photons == 3 else 10, 1e7, intrinsic_mbq=14.6 * (photons == 2)
    )
    options = {"mu_map": phantom.mu_map(), "centre_mm": phantom.centre_mm, "photons": photons} | options
    image = image_files(path, voxel_mm=5, fov_mm=(240, 240, 240), **options)
    found = phantom.judge(image, 1e7 * (1 if photons == 3 else 0.995))
    water = np.mean(found["rings"])
    cells = [f"{found['total']:.3f}", f"{found['rings'][0]:.3f}", f"{found['rings'][-1]:.3f}"]
    cells += [
        f"±{np.abs(np.divide(found['rings'], water) - 1).max():.0%}",
        *(f"{v / water:.2f}" for v in found["inserts"]),
    ]
    warned = any("outside the body" in text for text in image.account.warnings)
    print(
        f"| {what} | {photons} | {' | '.join(cells)} | noise {found['noise'] / water:.0%}{' warned' * warned}",
        flush=True,
    )


def images(folder: Path) -> None:
    for name in PHANTOMS:
        for photons in (3, 2):
            _judged(folder, name, photons, name)


def steps(folder: Path) -> None:
    for photons in (3, 2):
        _judged(folder, "water", photons, "no physical model", mu_map=None)
        _judged(folder, "water", photons, "efficiency and selection", mu_map="air")
        with mock.patch.object(Model, "background", lambda _, events: np.zeros(len(events))):
            _judged(folder, "water", photons, "and attenuation")
        _judged(folder, "water", photons, "and scatter and accidentals", prior_strength=0)


def _mistakes(phantom: Phantom) -> dict[str, dict[str, Any]]:
    return {
        "map shifted by 5 mm": {"mu_map": phantom.mu_map(5)},
        "CRT 10% too large": {"scanner": dataclasses.replace(QUADRA, crt_ps=235)},
        "energy resolution 10% too large": {"scanner": Scanner(energy_fwhm_at_511=0.11)},
        "crystals 10% too thin": {"scanner": dataclasses.replace(QUADRA, packing_fraction=0.9)},
    }


def mistakes(folder: Path) -> None:
    for what, options in _mistakes(PHANTOMS["water"]).items():
        for photons in (3, 2):
            _judged(folder, "water", photons, what, **options)
        found = _ratio(folder, ENRICHED, 3e7, 0, **options)
        calibrated = found[1:, 0] / found[0, 0] / np.divide(ENRICHED.fractions[1:], ENRICHED.fraction)
        print(f"  fractions over the truth {(found[:, 0] / ENRICHED.fractions).round(3)}")
        print(f"  and calibrated by the water {calibrated.round(3)}", flush=True)


def _ratio(folder: Path, phantom: Phantom, decays: float, seed: int, **options: Any) -> np.ndarray:
    """A row for each region: fraction and error."""
    path = phantom.reduced(folder / f"{phantom.fraction}-{decays:g}-{seed}.parquet", 10, decays, seed=seed)
    ratio = ratio_files(path, regions=phantom.regions(), **{"mu_map": phantom.mu_map(), "fov_mm": (240,) * 3} | options)
    ratio.save(folder / f"{path.stem}.nii.gz")
    return np.array([(region.fraction, region.sigma) for region in ratio.regions])


def ratios(folder: Path) -> None:
    for phantom, decays in ((ENRICHED, 3e7), (TISSUE, 2e8)):
        for truth, (fraction, sigma) in zip(phantom.fractions, _ratio(folder, phantom, decays, 0), strict=True):
            print(f"{decays:g} decays: {fraction:.3%} ± {sigma:.3%}, where the truth is {truth:.3%}", flush=True)


def repeats(folder: Path) -> None:
    """The lesion's label is drawn inside it."""
    labels = dataclasses.replace(BODY, inserts=(dataclasses.replace(LESION, radius=0.22), *BODY.inserts[1:]))
    options = {"mu_map": BODY.mu_map(), "regions": labels.regions(), "fov_mm": (144,) * 3, "most_pairs": 400_000}
    label, activity, fraction = (
        each.get_fdata() for each in (labels.regions(), BODY.activity(), BODY.map(BODY.fractions))
    )
    truths = np.array([np.average(fraction[label == k], weights=activity[label == k]) for k in range(1, 5)])
    found, maps = [], []
    for seed in range(40):
        ratio = ratio_files(BODY.scan(folder, 10, 1e7, seed=seed, intrinsic_mbq=0), **options)
        found.append([(region.fraction, region.sigma) for region in ratio.regions])
        maps.append([ratio.fraction.data, ratio.sigma.data])
        if seed % 8 == 7:
            _print_spreads(np.array(found), np.array(maps), truths)


def _print_spreads(found: np.ndarray, maps: np.ndarray, truths: np.ndarray) -> None:
    means, spread = found[..., 0].mean(axis=0), found[..., 0].std(axis=0, ddof=1)
    print(f"{len(found)} scans; the regions' truths {truths.round(6)}")
    print(f"  means over the truth {(means / truths).round(3)}", end="")
    print(f" ± {(spread / len(found) ** 0.5 / truths).round(3)}")
    print(f"  spread over the stated error {(spread / found[..., 1].mean(axis=0)).round(2)}")
    voxels = maps[:, 0].std(axis=0, ddof=1) / maps[:, 1].mean(axis=0)
    print(
        f"  and for voxels: the tenth, half and nine tenths {np.nanquantile(voxels, [0.1, 0.5, 0.9]).round(2)}",
        flush=True,
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (images, steps, mistakes, ratios, repeats)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the reduced scans, to use them again")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", InputWarning)
    with tempfile.TemporaryDirectory() as scratch:
        parts[arguments.part](arguments.keep or Path(scratch))
