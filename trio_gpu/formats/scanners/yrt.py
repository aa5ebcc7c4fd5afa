"""YRT-PET's scanner: JSON that names a look-up table, or that says how to build flat blocks.

Its ids go round each ring from the side on +x toward +y; then ring after ring, and layer after layer.
"""

from typing import Any

import numpy as np

from ...values.geometry.base import Size
from ...values.geometry.crystals import SIZE
from ...values.geometry.layout import line_of, sides_of
from .source import Described, ScannerFile, six_floats


def _number(file: ScannerFile, values: dict[str, Any], key: str) -> float:
    value = values.get(key)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < 1e7:
        raise file.refusal(f"YRT-PET's {key} must be a positive number, not {value!r:.40}")
    return value


def _built(file: ScannerFile, values: dict[str, Any], size: Size, shape: list[int]) -> Described:
    (layers, rings, per_ring), per_side = shape, int(_number(file, values, "detsPerBlock"))
    if not per_side or per_ring % per_side:
        raise file.refusal(f"detsPerRing, {per_ring}, is no multiple of detsPerBlock, {per_side}")
    across = line_of(size.width, [(per_side, 0)])
    along = line_of(_number(file, values, "axialFOV") / rings, [(rings, 0)])
    angles, radius = np.arange(0, per_ring, per_side) * 360 / per_ring, _number(file, values, "scannerRadius")
    parts = [sides_of(angles, radius + layer * size.depth, across, along, size) for layer in range(layers)]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0] if name != "block"}
    return Described(columns | {"crystal": np.arange(layers * rings * per_ring)})


def from_json(file: ScannerFile, values: dict[str, Any]) -> Described:
    size = Size(*(_number(file, values, key) for key in ("crystalDepth", "crystalSize_trans", "crystalSize_z")))
    shape = [int(_number(file, values, key)) for key in ("numDOI", "numRings", "detsPerRing")]
    file.check_count(count := shape[0] * shape[1] * shape[2])
    if values.get("detCoord"):
        found = six_floats(file.companion(str(values["detCoord"])), count)
        found.columns |= {name: np.full(count, each, np.float32) for name, each in zip(SIZE, size, strict=True)}
    else:
        found = _built(file, values, size, shape)
    if values.get("detMask"):
        mask = file.companion(str(values["detMask"]))
        if len(active := np.frombuffer(mask.read(), np.uint8)) != count:
            raise mask.refusal(f"it has {len(active):,} bytes, but the mask needs one for each of {count:,} crystals")
        found.columns["efficiency"] = (active != 0).astype(np.float32)
    return found
