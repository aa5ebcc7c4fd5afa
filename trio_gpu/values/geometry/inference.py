"""What the centres alone show of a table's depth axes, crystal sizes and blocks.

Nearly every scanner is a cross-section repeated along an axis. In that cross-section, the columns of crystals
form runs of even spacing: a straight run is the face of a flat block, and a bent one is an arc.
"""

from dataclasses import dataclass

import numpy as np

from .levels import levels, means, one_of_each, ranked

_SAME_MM = 0.02
_MOST_COLUMNS = 12_000
_WIDEST_BLOCK_MM = 70.0  # a longer run is taken to be several blocks
USUAL_BLOCK = (20, 10)  # crystals, around and along


@dataclass(frozen=True)
class Section:
    """A scanner's cross-section. The arrays have an entry for each column of crystals."""

    axis: int  # along which the columns run
    column: np.ndarray  # of each crystal
    run: np.ndarray
    rank: np.ndarray  # within its run
    normal: np.ndarray  # (xyz, column), to either side
    pitch_mm: np.ndarray
    bend_per_mm: np.ndarray  # of its run
    tolerance_mm: float  # of the table's rounding


def _columns(centre_mm: np.ndarray, axis: int) -> np.ndarray:
    first, second = np.delete(centre_mm, axis, axis=0)
    return levels(second, _SAME_MM, levels(first, _SAME_MM))


