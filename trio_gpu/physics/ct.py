"""From a CT in Hounsfield units to a mu-map at 511 keV."""

from dataclasses import replace

import numpy as np

from ..values.errors import InputError
from ..values.volume import Volume
from .mu_map import WATER_PER_CM

AIR_HU, _NOISY_AIR_HU, _PADDING_BELOW_HU = -1000, -950, -1100
_METAL_HU, _METAL_ML, _TITANIUM_PER_CM = 3000, 1.0, 0.37
# Carney et al., Med. Phys. 33 (2006) 976. By the tube's kVp: where bone's line leaves water's, and its slope per HU.
_KVP = (80, 100, 110, 120, 130, 140)
_BREAK_HU = (50, 52, 43, 47, 37, 30)
_BONE_SLOPE = (3.64e-5, 4.43e-5, 4.92e-5, 5.10e-5, 5.51e-5, 5.64e-5)
_USUAL_KVP = 120


def _slices(ct: Volume, data: np.ndarray) -> np.ndarray:
    """A view, with the transverse slices along its first axis."""
    return np.moveaxis(data, ct.axial, 0)


def _surroundings(slices: np.ndarray) -> np.ndarray:
    """The outermost values of each row, within the padding."""
    is_measured = slices > _PADDING_BELOW_HU
    if (corner := slices[0, 0, 0]) < _NOISY_AIR_HU:
        is_measured &= slices != corner
    rows, is_measured = slices[is_measured.any(axis=2)], is_measured[is_measured.any(axis=2)]
    ends = [is_measured.argmax(axis=1), -1 - is_measured[:, ::-1].argmax(axis=1)]
    return rows[np.arange(len(rows)), ends].ravel()


def _check_air(ct: Volume) -> None:
    """Whatever surrounds the body must read as air. A CT that lies wholly within a body has no surroundings."""
    slices = _slices(ct, ct.data)
    slices = slices[:: 1 + len(slices) // 16]
    measured, around = slices[slices > _PADDING_BELOW_HU], _surroundings(slices)
    if not len(around):
        return
    least, most, around_hu = float(ct.data.min()), float(ct.data.max()), float(np.median(around))
    low_hu, high_hu = np.quantile(measured, [0.005, 0.999])
    wanted = "a CT is in Hounsfield units, where air is -1000"
    if least > -1 and most < 5:
        raise InputError(f"{ct.where}: its values run up to {most:.3g}, but {wanted}; it looks like a mu-map", "ct")
    if least >= 0 and most <= 255:
        cause = "it looks rescaled for display, so go back to the original"
        raise InputError(f"{ct.where}: its values run from {least:.3g} to {most:.3g}, but {wanted}; {cause}", "ct")
    has_a_body = high_hu > around_hu + 100
    is_lowest = around_hu < low_hu + 100
    fills_the_field = around_hu < -500 and around.std() > 0 and np.mean(np.abs(measured - around_hu) < 70) > 0.15
    if around_hu > _NOISY_AIR_HU and has_a_body and (is_lowest or fills_the_field):
        cause = "its offset, or rescale intercept, was not applied" if around_hu > -100 else "it is clipped or rescaled"
        raise InputError(f"{ct.where}: its air reads {around_hu:.0f}, but {wanted}; {cause}", "ct")


def _from_the_sides(is_set: np.ndarray) -> np.ndarray:
    """Those of (slice, row, column) that a straight run of them joins to a side."""
    found = np.zeros_like(is_set)
    for axis in (1, 2):
        found |= np.logical_and.accumulate(is_set, axis)
        found |= np.flip(np.logical_and.accumulate(np.flip(is_set, axis), axis), axis)
    return found


def _beside(is_set: np.ndarray) -> np.ndarray:
    padded = np.pad(is_set, 1)
    near = [np.roll(padded, step, axis)[1:-1, 1:-1, 1:-1] for axis in range(3) for step in (-1, 1)]
    return np.logical_or.reduce(near) & ~is_set


def _without_fill(ct: Volume) -> Volume:
    """Resampling fills all beyond the CT's field with one value, often 0, which is water. Air then lies within it."""
    slices = _slices(ct, ct.data)
    corners = slices[np.ix_(*([0, -1],) * 3)].ravel()
    values, counts = np.unique(corners[corners > _NOISY_AIR_HU], return_counts=True)
    if not counts.any() or counts.max() < 2 or min(slices.shape[1:]) < 8:
        return ct
    fill_hu = values[counts.argmax()]
    is_fill = _from_the_sides(slices == fill_hu)
    is_seam = _beside(is_fill)
    within = slices[_beside(is_fill | is_seam)]
    is_fill |= is_seam
    if not len(within) or np.mean(within < -900) < 0.5 or not (slices[~is_fill] > -500).any():
        return ct
    data = ct.data.copy()
    _slices(ct, data)[is_fill] = AIR_HU
    return replace(ct, data=data).with_finding(
        "map-fill",
        f"is filled with exactly {fill_hu:g} HU from its edges inward, over {is_fill.mean():.0%} of its voxels, as by "
        "resampling. That fill is taken as air",
    )


def mu_of_ct(ct: Volume) -> Volume:
    """Two lines: one from air to water, and one on through bone. Metal ends at titanium."""
    ct.check("ct")
    ct = _without_fill(ct)
    _check_air(ct)
    kvp = ct.kvp or _USUAL_KVP
    break_hu, slope = np.interp(kvp, _KVP, _BREAK_HU), np.interp(kvp, _KVP, _BONE_SLOPE)
    at_break = WATER_PER_CM * (1 - break_hu / AIR_HU)
    knots_hu = AIR_HU, break_hu, break_hu + (_TITANIUM_PER_CM - at_break) / slope
    mu = np.empty(ct.data.shape, np.float32)
    for plane, hounsfield in zip(mu, ct.data, strict=True):
        plane[...] = np.interp(hounsfield, knots_hu, (0, at_break, _TITANIUM_PER_CM))
        plane[hounsfield < _NOISY_AIR_HU] = 0  # or its noise would fill the whole field with matter

    found = replace(ct, data=mu).noted(f"is converted for {kvp:g} kVp" + ", since it states none" * (ct.kvp is None))
    if not _KVP[0] <= kvp <= _KVP[-1]:
        found = found.with_finding(
            "ct-voltage", f"was taken at {kvp:g} kVp, but its conversion is known only from 80 to 140"
        )
    if (metal_ml := np.count_nonzero(ct.data > _METAL_HU) * ct.voxel_ml) > _METAL_ML:
        found = found.with_finding(
            "ct-metal",
            f"has {metal_ml:.2g} mL of metal, above {_METAL_HU} HU, where Hounsfield units do not tell mu. It is taken "
            f"as at most titanium, {_TITANIUM_PER_CM}/cm",
            "for steel or gold, give a mu-map",
        )
    return found
