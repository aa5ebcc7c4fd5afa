"""Maps of positions with no header: STIR's crystal map, and PETsys' map_channel.tsv."""

import io
import re

import numpy as np

from ...values.geometry.crystals import CENTRE
from .source import Described, ScannerFile

_PETSYS_CELLS = 10  # port, slave, chip, channel, region, xi, yi, x, y, z
_PETSYS_STRIDES = (131_072, 4096, 64, 1)
_COMMENT = re.compile(r"(?m)#.*$")


def is_channel_map(text: str) -> bool:
    """STIR's has ring, detector, perhaps a layer, and x, y and z. A comment that names our columns is a header."""
    first = _COMMENT.sub("", text).strip().partition("\n")[0].replace(",", " ").split()
    is_numbers = all(re.fullmatch(r"[-+.\deE]+", cell) for cell in first)
    has_header = re.search(r"(?im)^#.*\b(crystal|channel|id)\b.*\bx_", text)
    return len(first) in (5, 6, _PETSYS_CELLS) and is_numbers and "".join(first[:2]).isdigit() and not has_header


def from_text(file: ScannerFile) -> Described:
    try:
        rows = np.loadtxt(io.StringIO(file.text().replace(",", " ")), ndmin=2).T
    except ValueError as error:
        raise file.refusal(f"it begins like a crystal map of STIR or PETsys, but {error!s:.200}") from error
    file.check_count(rows.shape[1])
    indices = rows[:4] if len(rows) == _PETSYS_CELLS else rows[:-3]
    if len(bad := np.flatnonzero(~((indices == np.rint(indices)) & (indices >= 0) & (indices < 1e6)).all(axis=0))):
        raise file.refusal(f"row {bad[0] + 1}: with no header, its first cells must be a crystal's whole indices")
    columns, indices = dict(zip(CENTRE, rows[-3:], strict=True)), indices.astype(np.int64)
    if len(rows) == _PETSYS_CELLS:
        note = "it was read as PETsys' channel map, in mm, with its trigger regions as the blocks"
        regions = np.nan_to_num(rows[4]).clip(-1e9, 1e9).astype(np.int64)
        return Described(columns | {"crystal": _PETSYS_STRIDES @ indices, "block": regions}, [note])
    ring, detector, layer = indices if len(indices) == 3 else (*indices, 0 * indices[0])
    per_ring, rings = int(detector.max()) + 1, int(ring.max()) + 1
    formula = f"detector + {per_ring} × ring" + f" + {per_ring * rings} × layer" * (len(indices) == 3)
    note = f"it was read as STIR's crystal map, of centres in mm; a crystal's id is {formula}"
    return Described(columns | {"crystal": detector + per_ring * (ring + rings * layer)}, [note])
