"""Events as imaging sees them: a Gaussian each, for triples and pairs alike."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..backends.cpu import on_host
from ..backends.numpy_kernels.emission import BEND_SIGMA
from ..fit.probability import chi2_limit
from ..values.account import Account
from ..values.grid import Grid
from ..values.pairs import Pairs
from ..values.rows import ranks_in_runs
from ..values.scanner import LIGHT_MM_PER_PS, Scanner
from ..values.streams import streams_for
from ..values.threads import map_in_order, slices
from ..values.vertices import Status, Vertices, count_statuses

_UPPER = np.triu_indices(3)


@dataclass(frozen=True, eq=False)
class Gaussians:
    position_mm: np.ndarray  # (N, 3)
    terms_mm2: np.ndarray  # (N, 6): the covariance's xx, xy, xz, yy, yz and zz
    chi2: np.ndarray | None = None  # of a triple's fit
    identity: np.ndarray | None = None  # uint32, which rounding cannot change: of a pair's time, or a simulated decay
    own_level: np.ndarray | None = None  # what each adds to the background's level at its place; see background.py

    def __len__(self) -> int:
        return len(self.position_mm)

    def __getitem__(self, rows: slice | np.ndarray) -> "Gaussians":
        optional = [None if column is None else column[rows] for column in (self.chi2, self.identity, self.own_level)]
        if isinstance(rows, np.ndarray) and rows.dtype == bool:  # several times quicker than indexing by it
            return Gaussians(self.position_mm.compress(rows, 0), self.terms_mm2.compress(rows, 0), *optional)
        return Gaussians(self.position_mm[rows], self.terms_mm2[rows], *optional)

    def uniform(self, purpose: str) -> np.ndarray:
        """Return (N,) random numbers from 0 to 1. An event keeps its own, whichever other events there are.

        A measured triple has no identity. It is known by its cubic millimetre, and its rank among those in that.
        """
        if self.identity is not None:
            return streams_for(self.identity).uniform(purpose)
        cube = streams_for(*np.floor(self.position_mm.T + 0.5))
        order = np.argsort(cube.state, kind="stable")
        rank = np.empty(len(self), np.int64)
        rank[order] = ranks_in_runs(cube.state[order])
        return cube.split(rank).uniform(purpose)

    @property
    def covariance_mm2(self) -> np.ndarray:
        return self.terms_mm2[:, [0, 1, 2, 1, 3, 4, 2, 4, 5]].reshape(-1, 3, 3)

    def typical_sigma_mm(self) -> np.ndarray:
        """Along x, y and z."""
        return np.sqrt(np.median(self.terms_mm2[:: 1 + len(self) // 4096, [0, 3, 5]], axis=0))


def terms_of(covariance: np.ndarray) -> np.ndarray:
    return covariance[:, _UPPER[0], _UPPER[1]]


def join_gaussians(parts: Iterable[Gaussians]) -> Gaussians:
    parts = [Gaussians(np.empty((0, 3), np.float32), np.empty((0, 6), np.float32)), *parts]
    position_mm, terms_mm2 = (
        np.concatenate([p.position_mm for p in parts]),
        np.concatenate([p.terms_mm2 for p in parts]),
    )

    def of_all(columns: list[np.ndarray | None], dtype: type) -> np.ndarray | None:
        joined = np.concatenate([np.empty(0, dtype), *(column for column in columns if column is not None)])
        return joined if len(joined) == len(position_mm) else None

    chi2, identity = of_all([p.chi2 for p in parts], np.float32), of_all([p.identity for p in parts], np.uint32)
    return Gaussians(position_mm, terms_mm2, chi2, identity)


@dataclass(frozen=True, eq=False)
class Term:
    """Events that stand for one part of a sample. Each counts for `weight` measured ones, which may be negative."""

    events: Gaussians
    weight: np.ndarray
    true_mm: np.ndarray | None = None  # (N, 3), of simulated events
    is_clean: np.ndarray | None = None  # every photon came unscattered and whole

    @property
    def origin_mm(self) -> np.ndarray:
        return self.events.position_mm if self.true_mm is None else self.true_mm

    @property
    def clean(self) -> np.ndarray:
        return np.zeros(len(self.events), bool) if self.is_clean is None else self.is_clean

    def __getitem__(self, rows: slice | np.ndarray) -> "Term":
        return Term(self.events[rows], self.weight[rows], self.origin_mm[rows], self.clean[rows])

    def scaled(self, factor: np.ndarray | float) -> "Term":
        return replace(self, weight=(self.weight * factor).astype(np.float32))

    def thinned(self, share: float, purpose: str) -> "Term":
        """Return a random share of the events, weighted to stand for all. With a share of 1 or more, return all."""
        if share >= 1:
            return self
        kept = self[self.events.uniform(purpose) < share]
        return kept.scaled(len(self.events) / max(len(kept.events), 1))

    def within(self, grid: Grid) -> "Term":
        return self[grid.holds(self.events.position_mm)]

    def count(self, grid: Grid) -> float:
        return float(self.weight[grid.holds(self.events.position_mm)].sum(dtype=float))


def measured(events: Gaussians) -> Term:
    return Term(events, np.ones(len(events), np.float32))


def join_terms(parts: Iterable[Term]) -> Term:
    parts = [measured(join_gaussians([])), *parts]
    columns = zip(*((part.weight, part.origin_mm, part.clean) for part in parts), strict=True)
    return Term(join_gaussians(part.events for part in parts), *map(np.concatenate, columns))


def _are_straight(vertices: Vertices, part: slice) -> np.ndarray | np.bool_:
    """Some were kept for their lifetime. The Monte Carlo seeks no prompt photons, so images leave those out too."""
    least_deg = vertices.selection.bend_deg if vertices.selection else None
    return vertices.labels["bend_deg"][part] < least_deg if least_deg and "bend_deg" in vertices.labels else np.False_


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
            status[(status == Status.OK) & _are_straight(vertices, part)] = Status.PROMPT_PHOTON
            account.statuses.update(count_statuses(status))
            account.count_chi2(chi2)
            yield Gaussians(position, terms, chi2)[status == Status.OK]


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


def pair_gaussians(pairs: Pairs, scanner: Scanner, threads: int = 1) -> Gaussians:
    def of_part(rows: slice) -> Gaussians:
        part = pairs[rows]
        return Gaussians(pair_positions(part), _pair_terms(part, scanner), identity=part.scramble)

    return join_gaussians(map_in_order(of_part, slices(len(pairs), 1 << 14), threads))
