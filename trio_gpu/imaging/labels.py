"""A map of regions: where it lies beside the body's map, and whether it can be used."""

import numpy as np

from ..physics.body import MATTER_PER_CM, Body
from ..values.account import Account
from ..values.errors import InputError
from ..values.scanner import Scanner
from ..values.volume import MAY_BE_TURNED, Volume

_MOST_REGIONS = 255


def _run_alike(first: Volume, second: Volume) -> bool:
    return np.allclose(first.affine[:, :3] / first.spacing_mm, second.affine[:, :3] / second.spacing_mm, atol=1e-3)


def placed_labels(labels: Volume, body: Body, account: Account) -> Volume:
    """Where a viewer shows them on the body's map, so that NIfTI's RAS and DICOM's LPS may be mixed.

    GATE's users write both NIfTI and MetaImage in scanner millimetres, though. Their voxels then run alike as they are.
    """
    account.enter(*labels.findings_as("the map of regions"))
    if body.mu_map is None:
        if labels.may_be_turned:
            account.find("regions-in-doubt", f"the map of regions {MAY_BE_TURNED}", "save it as NIfTI")
        return labels
    as_viewed = labels.moved(np.linalg.inv(body.mu_map.frame.to_ras) @ labels.frame.to_ras)
    as_stated = labels.moved(body.placement.matrix)
    is_clinical = body.mu_map.frame.study is not None or labels.frame.study is not None
    if is_clinical or np.allclose(as_viewed.affine, as_stated.affine) or _run_alike(as_viewed, body.mu_map):
        return as_viewed
    if _run_alike(as_stated, body.mu_map):
        return as_stated
    account.find(
        "regions-in-doubt",
        "the regions and the body's map are in formats of which one counts in RAS and the other in LPS. The regions "
        "are laid where a viewer shows them",
        "if both are in scanner millimetres, save them in one format",
    )
    return as_viewed


def checked_labels(
    labels: Volume, calibrate: tuple[int, float] | None, body: Body, scanner: Scanner, account: Account
) -> np.ndarray:
    """Needs no events, so that it can come before they are read."""
    labels.check("regions")
    values = np.unique(labels.data)
    named = values[values != 0].astype(int)
    if (values != np.rint(values)).any() or not 0 < len(named) <= _MOST_REGIONS:
        raise InputError(
            f"{labels.where}: it must label 1 to {_MOST_REGIONS} regions with whole numbers, and the rest 0", "regions"
        )
    if calibrate and calibrate[0] not in named:
        raise InputError(f"{labels.where}: it has no region {calibrate[0]} to calibrate by", "calibrate")
    low, high = scanner.geometry.envelope.bore_bounds_mm[..., None]
    usable: set[float] = set()
    for first, plane in enumerate(labels.data):
        places = labels.places(np.array([np.full(np.count_nonzero(plane), first), *np.nonzero(plane)]))
        seen = ((places > low) & (places < high)).all(axis=0) & (body.is_air | (body.per_cm(*places) > MATTER_PER_CM))
        usable.update(np.unique(plane[plane != 0][seen]).tolist())
    where = "within the scanner" + " and in the body of the mu-map" * (not body.is_air)
    advice = "They must be drawn on the mu-map or the CT, since they are placed with it"
    if not usable:
        raise InputError(
            f"{labels.where}: none of its regions overlaps the activity: none lies {where}. {advice}", "regions"
        )
    if calibrate and calibrate[0] not in usable:
        raise InputError(f"{labels.where}: region {calibrate[0]}, to calibrate by, does not lie {where}", "calibrate")
    if lost := [str(label) for label in named if label not in usable]:
        account.find("regions-outside", f"these regions do not lie {where}: {', '.join(lost)}", advice)
    return named
