"""GATE 10's dump of its crystals, as opengate.contrib.pet.castor_helpers writes it.

Its ids are those of PreStepUniqueVolumeIDAsInt. It does not say which crystals are read out together.
"""

from typing import Any

import numpy as np

from ...values.geometry.boxes import box_columns
from .source import Described, ScannerFile


def from_json(file: ScannerFile, values: dict[str, Any]) -> Described:
    try:
        ids = np.array(values["unique_volume_id"], np.int64).ravel()
        centre, size = (np.array(values[key], float).reshape(len(ids), 3) for key in ("translation", "size"))
        rotation = np.array(values["rotation"], float).reshape(len(ids), 3, 3)
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise file.refusal(
            "GATE's crystal dump needs a whole unique_volume_id, a translation, a rotation and a size for each "
            f"crystal ({error!s:.100})"
        ) from error
    file.check_count(len(ids))
    with np.errstate(all="ignore"):
        return Described({"crystal": ids} | box_columns(centre, rotation.transpose(0, 2, 1), size))
