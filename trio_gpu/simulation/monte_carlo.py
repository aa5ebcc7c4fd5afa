"""The paper's Monte Carlo: decays in, registered triples out."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import backends
from ..backends.world import World, world_of
from ..physics import detector
from ..physics.body import AIR
from ..physics.bore import bore_text
from ..values.checks import one_of, whole_number
from ..values.errors import InputError
from ..values.events import TRUTH, Events, Kind, concatenate
from ..values.geometry.ring import Ring
from ..values.progress import checkpoint
from ..values.scanner import Scanner
from ..values.scanner_values import ScannerLike, as_scanner, assuming
from .registration import in_crystals, in_ring
from .sources import Point, Source
from .triples import emit

_CHUNK = 65_536  # triples from one random stream; changing it changes what a seed gives
_DRAW = 8192  # decays at a time, to stay in the cache
_DECIMALS = 4  # far below any resolution; more digits would only slow text files down
_PATIENCE, _LEAST_ACCEPTANCE = 200_000, 1e-4


@dataclass(frozen=True)
class _Setup:
    sources: Sequence[Source]
    scanner: Scanner
    threshold_kev: float
    shares: tuple[float, ...]  # of each Kind
    seed: int
    backend: str

    def draw(self, kind: Kind, rng: np.random.Generator, n: int) -> tuple[list[np.ndarray], int]:
        """What `n` decays register, with the event last, and how many had all three photons hit."""
        scanner, photons = self.scanner, emit(kind, rng, n, self.sources, self.scanner)
        if isinstance(scanner.geometry, Ring):
            return in_ring(photons, scanner, scanner.geometry, self.threshold_kev, rng)
        return in_crystals(photons, scanner, self._world, self.backend, self.threshold_kev, rng)

    @cached_property
    def _world(self) -> World:
        return world_of(self.scanner, AIR)

    def register(self, kind: Kind, rng: np.random.Generator, n: int) -> list[np.ndarray]:
        parts, found, seen, tried = [], 0, 0, 0
        while found < n:
            checkpoint()
            size = min(_DRAW, max(256, 4 * (n - found), tried))
            part, hit = self.draw(kind, rng, size)
            parts.append(part)
            found, seen, tried = found + part[0].shape[-1], seen + hit, tried + size
            if found < n and tried >= _PATIENCE and found < _LEAST_ACCEPTANCE * tried:
                counts = f"{found} of {tried} decays registered"
                if seen >= 2 * _LEAST_ACCEPTANCE * tried:
                    cause = f"almost no triple has all three energies above the threshold of {self.threshold_kev:g} keV"
                    raise InputError(f"{cause} ({counts}); they share 1022 keV", "threshold_kev")
                raise InputError(f"the scanner almost never sees all three photons of this source ({counts})", "source")
        return [np.concatenate(arrays, axis=-1)[..., :n].T for arrays in zip(*parts, strict=True)]

    def chunk(self, first: int, n: int) -> Events:
        rng = np.random.default_rng([self.seed, first // _CHUNK])
        kinds = rng.choice(len(self.shares), n, p=self.shares).astype(np.uint8)
        arrays = [np.empty((n, 3, 3)), np.empty((n, 3)), np.empty((n, 3)), np.empty((n, 3))]
        for kind in np.unique(kinds):
            mine = np.flatnonzero(kinds == kind)
            for array, values in zip(arrays, self.register(Kind(kind), rng, len(mine)), strict=True):
                array[mine] = values.round(_DECIMALS)
        labels = {"event_id": np.arange(first, first + n), **dict(zip(TRUTH, arrays[3].T.copy(), strict=True))}
        if self.shares[Kind.TRUE] < 1:
            labels["true_kind"] = kinds
        return Events(arrays[0], arrays[1], arrays[2], labels, None, self.scanner, self.threshold_kev)


def check_inside(source: Source, scanner: Scanner) -> None:
    (radial, low, high), (centre, _, outer, length) = source.extent(), scanner.geometry.envelope
    reach = scanner.radius_mm if scanner.geometry.is_gapless else outer + math.hypot(*centre[:2])
    outside = radial >= reach or max(low - centre[2], centre[2] - high) >= length / 2
    if not (outside or scanner.geometry.is_gapless):  # between panels, it may reach past their distance
        outside = scanner.geometry.crystal_at(source.sample(np.random.default_rng(0), 5000)).max() >= 0
    if outside:
        raise InputError(
            f"the source lies outside the bore: it reaches {radial:g} mm from the axis, with z from {low:g} to "
            f"{high:g} mm; {bore_text(scanner)}",
            "source",
        )


def checked_sources(source: Source | Sequence[Source] | None, scanner: Scanner) -> list[Source]:
    sources: list[Any] = [Point()] if source is None else list(source) if isinstance(source, Sequence) else [source]
    if not sources or not all(hasattr(each, "sample") for each in sources):
        raise InputError(
            "source must be a Point, Cylinder, Sphere, HotRods or ActivityMap, or a list of them", "source"
        )
    for each in sources:
        check_inside(each, scanner)
    return sources


def simulate_chunks(
    n: int,
    source: Source | Sequence[Source] | None = None,
    scanner: ScannerLike = "quadra",
    *,
    seed: int = 0,
    threshold_kev: float | None = None,
    accidental: float = 0,
    two_photon: float = 0,
    scattered: float = 0,
    backend: str = "auto",
) -> Iterator[Events]:
    """Yield `n` registered triples in chunks, in bounded memory.

    `source` is one source or a list, by default a point at the centre. The threshold is on the
    measured energy, and is by default the scanner's or 30 keV.
    `accidental`, `two_photon` and `scattered` are the shares of each background among the `n`.
    `backend` follows the photons through a scanner of real crystals; a gapless ring needs none.
    """
    n, scanner = whole_number("n", n, 0), assuming(as_scanner(scanner), ())
    one_of("backend", backend, backends.NAMES)
    sources = checked_sources(source, scanner)
    threshold_kev = detector.threshold_for(scanner, threshold_kev)
    background = (accidental, two_photon, scattered)
    if not (min(background) >= 0 and sum(background) <= 1 + 1e-9):
        raise InputError(f"background shares must not be negative or sum to over 1, not {background}", "accidental")
    shares = (max(0, 1 - sum(background)), *background)
    setup = _Setup(sources, scanner, threshold_kev, shares, whole_number("seed", seed, 0), backend)
    return (setup.chunk(first, min(_CHUNK, n - first)) for first in range(0, n, _CHUNK))


def simulate(
    n: int,
    source: Source | Sequence[Source] | None = None,
    scanner: ScannerLike = "quadra",
    *,
    seed: int = 0,
    threshold_kev: float | None = None,
    accidental: float = 0,
    two_photon: float = 0,
    scattered: float = 0,
    backend: str = "auto",
) -> Events:
    """The events of `simulate_chunks` as one batch."""
    background = {"accidental": accidental, "two_photon": two_photon, "scattered": scattered}
    chunks = simulate_chunks(n, source, scanner, seed=seed, threshold_kev=threshold_kev, backend=backend, **background)
    return concatenate(chunks)
