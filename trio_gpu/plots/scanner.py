"""A scanner's crystals: along the axis, from the side, unrolled, and in close-up."""

import itertools
from typing import Any, cast

import numpy as np

from ..values.geometry.arrays import frames
from ..values.geometry.building import height_near_z
from ..values.geometry.crystals import CALIBRATION, CENTRE, DEPTH_AXIS, HEIGHT_AXIS, SIZE
from ..values.scanner import Scanner
from .canvas import new_figure

_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
_BLOCK_COLOURS = np.array(["#0072b2", "#e69f00", "#56b4e9", "#009e73", "#cc79a7"])
_MOST_DRAWN = 40_000
_LABELS = {"crystal": "id", "gain": "gain", "offset_ps": "time offset (ps)", "efficiency": "efficiency"}


def _polygons(corners: np.ndarray, **style: Any) -> Any:
    from matplotlib.collections import PolyCollection

    return PolyCollection(cast(Any, corners), **style)


class _Boxes:
    def __init__(self, scanner: Scanner) -> None:
        self.table, self.middle = scanner.geometry.as_table(), np.array(scanner.geometry.envelope.centre_mm)
        self.centre = self._vectors(CENTRE, slice(None))

    def _vectors(self, names: tuple[str, ...], rows: Any) -> np.ndarray:
        return np.array([self.table[name][rows] for name in names], float)

    def edges(self, rows: np.ndarray) -> np.ndarray:
        depth = self._vectors(DEPTH_AXIS, rows)
        height = self._vectors(HEIGHT_AXIS, rows) if "hz" in self.table else height_near_z(depth)
        return frames(depth, height) * self._vectors(SIZE, rows)[:, None]

    def distinct(self, view: np.ndarray) -> np.ndarray:
        """One crystal of those that lie behind each other in a view, whose (2, xyz) rows run right and up."""
        right, up = np.rint(view @ self.centre * 5).astype(np.int64)
        rows = np.unique(right * 2**24 + up, return_index=True)[1]
        return rows[:: 1 + len(rows) // _MOST_DRAWN]

    def draw(self, axes: Any, rows: np.ndarray, view: np.ndarray, fronts: bool = False) -> None:
        """Each crystal as its largest face in the view, or as its front, coloured by its block."""
        edges, each = np.einsum("vx,exn->nev", view, self.edges(rows)), np.arange(len(rows))
        pairs = np.array(list(itertools.combinations(range(3), 2)))
        face = pairs[np.abs(np.linalg.det(edges[:, pairs])).argmax(axis=1)]
        face[...] = (1, 2) if fronts else face
        corners = (view @ self.centre[:, rows]).T[:, None] + _CORNERS @ edges[each[:, None], face]
        colours = _BLOCK_COLOURS[np.unique(self.table["block"][rows], return_inverse=True)[1] % len(_BLOCK_COLOURS)]
        axes.add_collection(_polygons(corners, facecolors=colours, edgecolors="white", linewidths=0.3 * fronts))
        axes.autoscale_view()
        axes.set_aspect("equal", "datalim")


def _from_the_side(boxes: _Boxes, axes: Any) -> None:
    """The plane through the axis and the first crystal, and as much of it as the crystals there show."""
    outward = np.append(boxes.centre[:2, 0] - boxes.middle[:2], 0)
    outward = outward / np.linalg.norm(outward) if outward.any() else np.array([1.0, 0, 0])
    across = np.abs(np.cross(outward, [0, 0, 1]) @ (boxes.centre - boxes.middle[:, None]))
    rows = np.flatnonzero(across < 0.75 * boxes.table["width_mm"])[:_MOST_DRAWN]
    boxes.draw(axes, rows, np.array([[0, 0, 1], outward]))
    axes.set(title="Cut through the axis and the first crystal", xlabel="z (mm)", ylabel="toward that crystal (mm)")


def _unrolled(boxes: _Boxes, figure: Any, axes: Any) -> None:
    """By the last column of calibration that varies, or else by id."""
    name = next((name for name in CALIBRATION[::-1] if np.ptp(boxes.table.get(name, 0))), "crystal")
    x, y, z = boxes.centre - boxes.middle[:, None] * [[1], [1], [0]]
    width_deg = np.degrees(boxes.table["width_mm"] / np.maximum(np.hypot(x, y), 1))
    size = np.column_stack([width_deg, boxes.table["height_mm"]])
    corners = np.column_stack([np.degrees(np.arctan2(y, x)), z])[:, None] + _CORNERS * size[:, None]
    shapes = axes.add_collection(_polygons(corners, array=boxes.table[name], linewidths=0.2, edgecolors="face"))
    axes.autoscale_view()
    figure.colorbar(shapes, ax=axes, label=_LABELS[name])
    axes.set(title="Unrolled", xlabel="angle from x toward y (degrees)", ylabel="z (mm)", xlim=(-180, 180))


def _close_up(boxes: _Boxes, axes: Any, scanner: Scanner) -> None:
    depth, *view = (edge[:, 0] / np.linalg.norm(edge) for edge in boxes.edges(np.array([0])))
    offset, block = boxes.centre - boxes.centre[:, :1], scanner.geometry.block_mm
    reach = np.array([[min(1.6 * block.width, 120)], [min(1.6 * block.height, 120)]])
    near = (np.abs(view @ offset) < reach).all(axis=0) & (np.abs(depth @ offset) < 0.9 * scanner.crystal_depth_mm)
    boxes.draw(axes, np.flatnonzero(near), np.array(view), fronts=True)
    axes.plot(*(view @ boxes.centre[:, 0]), "k+")
    axes.set(title=f"Faces around crystal {boxes.table['crystal'][0]} (+)", xlabel="width (mm)", ylabel="height (mm)")


def scanner_figure(scanner: Scanner) -> Any:
    boxes, along_z = _Boxes(scanner), np.eye(3)[:2]
    figure, ((end_on, side), (unrolled, close)) = new_figure(2, 2, (13, 11))
    boxes.draw(end_on, boxes.distinct(along_z), along_z)
    end_on.plot(0, 0, "k+")
    end_on.set(title="Along the axis", xlabel="x (mm)", ylabel="y (mm)")
    _from_the_side(boxes, side)
    _unrolled(boxes, figure, unrolled)
    _close_up(boxes, close, scanner)
    figure.suptitle(f"{scanner.geometry.count:,} {scanner.crystal_material} crystals; the colours tell blocks apart")
    return figure
