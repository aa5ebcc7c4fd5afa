"""What the fit, the selection, the simulator and the images may ask of a scanner's crystals."""

import math
import numbers
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..errors import InputError


class Envelope(NamedTuple):
    """A hollow cylinder along z that holds every crystal."""

    centre_mm: tuple[float, float, float]
    inner_radius_mm: float
    outer_radius_mm: float
    length_mm: float

    @property
    def diagonal_mm(self) -> float:
        return math.hypot(2 * self.outer_radius_mm, self.length_mm)

    @property
    def bore_bounds_mm(self) -> np.ndarray:
        """(2, 3): the least and the greatest x, y and z within the bore."""
        half = [self.inner_radius_mm, self.inner_radius_mm, self.length_mm / 2]
        return np.array(self.centre_mm) + np.outer([-1, 1], half)


class Size(NamedTuple):
    """Of a crystal or a block, in mm. The depth points away from the subject, and the height runs along z."""

    depth: float
    width: float
    height: float


class Geometry(Protocol):
    """Crystals are numbered from 0, and -1 stands for none. Their ids are what files call them.

    A recorded energy is `gain` times the true one, a recorded time is `offset_ps` late, and `efficiency` is the chance
    that a single is recorded. Each has a value for each crystal, or is None.
    """

    @property
    def is_gapless(self) -> bool:
        """Whether it is the perfect ring, whose every place holds a crystal."""

    @property
    def gain(self) -> np.ndarray | None: ...

    @property
    def offset_ps(self) -> np.ndarray | None: ...

    @property
    def efficiency(self) -> np.ndarray | None: ...

    @property
    def count(self) -> int: ...

    @property
    def envelope(self) -> Envelope: ...

    @property
    def crystal_mm(self) -> Size:
        """Of a typical crystal."""

    @property
    def block_mm(self) -> Size:
        """Of a typical block: the crystals that are read out together."""

    @property
    def volume_mm3(self) -> float: ...

    def centres(self, crystal: np.ndarray) -> np.ndarray:
        """(3, n) float32"""

    def ids_of(self, crystal: np.ndarray) -> np.ndarray: ...

    def with_ids(self, ids: np.ndarray) -> np.ndarray:
        """The crystals that have these ids, which are int32 or int64."""

    def blocks(self, crystal: np.ndarray) -> np.ndarray: ...

    def crystal_at(self, points: np.ndarray, reach_mm: float = 0) -> np.ndarray:
        """The crystal that each point lies in, or within about `reach_mm` of."""

    def edges_at(self, points: np.ndarray) -> np.ndarray:
        """(edge, xyz, n): the depth, width and height of the crystal at each point, as vectors."""

    def random_points(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(3, n), uniform within the crystals."""

    def as_table(self) -> dict[str, np.ndarray]:
        """The columns of its crystal table."""


def scanner_number(name: str, value: Any, low: float, high: float, whole: bool = False, hint: str = "") -> Any:
    """One of a scanner's values, or of its layout's."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    is_within, field = is_number and low <= value <= high, "scanner" if " " in name else name
    if not is_within or (whole and value != int(value)):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"scanner: {name} must be {kind} from {low:g} to {high:g}{hint}, not {value!r}", field)
    return int(value) if whole else float(value)
