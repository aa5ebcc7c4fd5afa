"""The options of an image. docs/imaging.md describes them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy

from .. import backends
from ..fit.probability import chi2_limit
from ..physics.body import Body
from ..physics.detector import check_threshold
from ..values.checks import number_within, one_of, whole_number
from ..values.codes import Results
from ..values.errors import InputError
from ..values.findings import Finding
from ..values.grid import Grid
from ..values.image import Image
from ..values.pairs import DEFAULT_MOST_PAIRS
from ..values.progress import checkpoint, progress_bar
from ..values.scanner import FWHM_PER_SIGMA
from ..values.selection import SelectLike, as_selection
from ..values.threads import core_count, map_in_order

_T = TypeVar("_T")
IMAGE_METHODS = ("mlem", "histogram")
DEFAULT_PRIOR_STRENGTH = 0.08
_AROUND_A_CENTRE_MM = (200, 200, 200)


@dataclass(frozen=True)
class ImageOptions:
    """Checked. A `body` switches the physical model on. The last two limit what the service takes on."""

    method: str = "mlem"
    voxel_mm: float = 2.0
    fov_mm: Sequence[float] | str | None = None  # "auto", or 200 mm each way if a centre is given
    centre_mm: Sequence[float] | None = None
    iterations: int = 20
    subsets: int = 1
    smooth_fwhm_mm: float = 0.0
    threshold_kev: float | None = None
    min_probability: float | None = None
    select: SelectLike | None = None
    photons: int = 3
    most_pairs: int | None = None
    prior_strength: float | None = None
    bq_per_ml: bool = False
    seconds: float | None = None
    half_life_s: float | None = None
    backend: str = "auto"
    threads: int | None = None
    progress: bool = False
    callback: Callable[[int, Image], None] | None = None
    align_map: bool = False
    body: Body | None = None
    most_voxels: float = math.inf
    most_visits: float = math.inf

    def __post_init__(self) -> None:
        one_of("method", self.method, IMAGE_METHODS)
        one_of("backend", self.backend, backends.NAMES)
        whole_number("iterations", self.iterations, 1)
        whole_number("subsets", self.subsets, 1, 256)
        whole_number("threads", 1 if self.threads is None else self.threads, 1)
        whole_number("photons", self.photons, 2, 3)
        whole_number("most_pairs", 1 if self.most_pairs is None else self.most_pairs, 1)
        check_threshold(self.threshold_kev or 0)
        chi2_limit(self.min_probability)
        as_selection(self.select or "none")
        number_within("prior_strength", self.prior_strength or 0, 0, 1)
        for name in ("seconds", "half_life_s"):
            number_within(name, 1 if getattr(self, name) is None else getattr(self, name), 1e-12, 1e20)
        if not 0 <= self.smooth_fwhm_mm <= 50 * abs(self.voxel_mm):
            allowed = f"from 0 to {50 * abs(self.voxel_mm):g} mm, which is 50 voxels"
            raise InputError(f"smooth_fwhm_mm must be {allowed}, not {self.smooth_fwhm_mm}", "smooth_fwhm_mm")
        self.grid().check_size(self.volumes(), self.most_voxels)
        if self.body is not None and self.method != "mlem":
            raise InputError("a histogram cannot be corrected; a mu-map needs the method mlem", "method")
        if self.bq_per_ml and self.body is None:
            raise InputError(
                "bq_per_ml needs the physical model: give a mu-map or a CT, or air as the mu-map", "mu_map"
            )

    @property
    def fits_field(self) -> bool:
        if self.fov_mm is None:
            return self.centre_mm is None
        return isinstance(self.fov_mm, str) and self.fov_mm == "auto"

    def results(self, is_ratio: bool = False) -> Results:
        """Return the kinds of result that these options make."""
        made = Results.VERTICES
        if self.method == "mlem":
            made |= Results.MLEM
        if self.body is not None:
            made |= Results.CORRECTED
            if is_ratio or self.photons == 3:
                made |= Results.TRIPLE_COUNTS
            if not is_ratio:
                made |= Results.ACTIVITY | (Results.PAIR_ACTIVITY if self.photons == 2 else Results.NONE)
        return made | Results.BQ_PER_ML if self.bq_per_ml else made

    @property
    def strength(self) -> float:
        if self.prior_strength is None:
            return 0 if self.body is None else DEFAULT_PRIOR_STRENGTH
        return self.prior_strength

    def grid(self) -> Grid:
        """One voxel, while the field is still to be fitted."""
        size_mm: Any = _AROUND_A_CENTRE_MM if self.fov_mm is None else self.fov_mm
        centre_mm = (0, 0, 0) if self.centre_mm is None else self.centre_mm
        return Grid.covering([self.voxel_mm] * 3 if self.fits_field else size_mm, self.voxel_mm, centre_mm)

    def volumes(self) -> int:
        return 7 + min(self.threads or core_count(), 8) if self.method == "mlem" else 4

    def idle(self) -> list[Finding]:
        """Return a finding for each option that was set and has no effect."""
        of_mlem = ("iterations", "subsets", "prior_strength", "threshold_kev", "callback")
        unused = dict.fromkeys(of_mlem, "on a histogram") if self.method == "histogram" else {}
        unused |= {} if self.bq_per_ml else dict.fromkeys(("seconds", "half_life_s"), "without bq_per_ml")
        unused |= {"min_probability": "on pairs"} if self.photons == 2 else {}
        unused |= {"most_pairs": "on triples"} if self.photons == 3 and self.most_pairs != DEFAULT_MOST_PAIRS else {}
        changed = [name for name in unused if getattr(self, name) != getattr(ImageOptions, name)]
        found = [f"{name} has no effect {unused[name]}" for name in changed]
        if self.fits_field and self.centre_mm is not None and np.any(np.asarray(self.centre_mm, float)):
            found.append("centre_mm has no effect when the field of view is fitted to the data")
        return [Finding("idle-option", text) for text in found]

    def finish(self, volume: np.ndarray, crop: tuple[slice, ...]) -> np.ndarray:
        """Smooth a (z, y, x) volume, and cut the field of view out of it as (x, y, z)."""
        if self.smooth_fwhm_mm:
            sigma = self.smooth_fwhm_mm / FWHM_PER_SIGMA / self.voxel_mm
            volume = scipy.ndimage.gaussian_filter(volume, sigma)
        return volume.T[crop].copy(order="F")


def in_steps(
    work: Callable[[Any], _T], parts: Iterable[Any], count: int, options: ImageOptions, what: str
) -> Iterator[_T]:
    """Yield the work's result for each of about `count` parts, on the options' threads and with their progress bar."""
    with progress_bar(options.progress, count, " parts", what) as bar:
        for result in map_in_order(work, parts, options.threads or core_count()):
            checkpoint()
            bar.update()
            yield result
