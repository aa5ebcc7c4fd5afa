"""A real scan: decays on a Poisson clock, in a body and in the crystals themselves.

Time is cut into slabs that depend only on the options, and each decay has random numbers of its own. So a seed
gives the same scan whatever the threads, and on any backend but for rounding.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backends.world import Decay
from ..physics.body import AIR, Body
from ..physics.detector import most_blur_ps, most_offset_ps
from ..values.hits import Hits, join_hits
from ..values.streams import streams_for
from ..values.threads import map_in_order
from ..values.volume import Volume
from .dead_time import after_dead_time
from .detection import Decays, Detection
from .nuclei import NO_POSITRON, Nuclei, drawn_branches, emitting_share
from .positrons import annihilation_places, lifetimes_ps
from .sources import Source, sample_each

_SLAB_DECAYS = 32_768  # on average; changing it changes what a seed gives
_PS_PER_S = 10**12


class Slab(NamedTuple):
    number: int
    start_ps: int
    end_ps: int
    first_decay: int
    decays: int


def _merged(slabs: Iterable[tuple[Slab, Hits]], slack_ps: int) -> Iterator[tuple[Hits, int]]:
    """A slab's last singles can come after the next one's first. Gives each block with the time reached."""
    late: list[Hits] = []
    end_ps = 0
    for slab, hits in slabs:
        if late:
            early = int(hits.time_ps.searchsorted(late[0].time_ps[-1]))
            seam = join_hits([*late, hits[:early]])
            hits = join_hits([seam[np.argsort(seam.time_ps, kind="stable")], hits[early:]])
        safe, end_ps = int(hits.time_ps.searchsorted(slab.end_ps - slack_ps)), slab.end_ps
        late = [hits[safe:]] if safe < len(hits) else []
        yield hits[:safe], end_ps
    yield from ((hits, end_ps) for hits in late)


@dataclass(frozen=True, eq=False)
class Acquisition:
    """Checked options. `fraction` has a three-photon share for each source, or is a map of them.

    The last two matter only if the detection has an isotope. `lifetime_ps` has one for each source.
    """

    sources: Sequence[Source]
    fraction: Sequence[float] | Volume
    detection: Detection
    activity_mbq: float
    intrinsic_mbq: float
    seconds: float
    seed: int
    truth: bool
    body: Body = AIR
    lifetime_ps: Sequence[float] = ()

    def _source_per_second(self, start_ps: int, end_ps: int) -> float:
        """The mean rate of the sources' simulated decays between two times."""
        if (isotope := self.detection.isotope) is None:
            return 1e6 * self.activity_mbq
        per_ps = math.log(2) / isotope.half_life_s / _PS_PER_S
        lasting = per_ps * max(end_ps - start_ps, 1)
        left = math.exp(-per_ps * start_ps) * -math.expm1(-lasting) / lasting
        return 1e6 * self.activity_mbq * emitting_share(isotope) * left

    @property
    def decays_per_second(self) -> float:
        """At the start."""
        return self._source_per_second(0, 0) + 1e6 * self.intrinsic_mbq

    def slabs(self) -> Iterator[Slab]:
        rng, first, end = np.random.default_rng([self.seed, 0]), 0, round(self.seconds * _PS_PER_S)
        length = math.ceil(_PS_PER_S * min(_SLAB_DECAYS / self.decays_per_second, 1))
        for number, start in enumerate(range(0, end, length), 1):
            stop = min(start + length, end)
            per_second = self._source_per_second(start, stop) + 1e6 * self.intrinsic_mbq
            count = int(rng.poisson(per_second * (stop - start) / _PS_PER_S))
            yield Slab(number, start, stop, first, count)
            first += count

    def _kinds(self, places: np.ndarray, source: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        share = self.fraction.at(*places) if isinstance(self.fraction, Volume) else np.take(self.fraction, source)
        return int(Decay.TWO_PHOTONS) + (rng.random(len(source)) < share)

    def _with_nuclei(self, decays: Decays, rows: np.ndarray, source: np.ndarray) -> Decays:
        """The decays in those rows become the isotope's."""
        assert self.detection.isotope is not None
        isotope, n = self.detection.isotope, len(decays.kind)
        nuclei = Nuclei(decays.place_mm.copy(), np.zeros((n, 3), np.float32), np.zeros(n, np.float32))
        has_positron, nuclei.prompts_kev[rows] = drawn_branches(isotope.branches, decays.streams[rows])
        decays.kind[rows[~has_positron]] = NO_POSITRON
        rows, ortho_ps = rows[has_positron], np.take(self.lifetime_ps, source[has_positron])
        streams = decays.streams[rows]
        decays.place_mm[:, rows] = annihilation_places(nuclei.place_mm[:, rows], isotope, self.body, streams)
        nuclei.lifetime_ps[rows] = lifetimes_ps(decays.kind[rows], ortho_ps, streams)
        return decays._replace(nuclei=nuclei)

    def decays(self, slab: Slab) -> Decays:
        """Return the slab's decays, with times in ps and (3, n) places in mm.

        Their times, places and kinds come from the slab's own generator, which no backend's result touches.
        """
        rng = np.random.default_rng([self.seed, slab.number])
        n, of_ring_per_second = slab.decays, 1e6 * self.intrinsic_mbq
        clock = np.cumsum(rng.standard_exponential(n + 1))  # given their number, Poisson times are these, scaled
        time = slab.start_ps + (clock[:n] * ((slab.end_ps - slab.start_ps) / clock[n])).astype(np.int64)
        per_second = self._source_per_second(slab.start_ps, slab.end_ps) + of_ring_per_second
        intrinsic = rng.random(n) * per_second < of_ring_per_second
        in_body, in_ring = np.flatnonzero(~intrinsic), np.flatnonzero(intrinsic)
        place, kind = np.empty((3, n), np.float32), np.full(n, Decay.LUTETIUM, np.uint8)
        of_body, source = sample_each(self.sources, rng, len(in_body))
        kind[in_body] = self._kinds(of_body, source, rng)
        of_ring = self.detection.scanner.geometry.random_points(rng, len(in_ring))
        for axis in range(3):
            place[axis][in_body], place[axis][in_ring] = of_body[axis], of_ring[axis]
        family = streams_for("scan", self.seed, slab.number)
        decays = Decays(time, place, kind, family.split(np.arange(n)), family)
        return self._with_nuclei(decays, in_body, source) if self.detection.isotope else decays

    def singles_of(self, slab: Slab) -> tuple[Slab, Hits]:
        return slab, self.detection.singles(self.decays(slab), slab.first_decay if self.truth else None)

    def singles(self, threads: int) -> Iterator[tuple[Hits, float]]:
        """Blocks in time order, each with the share of the scan that is done."""
        scanner = self.detection.scanner
        slack_ps = most_blur_ps(scanner) + most_offset_ps(scanner)
        in_order = _merged(map_in_order(self.singles_of, self.slabs(), threads), slack_ps)
        for hits, reached_ps in after_dead_time(in_order, scanner):
            yield hits, reached_ps / (self.seconds * _PS_PER_S)