def _neighbours(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of complex points, each (2, n): the nearest, and the nearest on the other side; and their distances."""
    found, distance = np.zeros((2, len(points)), int), np.zeros((2, len(points)))
    for start in range(0, len(points), 256):
        part = slice(start, start + 256)
        offset = points - points[part, None]
        each, apart = np.arange(len(offset)), np.abs(offset)
        apart[each, start + each] = np.inf
        for side in range(2):
            found[side, part] = nearest = apart.argmin(axis=1)
            distance[side, part] = apart[each, nearest]
            toward = offset[each, nearest, None]
            apart[(offset * toward.conj()).real > -0.5 * np.abs(offset) * np.abs(toward)] = np.inf
    return found, distance


def _runs(found: np.ndarray, distance: np.ndarray, tolerance_mm: float) -> list[list[int]]:
    """Chains of columns, in order. A spacing wider than that of both its columns ends a chain."""
    mutual = (found[:, found] == np.arange(found.shape[1])).any(axis=0)
    linked = mutual & (distance <= np.maximum(distance[0], distance[0, found]) + tolerance_mm)
    links = [pair[kept].tolist() for pair, kept in zip(found.T, linked.T, strict=True)]
    runs, seen = [], set[int]()
    for column in sorted(range(len(links)), key=lambda k: len(links[k])):  # ends first, and then closed rings
        run, ahead = [], [column]
        while ahead := [k for k in ahead if k not in seen]:
            run.append(ahead[0])
            seen.add(ahead[0])
            ahead = links[ahead[0]]
        runs += [run] * bool(run)
    return runs


def circle_centre(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of the circle of least squares."""
    return np.linalg.lstsq(np.column_stack([2 * x, 2 * y, np.ones(len(x))]), x**2 + y**2)[0][:2]


def _normals(points: np.ndarray, tolerance_mm: float, middle: complex) -> tuple[np.ndarray, float]:
    """Of one run's complex points; and its bend."""
    offset = points - points.mean()
    if len(points) == 1:
        return points - middle, 0
    along = np.exp(0.5j * np.angle((offset * offset).sum()))  # the line of least squares
    if np.abs((offset / along).imag).max() <= tolerance_mm:
        return np.full(len(points), 1j * along), 0
    x, y = circle_centre(offset.real, offset.imag)
    return offset - complex(x, y), float(1 / np.abs(offset - complex(x, y)).mean())


def cross_section(centre_mm: np.ndarray) -> Section | None:
    """None if the crystals stand in no columns, as in a helmet."""
    count, axis, column = centre_mm.shape[1], 2, _columns(centre_mm, 2)
    if 4 * column.max() > count and levels(centre_mm[2], _SAME_MM).max() > 2:
        axis, column = min(((k, _columns(centre_mm, k)) for k in (0, 1)), key=lambda each: each[1].max())
        if 4 * column.max() > count:
            return None
    if not 0 < column.max() < _MOST_COLUMNS:
        return None
    first, second = (means(place, column) for place in np.delete(centre_mm, axis, axis=0))
    points, in_tenths = first + 1j * second, np.abs(np.rint(10 * np.r_[first, second]) / 10 - np.r_[first, second])
    tolerance = 0.2 if in_tenths.max() < 1e-3 and len(points) > 50 else 0.03
    found, distance = _neighbours(points)

    run, rank = np.zeros((2, len(points)), int)
    normal, bend = np.zeros(len(points), complex), np.zeros(len(points))
    for number, members in enumerate(_runs(found, distance, tolerance)):
        run[members], rank[members] = number, range(len(members))
        normal[members], bend[members] = _normals(points[members], tolerance, points.mean())
    normal /= np.maximum(np.abs(normal), 1e-9)
    in_space = np.insert([normal.real, normal.imag], axis, 0, axis=0)
    return Section(axis, column, run, rank, in_space, distance[0], bend, tolerance)


def block_normals(centre_mm: np.ndarray, block: np.ndarray) -> np.ndarray | None:
    """(xyz, crystal): across each block's plane. None unless every block is a flat sheet of crystals."""
    offset = [place - means(place, block)[block] for place in centre_mm]
    moments = np.empty((block.max() + 1, 3, 3))
    for a, b in zip(*np.triu_indices(3), strict=True):
        moments[:, a, b] = moments[:, b, a] = means(offset[a] * offset[b], block)
    spread, axes = np.linalg.eigh(moments)
    if not ((spread[:, 0] < 0.05**2) & (spread[:, 1] > 0.2**2)).all():
        return None
    return axes[:, :, 0].T.take(block, axis=1)


def _along(section: Section, centre_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each crystal's row within its run; and each row's run, and its step from the row before, if there is one."""
    run = section.run[section.column]
    row = levels(centre_mm[section.axis], _SAME_MM, run)
    run_of_row = run[one_of_each(row)]
    step = np.diff(means(centre_mm[section.axis], row), prepend=-np.inf)
    step[1:][np.diff(run_of_row) > 0] = np.inf
    return row, run_of_row, step


def largest_face(section: Section, centre_mm: np.ndarray, depth_mm: float) -> tuple[float, float]:
    """The size across the columns and along them at which crystals touch. On an arc they touch at their fronts."""
    across = float((section.pitch_mm * np.maximum(1 - section.bend_per_mm * depth_mm / 2, 0.1)).min())
    along = float(_along(section, centre_mm)[2].min())
    return across, along if np.isfinite(along) else across


def _pieces(run: np.ndarray, rank: np.ndarray, pitch_mm: float, crystals: int | None, usual: int) -> np.ndarray:
    """Each run cut evenly, into pieces of at most so many crystals. With no number, only a long run is cut."""
    length = np.bincount(run)[run]
    pieces = -(-length // (crystals or usual))
    if crystals is None:
        pieces[length * pitch_mm <= _WIDEST_BLOCK_MM] = 1
    return ranked(run * len(run) + rank * pieces // length)


def blocks_between_gaps(section: Section, centre_mm: np.ndarray, around: int | None, along: int | None) -> np.ndarray:
    row, _, step = _along(section, centre_mm)
    pitch = float(step.min()) if np.isfinite(step.min()) else 0
    stretch = np.cumsum(step > pitch + section.tolerance_mm) - 1
    rank = np.arange(len(stretch)) - one_of_each(stretch)[stretch]
    of_row = _pieces(stretch, rank, pitch, along, USUAL_BLOCK[1])
    of_column = _pieces(section.run, section.rank, float(np.median(section.pitch_mm)), around, USUAL_BLOCK[0])
    return ranked(of_row[row] * len(of_column) + of_column[section.column])
