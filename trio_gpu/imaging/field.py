"""The field of view: fitted to the data, or checked against them."""

import math

import numpy as np

from ..physics.body import Body
from ..values.account import Account
from ..values.errors import InputError
from ..values.grid import Grid
from ..values.scanner import Scanner
from .listmode import Gaussians, Term, measured
from .options import ImageOptions

_BINS = 4096
_AROUND_BODY_MM, _SIGNIFICANT = 20.0, 4


class Extent:
    """Where the events lie along each axis, and how many of them in a grid, gathered as they go by."""

    def __init__(self, scanner: Scanner, grid: Grid) -> None:
        self._low_mm, high_mm = scanner.geometry.envelope.bore_bounds_mm
        self._bin_mm = (high_mm - self._low_mm) / _BINS
        self._counts, self._grid, self._with_blur = np.zeros((3, _BINS)), grid, grid
        self.events = self.inside = 0
        self._variance = 0.0  # of `genuine`
        self.genuine = self.genuine_near = 0.0  # less the accidentals: all, and those in or beside the grid

    def see(self, events: Gaussians) -> None:
        if len(events):
            blur = np.minimum(np.ceil(events.typical_sigma_mm() / self._grid.voxel_mm), 1e6).astype(int)
            self._with_blur = self._grid.padded(blur)
            self.events += len(events)
            self.inside += int(self._grid.holds(events.position_mm).sum())
            self._add(measured(events))

    def take_off(self, accidentals: Term | None) -> None:
        """They fill the bore, and are no sign of activity. If only noise would be left, they stay."""
        if accidentals is None:
            return
        variance = accidentals.weight.sum(dtype=float) + (accidentals.weight**2).sum(dtype=float)
        self._variance = max(variance, 0)
        if self.events - accidentals.weight.sum(dtype=float) > _SIGNIFICANT * self.noise:
            self._add(accidentals.scaled(-1))

    @property
    def noise(self) -> float:
        """The standard error that the accidentals give to the count of genuine events."""
        return self._variance**0.5

    def _add(self, term: Term) -> None:
        bins = np.clip((term.events.position_mm - self._low_mm) / self._bin_mm, 0, _BINS - 1).astype(int)
        self._counts += [np.bincount(along, term.weight, _BINS) for along in bins.T]
        self.genuine += term.weight.sum(dtype=float)
        self.genuine_near += term.count(self._with_blur)

    def _bounds_mm(self, tail: float) -> np.ndarray:
        """Return (2, 3): the box beyond each face of which lies that share of the events, or more if it is noise."""
        tail = min(tail + 2 * self.noise / self.genuine, 0.3)
        shares = np.maximum.accumulate(np.cumsum(self._counts, axis=1), axis=1) / self.genuine
        bins = np.array([[along.searchsorted(tail), along.searchsorted(1 - tail) + 1] for along in shares]).T
        return self._low_mm + bins * self._bin_mm

    def fitted(self, voxel_mm: float, has_background: bool, body: Body | None) -> Grid:
        """Scatter and accidentals reach far beyond the activity, so less of the tails is taken where there are any."""
        bounds = self._bounds_mm(0.02 if has_background else 0.002)
        if body is not None and body.bounds_mm is not None:
            around = body.bounds_mm + np.array([[-_AROUND_BODY_MM], [_AROUND_BODY_MM]])
            core = self._bounds_mm(0.1)  # kept in any case, so that a misplaced map shows
            bounds = np.minimum(np.maximum(self._bounds_mm(0.002), around[0]), around[1])
            bounds = np.array([np.minimum(bounds[0], core[0]), np.maximum(bounds[1], core[1])])
        step = 2 * voxel_mm  # so that the centre too is a round number of voxels
        low, high = np.floor(bounds[0] / step) * step, np.ceil(bounds[1] / step + 1e-9) * step
        return Grid.covering((high - low).tolist(), voxel_mm, ((low + high) / 2).tolist())


def _as_options(grid: Grid) -> str:
    size, centre = np.array(grid.shape) * grid.voxel_mm, grid.first_mm + (np.array(grid.shape) - 1) * grid.voxel_mm / 2
    return f"--fov-mm {','.join(f'{v:g}' for v in size)} --centre-mm {','.join(f'{v + 0:g}' for v in centre.round(6))}"


def _holds_body(options: ImageOptions) -> bool:
    """Whether the given field holds all of the map's matter. What lies outside it is then only scatter."""
    if options.body is None or (body_mm := options.body.bounds_mm) is None:
        return False
    low_mm, high_mm = options.grid().bounds_mm
    return bool((low_mm - options.voxel_mm <= body_mm[0]).all() and (high_mm + options.voxel_mm >= body_mm[1]).all())


def field_of_view(extent: Extent, options: ImageOptions, has_background: bool, account: Account) -> Grid:
    what = "good vertices" if options.photons == 3 else "pairs"
    if not extent.events:
        others = ", ".join(f"{n:,} {name}" for name, n in account.statuses.items()) or "there are none at all"
        cause = f"no vertex is good ({others})" if options.photons == 3 else "no two singles make a photopeak pair"
        raise InputError(f"no usable events: {cause}", "body")
    fitted = extent.fitted(options.voxel_mm, has_background, options.body)
    if options.method == "histogram":  # MLEM has a margin of its own to smooth in
        fitted = fitted.padded(np.full(3, math.ceil(1.5 * options.smooth_fwhm_mm / options.voxel_mm)))
    if options.fits_field:
        fitted.check_size(options.volumes(), options.most_voxels, "fitted to the data, the grid")
        account.find("field-fitted", f"the field of view was fitted to the data, as by {_as_options(fitted)}")
        return fitted
    advice = f"--fov-mm auto would hold them, as would {_as_options(fitted)}"
    if not extent.inside:
        cause = f"none of the {extent.events:,} {what} lies in the field of view"
        raise InputError(f"no usable events: {cause}; {advice}", "fov_mm")
    outside = f"{extent.events - extent.inside:,} of {extent.events:,} {what} lie outside the field of view"
    most_near = extent.genuine_near + _SIGNIFICANT * extent.noise
    if most_near < (0.7 if has_background else 0.85) * extent.genuine and not _holds_body(options):
        text = f"much of the activity is missed, and may show as false hot spots: {outside}"
        account.find("field-too-small", text, advice)
    elif extent.inside < extent.events:
        account.note(outside)
    return options.grid()
