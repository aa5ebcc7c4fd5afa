"""Events as imaging sees them: a Gaussian each, for triples and pairs alike."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..backends.cpu import on_host
from ..backends.numpy_kernels.emission import BEND_SIGMA
from ..fit.probability import chi2_limit
from ..values.account import Account
from ..values.pairs import Pairs, SideData
from ..values.scanner import LIGHT_MM_PER_PS, Scanner
from ..values.selection import Selection
from ..values.threads import slices
from ..values.vertices import Status, Vertices, count_statuses

_UPPER = np.triu_indices(3)


@dataclass(frozen=True, eq=False)
class Gaussians:
    position_mm: np.ndarray  # (N, 3)
    terms_mm2: np.ndarray  # (N, 6): the covariance's xx, xy, xz, yy, yz and zz

    def __len__(self) -> int:
        return len(self.position_mm)

    def __getitem__(self, rows: slice | np.ndarray) -> "Gaussians":
        return Gaussians(self.position_mm[rows], self.terms_mm2[rows])

    def width_mm(self) -> np.ndarray:
        """About the middle one of each Gaussian's three sigmas."""
        xx, xy, xz, yy, yz, zz = self.terms_mm2.T.astype(float)
        minors = xx * yy - xy**2 + xx * zz - xz**2 + yy * zz - yz**2
        return np.sqrt(np.maximum(minors, 0) / (xx + yy + zz + 1e-20))

    def typical_sigma_mm(self) -> np.ndarray:
        """Along x, y and z."""
        return np.sqrt(np.median(self.terms_mm2[:: 1 + len(self) // 4096, [0, 3, 5]], axis=0))


def terms_of(covariance: np.ndarray) -> np.ndarray:
    return covariance[:, _UPPER[0], _UPPER[1]]


def join_gaussians(parts: Iterable[Gaussians]) -> Gaussians:
    parts = [Gaussians(np.empty((0, 3), np.float32), np.empty((0, 6), np.float32)), *parts]
    return Gaussians(np.concatenate([p.position_mm for p in parts]), np.concatenate([p.terms_mm2 for p in parts]))


@dataclass
class Acquired:
    """How the data came about. Reading fills it in, so it is whole only once all vertices have gone by."""

    scanner: Scanner
    threshold_kev: float | None = None
    selection: Selection | None = None
    min_probability: float | None = None
    windowed: bool = False  # the triples came from the sorter
    block_readout: bool = False  # they were fitted as a real detector's
    duration_s: float | None = None  # as a file states it
    side: SideData = field(default_factory=SideData)


def good_vertices(chunks: Iterable[Vertices], min_probability: float | None, account: Account) -> Iterator[Gaussians]:
    """Counts all by status."""
    limit = chi2_limit(min_probability)
    for vertices in chunks:
        for part in slices(len(vertices), 1 << 18):
            arrays = vertices.position_mm, vertices.covariance_mm2, vertices.chi2, vertices.status
            position, covariance, chi2, status = on_host([array[part] for array in arrays])
            status, terms = status.copy(), terms_of(covariance)
            sound = np.isfinite(position).all(axis=1) & (np.abs(terms) < 1e30).all(axis=1)
            status[(status == Status.OK) & ~(sound & (terms[:, [0, 3, 5]] >= 0).all(axis=1))] = Status.NOT_FINITE
            status[(status == Status.OK) & (chi2 > limit)] = Status.SPURIOUS
            account.statuses.update(count_statuses(status))
            account.count_chi2(chi2)
            yield Gaussians(position, terms)[status == Status.OK]


def _line(pairs: Pairs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair's direction (3, N), its length, and the share of that from the first end to the decay."""
    line = (pairs.ends_mm[:, 1] - pairs.ends_mm[:, 0]).T
    length = np.maximum(np.sqrt((line * line).sum(axis=0)), 1e-3)
    return line / length, length, 0.5 - 0.5 * LIGHT_MM_PER_PS * pairs.lag_ps / length


def pair_positions(pairs: Pairs) -> np.ndarray:
    direction, length, share = _line(pairs)
    return pairs.ends_mm[:, 0] + (direction * (length * share)).T


def _pair_terms(pairs: Pairs, scanner: Scanner) -> np.ndarray:
    """Timing along the line. Across it, the photons' bend and each hit's unknown place in its crystal."""
    direction, length, share = _line(pairs)
    share, (a, b) = np.clip(share, 0, 1), _UPPER
    along = direction[a] * direction[b]
    terms = (LIGHT_MM_PER_PS * scanner.time_sigma_ps) ** 2 / 2 * along
    terms += (BEND_SIGMA * length * share * (1 - share)) ** 2 * ((a == b)[:, None] - along)
    for end, lever in zip(pairs.ends_mm.transpose(1, 2, 0), (1 - share, share), strict=True):
        for edge in scanner.geometry.edges_at(end):
            shift = lever / 12**0.5 * (edge - direction * (direction * edge).sum(axis=0))
            terms += shift[a] * shift[b]
    return terms.T


def pair_gaussians(pairs: Pairs, scanner: Scanner) -> Gaussians:
    parts = (pairs[part] for part in slices(len(pairs), 1 << 14))
    return join_gaussians(Gaussians(pair_positions(part), _pair_terms(part, scanner)) for part in parts)
