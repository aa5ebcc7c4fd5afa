"""The cells into which the body is cut, so that each can have a value of its own."""

import numpy as np
import scipy

from ..simulation.truth import averaged
from ..values.grid import Grid
from ..values.volume import Volume
from .lattice import filled_mm3, spanning, voxel_of

_SHELLS_MM = (5.0, 12.0, 24.0)
_LARGER = 4  # a label holds the shells of those that are so many times smaller
_LEAST_CUBE_MM, _MOST_CUBES = 20.0, 10_000  # the latter counts empty ones too
_LEAST_SHARE = 0.03  # of a typical cube's decays; a smaller piece is no cell of its own


class Cells:
    """A cell is where one label, one shell and one cube meet.

    Shells lie around each label, in what is unlabelled or has a far larger label. A label drawn inside a lesion leaves
    the lesion's rim there. `label` is each cell's place among the named labels, with one more for the unlabelled rest.
    `part` numbers the shells within each label, and the remainder of each.
    """

    def __init__(self, labels: Volume | None, named: np.ndarray, decays: np.ndarray, grid: Grid, cubes: float) -> None:
        self._labels, self._named, self.grid = labels, named, grid
        cube_mm = (filled_mm3(decays, grid) / cubes) ** (1 / 3)
        self._cubes = spanning(grid.bounds_mm, max(cube_mm, _LEAST_CUBE_MM), _MOST_CUBES)
        self._sizes = len(named) + 1, 1 + len(_SHELLS_MM) * len(named), 1 + self._cubes.voxels
        self._shell = np.append(self._shells(averaged(self._label_at, grid, [0]).astype(int)), 0)

        active = np.flatnonzero(decays.ravel() > 1e-4 * decays.mean())
        centres = np.array(np.unravel_index(active, decays.shape)[::-1]).T * grid.voxel_mm + grid.first_mm
        in_cube, in_shell, _ = self._keys_at(centres)
        keys, key = np.unique(in_cube, return_inverse=True)
        large = keys[np.bincount(key, decays.ravel()[active]) > _LEAST_SHARE * decays.sum() / cubes]
        of_labels = np.ravel_multi_index((np.arange(len(named) + 1), 0, 0), self._sizes)
        self._keys = np.unique(np.concatenate([large, np.unique(in_shell), of_labels]))
        self.label = np.unravel_index(self._keys, self._sizes)[0]
        self.part = np.unique(self._keys // self._sizes[2], return_inverse=True)[1]
        self.count, self.of_voxel = len(self._keys), np.zeros(grid.voxels + 1, np.int32)
        self.of_voxel[active] = self.at(centres)

    def _label_at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        if self._labels is None:
            return np.zeros(np.broadcast(x, y, z).shape, int)
        label = self._labels.at(x, y, z)
        return np.where(label == 0, len(self._named), self._named.searchsorted(label))

    def _shells(self, label: np.ndarray) -> np.ndarray:
        rest, voxel_mm = len(self._named), self.grid.voxel_mm
        size = np.append(np.bincount(label.ravel(), minlength=rest)[:rest], np.inf)
        shell, nearest_mm = np.zeros(label.shape, int), np.full(label.shape, _SHELLS_MM[-1])
        reach = int(_SHELLS_MM[-1] / voxel_mm) + 2
        for number, box in enumerate(scipy.ndimage.find_objects(label + 1, rest) if self._labels else ()):
            if box is None:
                continue
            box = tuple(slice(max(each.start - reach, 0), each.stop + reach) for each in box)
            distance_mm = (scipy.ndimage.distance_transform_edt(label[box] != number) - 0.5) * voxel_mm
            mine = (size[label[box]] >= _LARGER * size[number]) & (distance_mm < nearest_mm[box])
            nearest_mm[box][mine] = distance_mm[mine]
            shell[box][mine] = 1 + len(_SHELLS_MM) * number + np.searchsorted(_SHELLS_MM, distance_mm[mine])
            shell[box][(label[box] == number) & (shell[box] == 0)] = 1 + len(_SHELLS_MM) * number
        return shell

    def _keys_at(self, places: np.ndarray) -> list[np.ndarray]:
        """Each place's key; that without its cube; and that without its shell too."""
        label, shell = self._label_at(*places.T), self._shell[voxel_of(places, self.grid)]
        # The labels are finer than the grid. So a label's own voxels count as its first shell, but not for itself.
        shell = np.where((shell - 1) // len(_SHELLS_MM) == label, 0, shell)
        cube = (voxel_of(places, self._cubes) + 1) % self._sizes[2]
        return [
            np.ravel_multi_index(index, self._sizes)
            for index in ((label, shell, cube), (label, shell, 0), (label, 0, 0))
        ]

    def at(self, places: np.ndarray) -> np.ndarray:
        cell = np.zeros(len(places), np.int32)
        for keys in reversed(self._keys_at(places)):
            found = self._keys.searchsorted(keys)
            cell = np.where(self._keys.take(found, mode="clip") == keys, found, cell)
        return cell
