"""The figures of the corrected images in docs/imaging.md, and those of docs/ratio.md."""

import argparse
import dataclasses
import itertools
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from phantoms import QUADRA, Insert, Phantom
from scipy import ndimage

from trio_gpu import InputWarning, Scanner, image_files, ratio_files
from trio_gpu.values.codes import KINDS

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
_CORNERS = itertools.product((-0.35, 0.35), repeat=3)
SPHERES = Phantom(tuple(Insert((x, y, z), 8 / 60, fraction=0.3) for x, y, z in _CORNERS), 60, fraction=0.1)
SMALL_SPHERE = Phantom((Insert((0.5, 0, 0), 0.12, activity=6, fraction=0.2),), fraction=0.05)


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


def mistakes(folder: Path) -> None:
    wrong: dict[str, dict[str, Any]] = {
        "nothing": {},
        "map shifted by 5 mm": {"mu_map": ENRICHED.mu_map(5)},
        "CRT 10% too large": {"scanner": dataclasses.replace(QUADRA, crt_ps=235)},
        "energy resolution 10% too large": {"scanner": Scanner(energy_fwhm_at_511=0.11)},
        "crystals 10% too thin": {"scanner": dataclasses.replace(QUADRA, packing_fraction=0.9)},
    }
    for what, options in wrong.items():
        print(what)
        _ratio(folder, ENRICHED, 3e7, accept=[*KINDS], **options)


def _ratio(folder: Path, phantom: Phantom, decays: float, **options: Any) -> None:
    path = phantom.reduced(folder / f"{phantom.fraction}-{decays:g}.parquet", 10, decays)
    ratio = ratio_files(path, regions=phantom.regions(), **{"mu_map": phantom.mu_map(), "fov_mm": (240,) * 3} | options)
    print(f"  {decays:g} decays; the image of pairs has {ratio.activity.data.sum() / decays:.3f} of all decays")
    for truth, region, shift in zip(phantom.fractions, ratio.regions, ratio.map_shift_errors, strict=True):
        print(
            f"  {region.fraction:.3%} ± {region.sigma:.3%} for {truth:.3%}; 2 mm would change {shift:.3%}", flush=True
        )


def ratios(folder: Path) -> None:
    for decays in (1e7, 1e8):
        _ratio(folder, TISSUE, decays)


def _blurred_spheres(phantom: Phantom, voxel_mm: float, fwhm_mm: float) -> np.ndarray:
    """The phantom's fractions on a centred cube of 140 mm, as if it had no outer edge."""
    axis = np.arange(-69.5, 70)
    fine = np.array([phantom.fraction, *phantom.fractions])[phantom.labels_at(np.ix_(axis, axis, axis))]
    index = np.arange((voxel_mm - 1) / 2, 140, voxel_mm)
    return ndimage.map_coordinates(
        ndimage.gaussian_filter(fine, fwhm_mm / 2.355), np.meshgrid(*[index] * 3, indexing="ij"), order=1
    )


def resolution(folder: Path) -> None:
    """The width of the Gaussian that, applied to the truth, fits the map best. It varies from scan to scan."""
    paths = [
        SPHERES.reduced(folder / f"spheres{seed}.parquet", 5, 2e7, seed=seed, intrinsic_mbq=0) for seed in range(6)
    ]
    axis = np.arange(-68, 70, 4)
    places, widths = np.ix_(axis, axis, axis), np.arange(4, 36, 0.1)
    truths = [_blurred_spheres(SPHERES, 4, width) for width in widths]
    inner = (np.hypot(places[0], places[1]) < 52) & (np.abs(places[2]) < 52)
    for smooth_mm in (0, 6, 12, 25):
        found = []
        for path in paths:
            ratio = ratio_files(path, mu_map=SPHERES.mu_map(), fov_mm=(140,) * 3, smooth_fwhm_mm=smooth_mm)
            misfits = [np.nanmean((ratio.fraction.data - truth)[inner] ** 2) for truth in truths]
            found.append((widths[np.argmin(misfits)], np.nanmedian(ratio.sigma.data[inner])))
        (width, error), doubt = np.mean(found, axis=0), np.std(found, axis=0, ddof=1)[0] / np.sqrt(len(found))
        print(f"smoothed by {smooth_mm} mm: {width:.1f} ± {doubt:.1f} mm FWHM, median error {error:.2%}", flush=True)


def sphere(folder: Path) -> None:
    """The contrast within 6 mm of a small hot sphere's centre, in several scans."""
    axis = np.arange(-118, 120, 4)
    x, y, z = np.ix_(axis, axis, axis)
    core = np.sqrt((x - 50) ** 2 + y**2 + z**2) < 6
    for seed in range(4):
        path = SMALL_SPHERE.reduced(folder / f"sphere{seed}.parquet", 10, 4e7, seed=seed, intrinsic_mbq=0)
        options = {"regions": SMALL_SPHERE.regions(), "fov_mm": (240,) * 3, "smooth_fwhm_mm": 6}
        ratio = ratio_files(path, mu_map=SMALL_SPHERE.mu_map(), **options)
        contrast = (ratio.fraction.data[core].mean() - 0.05) / 0.15
        print(f"{ratio.regions[1].clean_triples:.0f} clean triples from it; {contrast:.0%} of its contrast", flush=True)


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
    parts = {part.__name__: part for part in (images, mistakes, ratios, resolution, sphere, repeats)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the reduced scans, to use them again")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", InputWarning)
    with tempfile.TemporaryDirectory() as scratch:
        parts[arguments.part](arguments.keep or Path(scratch))
