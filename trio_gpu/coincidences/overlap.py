"""What the first hits of several sources show: the same decays twice, parts of one run, or separate jobs."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..values.hits import Hits, join_hits, label, with_columns
from ..values.vertices import NO_TIME
from .groups import cluster_starts
from .ordering import BY_TIME, in_order
from .steps import near_pairs

SAMPLE_ROWS = 4096
_TWIN_SHARE, _FEWEST_TWINS = 0.3, 3  # by chance, about one hit in a hundred has a twin
_WHOLE_DECAY_KEV = 900
_DELAY_WINDOWS = 100


def sample_of(hits: Hits) -> Hits:
    """The earliest hits of a batch, without most of their labels."""
    kept: dict[str, np.ndarray] = {name: hits.labels[name] for name in ("run", "prompt") if name in hits.labels}
    hits = Hits(hits.x_mm, hits.y_mm, hits.z_mm, hits.time_ps, hits.energy_kev, kept)
    usable = (hits.time_ps != NO_TIME) & np.isfinite(hits.position_mm).all(axis=1)
    hits = in_order(hits[usable], BY_TIME)
    return hits[np.arange(min(len(hits), SAMPLE_ROWS))]


def _pooled(samples: Sequence[Hits]) -> Hits:
    marked = [with_columns(sample, source=np.full(len(sample), k)) for k, sample in enumerate(samples)]
    return in_order(join_hits(marked), BY_TIME)


def _during(sample: Hits, other: Hits) -> int:
    """How many of the sample's hits fall within the other's span of time."""
    return int(((sample.time_ps >= other.time_ps.min()) & (sample.time_ps <= other.time_ps.max())).sum())


def same_decays(samples: Sequence[Hits], window_ps: float) -> list[tuple[int, int]]:
    """Each two samples of which one has many hits that the other has too, at about that place and time."""
    pool = _pooled(samples)
    if not len(pool):
        return []
    extent = float(np.linalg.norm(pool.position_mm.std(axis=0, dtype=float)))
    earlier, later = near_pairs(pool, np.asarray(label(pool, "run")), window_ps, np.clip(extent / 10, 5, 40), 16)
    source = pool.labels["source"]
    rows, twins = np.concatenate([earlier, later]), np.concatenate([later, earlier])
    apart = source[rows] != source[twins]
    rows, others = np.unique(np.stack([rows[apart], source[twins[apart]]]), axis=1)
    found = set()
    for (mine, other), count in Counter(zip(source[rows].tolist(), others.tolist(), strict=True)).items():
        if count >= max(_FEWEST_TWINS, _TWIN_SHARE * _during(samples[mine], samples[other])):
            found.add((min(mine, other), max(mine, other)))
    return sorted(found)


def are_copies(first: Hits, second: Hits) -> bool:
    return len(first) == len(second) and np.array_equal(first.position_mm, second.position_mm)


def shared_energies(first: Hits, second: Hits, window_ps: float) -> np.ndarray:
    """(2, N): what each sample left in the windows where both have a hit, prompt photons aside."""
    pool = _pooled([first, second])
    if not len(pool):
        return np.empty((2, 0))
    starts, source = cluster_starts(pool, window_ps), pool.labels["source"]
    energy = np.where(label(pool, "prompt"), 0, np.nan_to_num(pool.energy_kev.astype(float), posinf=0, neginf=0))
    both = np.minimum.reduceat(source, starts) != np.maximum.reduceat(source, starts)
    return np.array([np.add.reduceat(energy * (source == k), starts)[both] for k in (0, 1)])


def each_has_whole_decays(first: Hits, second: Hits, window_ps: float) -> bool:
    """Two jobs can share a clock, but two parts of one decay cannot each hold all its energy."""
    least = shared_energies(first, second, window_ps).min(axis=0)
    return bool((least > _WHOLE_DECAY_KEV).sum() > len(least) / 2)


def never_coincide(first: Hits, second: Hits, window_ps: float) -> bool:
    """Whether two samples cover the same time, and yet meet no more often than by chance."""
    if not (len(first) and len(second)) or min(_during(first, second), _during(second, first)) < 50:
        return False
    delayed = with_columns(second, time_ps=second.time_ps + int(_DELAY_WINDOWS * window_ps))
    prompt, chance = (shared_energies(first, each, window_ps).shape[1] for each in (second, delayed))
    return prompt <= chance + 4 * chance**0.5
