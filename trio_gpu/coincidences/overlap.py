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


def boards(samples: Sequence[Hits], window_ps: float) -> list[int]:
    """A number for each sample, which those share whose singles coincide beyond chance, as one scanner's boards' do."""
    pool, number = _pooled(samples), list(range(len(samples)))
    if not len(pool):
        return number
    source, counts = pool.labels["source"], []
    delays_ps = np.random.default_rng(0).permutation(len(samples)) * int(5 * window_ps)
    for time_ps in (pool.time_ps, pool.time_ps + delays_ps[source]):
        order = np.argsort(time_ps, kind="stable")
        close = np.flatnonzero(np.diff(time_ps[order]) < window_ps)
        both = np.sort([source[order[close]], source[order[close + 1]]], axis=0)
        counts.append(Counter(zip(*both.tolist(), strict=True)))
    prompts, by_chance = counts
    for (a, b), count in prompts.items():
        chance = by_chance[a, b]
        coincide = number[a] != number[b] and count > chance + 6 * (2 * chance) ** 0.5 + 20
        if coincide and _lie_apart(samples[a], samples[b]):
            number = [number[a] if each == number[b] else each for each in number]
    return number


def _lie_apart(first: Hits, second: Hits) -> bool:
    """Two jobs of one simulation can have the very same times, but they also have hits in the same places."""
    places = [sample.position_mm[:: 1 + len(sample) // 500] for sample in (first, second)]
    pooled = np.concatenate(places)
    apart = np.linalg.norm(pooled[:, None] - pooled, axis=2) + np.diag(np.full(len(pooled), np.inf))
    is_second = np.arange(len(pooled)) >= len(places[0])
    mixed = 2 * is_second.mean() * (1 - is_second.mean())
    return bool((is_second[apart.argmin(axis=1)] != is_second).mean() < 0.7 * mixed)
