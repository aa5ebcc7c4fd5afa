"""A user's maps, from files or from memory."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

from ..formats.volumes import read_volume, volume_of_image
from ..physics import body
from ..physics.bore import inside_scanner
from ..values.errors import InputError
from ..values.placement import as_placement
from ..values.scanner import Scanner
from ..values.volume import MAY_BE_TURNED, Volume

MapLike = Any  # a path, or whatever has an `affine` and its values, as nibabel's images and ours do


def as_volume(given: MapLike, what: str, field: str) -> Volume:
    if isinstance(given, Volume):
        return given
    if isinstance(given, str | os.PathLike):
        return read_volume(given, what, field)
    if getattr(given, "affine", None) is None:
        raise InputError(f"{field} must be a path or a nibabel image, not {type(given).__name__}", field)
    return volume_of_image(given, what, field)


def as_body(
    scanner: Scanner,
    mu_map: MapLike | None,
    ct: MapLike | None,
    water_cylinder: Sequence[float] | None = None,
    *,
    map_axes: str | Sequence[str] | None = None,
    map_shift_mm: str | Sequence[float] | None = None,
    align_map: bool = False,
) -> body.Body:
    """Air, if none is given or the mu-map is "air". One that is still to be aligned may lie anywhere."""
    placement = as_placement(map_axes, map_shift_mm)
    options = {"mu_map": mu_map, "ct": ct, "water_cylinder": water_cylinder}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"give one body, not both {given[0]} and {given[1]}", given[1])
    if not given or (isinstance(mu_map, str) and mu_map.lower() == "air"):
        found = body.AIR
    elif water_cylinder is not None:
        found = body.water_cylinder(water_cylinder)
    elif ct is not None:
        found = body.from_ct(as_volume(ct, "a CT", "ct"))
    else:
        found = body.from_mu_map(as_volume(mu_map, "a mu-map", "mu_map"))
    if (placement or align_map) and found.mu_map is None:
        name = "align_map" if align_map else "map_shift_mm" if map_axes is None else "map_axes"
        raise InputError(f"{name} places a mu-map or a CT, so give one that has a body in it", name)
    if found.mu_map and found.mu_map.may_be_turned and map_axes is None:
        advice = "give --map-axes -x,-y,z if it was converted so, and else --map-axes x,y,z"
        found = dataclasses.replace(found, mu_map=found.mu_map.with_finding("axes-in-doubt", MAY_BE_TURNED, advice))
    found = found.moved(placement) if placement else found
    return found if align_map or not given else inside_scanner(found, scanner, given[0])
