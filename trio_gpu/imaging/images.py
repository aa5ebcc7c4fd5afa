"""`make_image`: choose the events, lay out the grid, and run the method."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import backends
from ..backends.cpu import on_host
from ..backends.settings import footprint_voxels
from ..fit.probability import chi2_limit
from ..physics.detector import DEFAULT_THRESHOLD_KEV, check_threshold
from ..values.account import Account
from ..values.checks import one_of, whole_number
from ..values.errors import InputError, need
from ..values.grid import Grid
from ..values.image import Image
from ..values.progress import progress_bar
from ..values.scanner import FWHM_PER_SIGMA, Scanner, ScannerLike, as_scanner
from ..values.threads import core_count, slices
from ..values.vertices import Status, Vertices, count_statuses
from . import mlem
from .sensitivity import sensitivity

IMAGE_METHODS = ("mlem", "histogram")
_MARGIN_SIGMAS, _MOST_MARGIN_MM = 3.5, 150.0
_UPPER = np.triu_indices(3)


@dataclass(frozen=True)
class ImageOptions:
    """Checked options of an image. docs/imaging.md describes them."""

    method: str = "mlem"
    voxel_mm: float = 2.0
    fov_mm: Sequence[float] = (200, 200, 200)
    centre_mm: Sequence[float] = (0, 0, 0)
    iterations: int = 20
    subsets: int = 1
    smooth_fwhm_mm: float = 0.0
    threshold_kev: float | None = None
    min_probability: float | None = None
    backend: str = "auto"
    threads: int | None = None
    progress: bool = False
    callback: Callable[[int, Image], None] | None = None
    most_voxels: float = math.inf
    most_visits: float = math.inf

    def __post_init__(self) -> None:
        one_of("method", self.method, IMAGE_METHODS)
        one_of("backend", self.backend, backends.NAMES)
        whole_number("iterations", self.iterations, 1)
        whole_number("subsets", self.subsets, 1, 256)
        whole_number("threads", 1 if self.threads is None else self.threads, 1)
        check_threshold(self.threshold_kev or 0)
        chi2_limit(self.min_probability)
        if not 0 <= self.smooth_fwhm_mm <= 50 * abs(self.voxel_mm):
            raise InputError(f"smooth_fwhm_mm must be from 0 to 50 voxels, not {self.smooth_fwhm_mm}", "smooth_fwhm_mm")
        self.grid().check_size(self.volumes(), self.most_voxels)
        if self.smooth_fwhm_mm:
            need("scipy.ndimage", "image")

    def grid(self) -> Grid:
        return Grid.covering(self.fov_mm, self.voxel_mm, self.centre_mm)

    def volumes(self) -> int:
        return 6 + min(self.threads or core_count(), 8) if self.method == "mlem" else 4

    def finish(self, volume: np.ndarray, crop: tuple[slice, ...]) -> np.ndarray:
        """Smooth a (z, y, x) volume, and cut the field of view out of it as (x, y, z)."""
        if self.smooth_fwhm_mm:
            sigma = self.smooth_fwhm_mm / FWHM_PER_SIGMA / self.voxel_mm
            volume = need("scipy.ndimage", "image").gaussian_filter(volume, sigma)
        return volume.T[crop].copy(order="F")


def _usable(
    chunks: Iterable[Vertices], options: ImageOptions, account: Account
) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """Positions and the six covariance terms of the good vertices. Counts all by status."""
    limit = chi2_limit(options.min_probability)
    for vertices in chunks:
        for part in slices(len(vertices), 1 << 18):
            arrays = vertices.position_mm, vertices.covariance_mm2, vertices.chi2, vertices.status
            position, covariance, chi2, status = on_host([array[part] for array in arrays])
            status, terms = status.copy(), covariance[:, _UPPER[0], _UPPER[1]]
            sound = np.isfinite(position).all(axis=1) & (np.abs(terms) < 1e30).all(axis=1)
            status[(status == Status.OK) & ~(sound & (terms[:, [0, 3, 5]] >= 0).all(axis=1))] = Status.NOT_FINITE
            status[(status == Status.OK) & (chi2 > limit)] = Status.SPURIOUS
            account.statuses.update(count_statuses(status))
            yield position[status == Status.OK], terms[status == Status.OK]


def _require_events(inside: int, account: Account) -> None:
    good = account.statuses["ok"]
    if not inside:
        others = ", ".join(f"{n:,} {name}" for name, n in account.statuses.items()) or "there are none at all"
        cause = (
            f"none of the {good:,} good vertices lies in the field of view" if good else f"no vertex is good ({others})"
        )
        raise InputError(f"no usable events: {cause}", "fov_mm" if good else "body")
    if inside < good:
        account.note(f"{good - inside:,} of {good:,} good vertices lie outside the field of view")


def _histogram(chunks: Iterable[Vertices], options: ImageOptions, account: Account) -> Image:
    grid = options.grid()
    counts = np.zeros(grid.shape[::-1], np.uint32)
    for position, _ in _usable(chunks, options, account):
        x, y, z = (grid.in_voxels(position[grid.holds(position)]) + 0.5).astype(int).T
        np.add.at(counts, (z, y, x), 1)
    inside = int(counts.sum())
    _require_events(inside, account)
    return Image(options.finish(counts.astype(np.float32), ()), grid.affine, "histogram", inside, account)


def _mlem(chunks: Iterable[Vertices], scanner: Scanner, options: ImageOptions, account: Account) -> Image:
    fov, kept = options.grid(), []
    widest = fov.padded(np.full(3, math.ceil(_MOST_MARGIN_MM / fov.voxel_mm)))
    for position, terms in _usable(chunks, options, account):
        near = widest.holds(position)
        kept.append((position[near], terms[near]))
    _require_events(sum(int(fov.holds(position).sum()) for position, _ in kept), account)

    # Activity outside the field of view needs voxels of its own, or it would pile up at the rim.
    variance = np.median(np.concatenate([terms[:: 1 + len(terms) // 4096, [0, 3, 5]] for _, terms in kept]), axis=0)
    margin = np.ceil(np.minimum(_MARGIN_SIGMAS * np.sqrt(variance), _MOST_MARGIN_MM) / fov.voxel_mm).astype(int)
    margin = np.maximum(margin, 2)
    grid, crop = fov.padded(margin), tuple(slice(m, m + n) for m, n in zip(margin, fov.shape, strict=True))
    grid.check_size(options.volumes(), options.most_voxels, "with its margin, the grid")
    rows = np.concatenate(
        [mlem.footprints(p[inside := grid.holds(p)], terms[inside], grid) for p, terms in kept], axis=1
    )
    del kept
    events = rows.shape[1]
    if options.subsets > 1 and events < 100 * options.subsets:
        raise InputError(f"{events:,} events are too few for {options.subsets} subsets of at least 100", "subsets")
    visits = options.iterations * (footprint_voxels(rows, grid.voxels).sum() + 10 * options.subsets * grid.voxels)
    if visits > options.most_visits:
        raise InputError(
            f"this image is {visits / options.most_visits:.1f} times the work that is allowed; use fewer events or "
            "iterations, or larger voxels",
            "iterations",
        )
    threshold = DEFAULT_THRESHOLD_KEV if options.threshold_kev is None else options.threshold_kev
    chance = sensitivity(scanner, threshold, grid)
    if not chance.T[crop].any():
        raise InputError(f"above {threshold:g} keV, the scanner sees no triples from this field of view", "fov_mm")
    steps, history = mlem.iterate(mlem.in_subsets(rows, options.subsets), chance, options.backend, options.threads), []
    del rows

    with progress_bar(options.progress, options.iterations, " iterations", "MLEM") as bar:
        for iteration in range(1, options.iterations + 1):
            volume, likelihood, unseen, backend = next(steps)
            history.append(likelihood)
            if options.callback or iteration == options.iterations:
                image = Image(
                    options.finish(volume, crop), fov.affine, "mlem", events - unseen, account, backend, tuple(history)
                )
            if options.callback:
                options.callback(iteration, image)
            bar.update()
    if unseen:
        account.note(f"{unseen:,} vertices lie where the scanner has no sensitivity, and were not used")
    account.note(
        f"the sensitivity is that of a scanner {scanner.radius_mm:g} mm in radius and {scanner.length_mm:g} mm long, "
        f"with a {threshold:g} keV threshold; attenuation and scatter are not corrected"
    )
    return image


def image_of(chunks: Iterable[Vertices], scanner: Scanner, options: ImageOptions, account: Account) -> Image:
    return (
        _mlem(chunks, scanner, options, account) if options.method == "mlem" else _histogram(chunks, options, account)
    )


def public_options(options: dict[str, Any]) -> ImageOptions:
    if private := [name for name in options if name.startswith("most_")]:
        raise TypeError(f"unexpected keyword argument {private[0]!r}")
    return ImageOptions(**options)


def make_image(vertices: Vertices, scanner: ScannerLike = "quadra", **options: Any) -> Image:
    """An image of the good vertices.

    Options: method ("mlem" or "histogram"), voxel_mm, fov_mm, centre_mm, iterations, subsets,
    smooth_fwhm_mm, threshold_kev, min_probability, backend, threads, progress, and
    callback(iteration, image). docs/imaging.md gives their defaults.
    """
    account = Account(rows_read=len(vertices), triples=len(vertices))
    return image_of([vertices], as_scanner(scanner), public_options(options), account)
