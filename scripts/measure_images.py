"""The image-quality figures of ideal triples in docs/imaging.md, and its picture."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from trio_gpu import Vertices, make_image, reconstruct, simulate
from trio_gpu.imaging import Image
from trio_gpu.plots.canvas import new_figure
from trio_gpu.plots.views import draw_view, image_title
from trio_gpu.simulation import Cylinder, HotRods, Point, Sphere
from trio_gpu.workflows.image_output import save_png

RESOLVED = 0.735  # Rayleigh's valley


def vertices_of(n: int, source: Any, seed: int = 1) -> Vertices:
    return reconstruct(*simulate(n, source, seed=seed).arrays)


def places(image: Image) -> list[np.ndarray]:
    """x, y and z of the voxels, shaped to broadcast."""
    indices = np.ogrid[tuple(map(slice, image.data.shape))]
    return [image.affine[k, k] * index + image.affine[k, 3] for k, index in enumerate(indices)]


def two_points(centre: Sequence[float], axis: int, n: int = 20_000) -> tuple[float, float]:
    """The valley over the lower peak, and how far the worse peak's centroid is from its point."""
    points = [np.add(centre, side * 3 * np.eye(3)[axis]) for side in (-1, 1)]
    fov = [40 if k == axis else 42 for k in range(3)]  # puts each point at a voxel's centre
    image = make_image(vertices_of(n, [Point(*p) for p in points]), fov_mm=fov, centre_mm=centre, iterations=40)
    line = np.moveaxis(image.data, axis, 0)[8:12, 10, 10]
    offsets = []
    for point in points:
        apart = [place - at for place, at in zip(places(image), point, strict=True)]
        near = image.data * (sum(a * a for a in apart) < 3.5**2)
        offsets.append(np.linalg.norm([(near * a).sum() / near.sum() for a in apart]))
    return float(line[1:3].mean() / min(line[0], line[3])), float(max(offsets))


def points() -> None:
    for centre, axis in (((0, 0, 0), 0), ((0, 0, 0), 2), ((150, -60, 200), 0), ((150, -60, 200), 1)):
        valley, offset = two_points(centre, axis)
        print(f"about {centre}, along {'xyz'[axis]}: valley {valley:.2f} of the peaks; within {offset:.2f} mm")


def rod_profile(n: int, voxel_mm: float, iterations: int, method: str = "mlem") -> np.ndarray:
    """A 700 mm rod's middle 600 mm, in slabs of 50 mm, over their mean."""
    options: dict[str, Any] = {"method": method, "voxel_mm": voxel_mm, "fov_mm": (100, 100, 600)}
    options |= {"iterations": iterations} if method == "mlem" else {}
    slabs = make_image(vertices_of(n, Cylinder(10, 700)), **options).data.sum(axis=(0, 1)).reshape(12, -1).sum(axis=1)
    return slabs / slabs.mean()


def rod() -> None:
    for method in ("histogram", "mlem"):
        profile = rod_profile(300_000, 2, 20, method)
        print(f"{method}: from {profile.min() - 1:+.1%} to {profile.max() - 1:+.1%} of the mean")


def sphere() -> None:
    """A 22 mm sphere at 4:1. Noise is the spread of background voxels over their mean."""
    found = vertices_of(500_000, [Cylinder(50, 80), Sphere(11, (20, 0, 0), concentration=3)])

    def measure(iteration: int, image: Image) -> None:
        if iteration not in (0, 1, 2, 5, 10, 20, 40):
            return
        x, y, z = places(image)
        apart = np.sqrt((x - 20) ** 2 + y**2 + z**2)
        warm = (np.hypot(x, y) < 30) & (np.abs(z) < 20) & (apart > 31)
        cells = []
        for data in (image.data, gaussian_filter(image.data, 4 / 2.355 / 2)):
            level = data[warm].mean()
            cells.append(
                f"recovery {(data[apart < 11].mean() / level - 1) / 3:.0%}, noise {data[warm].std() / level:.0%}"
            )
        print(f"{image.method} {iteration}: {cells[0]}; smoothed by 4 mm: {cells[1]}", flush=True)

    measure(0, make_image(found, method="histogram", fov_mm=(140, 140, 120)))
    make_image(found, fov_mm=(140, 140, 120), iterations=40, callback=measure)


def rod_valleys(image: Image, phantom: HotRods) -> dict[float, float]:
    """For each diameter: the mean midway between neighbouring rods, over the mean at their centres."""
    plane, rods, valleys = image.data.sum(axis=2), phantom.rods(), {}

    def mean_at(xy: np.ndarray) -> float:
        return map_coordinates(plane, ((xy - image.affine[:2, 3]) / image.affine[0, 0]).T, order=1).mean()

    for size in phantom.diameters_mm:
        centres = rods[rods[:, 2] == size, :2]
        a, b = np.nonzero(np.isclose(np.linalg.norm(centres[:, None] - centres, axis=2), 2 * size))
        valleys[size] = mean_at((centres[a] + centres[b]) / 2) / mean_at(centres[a])
    return valleys


def rods() -> None:
    options: dict[str, Any] = {"fov_mm": (140, 140, 60), "voxel_mm": 2}
    phantom = HotRods()
    found = vertices_of(500_000, phantom)

    def measure(iteration: int, image: Image) -> None:
        if iteration in (0, 5, 10, 20, 40, 60):
            valleys = rod_valleys(image, phantom)
            smallest = min((size for size, valley in valleys.items() if valley < RESOLVED), default=None)
            listed = ", ".join(f"{size} mm {valley:.2f}" for size, valley in valleys.items())
            print(f"{image.method} {iteration}: smallest resolved {smallest}; valleys {listed}", flush=True)

    images = [make_image(found, method="histogram", **options)]
    measure(0, images[0])
    images.append(make_image(found, iterations=60, callback=measure, **options))
    figure, panels = new_figure(1, 2, (11, 4.7))
    for axes, image in zip(panels, images, strict=True):
        draw_view(axes, image, 0, 1)
        axes.set_title(image_title(image), size=10)
    for sector, size in enumerate(phantom.diameters_mm):
        place = 65 * np.exp(1j * np.pi / 3 * sector)
        panels[1].text(0.95 * place.real, place.imag, f"{size} mm", color="white", ha="center", va="center", size=9)
    save_png(figure, Path(__file__).resolve().parents[1] / "docs/hot-rods.png")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rods, sphere, rod, points)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
