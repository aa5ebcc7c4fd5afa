"""Small scanners of flat blocks, and their tables."""

import numpy as np
import pyarrow as pa
from scipy.spatial.transform import Rotation

from trio_gpu import Scanner

ROW = ("x_mm", "y_mm", "z_mm"), ("nx", "ny", "nz"), ("hx", "hy", "hz")
_BLOCKS = {"crystal_width_mm": 4, "crystal_height_mm": 5, "crystal_depth_mm": 15, "block_around": 6, "block_along": 4}
_BLOCKS |= {"energy_fwhm_at_511": 0.1, "intrinsic_mbq": 0}
_GAPS = {"crystal_gap_mm": 0.2, "block_gap_mm": 2}
POLYGON = Scanner(radius_mm=80, **_BLOCKS, layout=_GAPS | {"sides": 8, "blocks_around": 2, "blocks_along": 3})
PANELS = Scanner(
    radius_mm=80, **_BLOCKS, layout=_GAPS | {"angles_deg": [30, 150, 270], "blocks_around": 5, "blocks_along": 3}
)
# Long enough to see many triples.
BARREL = Scanner(radius_mm=150, **_BLOCKS, layout=_GAPS | {"sides": 12, "blocks_around": 3, "blocks_along": 16})
# Faces of 50 mm, with gaps of 10 mm around and along.
_WIDE = {"crystal_gap_mm": 0.2, "block_gap_mm": 10, "sides": 16, "blocks_around": 1, "blocks_along": 4}
GAPPED = Scanner(radius_mm=150, **_BLOCKS | {"block_around": 12, "block_along": 10}, crt_ps=250, layout=_WIDE)


def table_of(scanner):
    return dict(scanner.geometry.as_table())


def turned(table, angle):
    """About an axis that is none of x, y and z."""
    turn = Rotation.from_rotvec(angle * np.array([0.8, 0.6, 0])).as_matrix()
    return table | {
        name: values
        for names in ROW
        for name, values in zip(names, turn @ [table[name] for name in names], strict=True)
    }


def with_columns(scanner, **columns):
    """The same scanner as a table, with these columns added or changed."""
    return Scanner(crystals=pa.table(table_of(scanner) | columns), energy_eta=scanner.energy_eta, intrinsic_mbq=0)
