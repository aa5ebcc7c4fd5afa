"""Each crystal's efficiency from its singles, beside what its place leads to expect; and the dead time."""

from typing import NamedTuple

import numpy as np

from ..checks.detector import Blocks
from ..values.geometry.crystals import CENTRE, Crystals
from ..values.geometry.levels import levels, ranked
from .peaks import Measured
from .pooling import PerCrystal, shrunk, true_variance

_HOT, _DEAD, _FEWEST_EXPECTED = 3.0, 0.05, 25
_BLOCK_BIAS, _CRYSTAL_BIAS = 0.03, 0.008  # what shadows alone can give
_SLANT_BIAS, _UNEVEN = (
    0.12,
    0.2,
)  # a source off the axis adds this share of the blocks' unevenness, which is then over that
_BEST_SIGMAS = 1.7  # the best crystals lie this far above the mean, as in an even spread
_NEIGHBOURS, _FEWEST_ALIKE = 14, 4


class Efficiencies(NamedTuple):
    found: PerCrystal
    dead: np.ndarray  # a mask, as is the next
    hot: np.ndarray
    source_was_off_axis: bool


def _in_block_mm(crystals: Crystals, centres_mm: np.ndarray) -> np.ndarray:
    """(axis, crystal): its place from its block's centre, along its own depth, width and height."""
    apart = crystals.vectors(CENTRE) - centres_mm[crystals.block_numbers].T
    return np.einsum("ijn,jn->in", crystals.frames(slice(None)), apart)


def _medians(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    size = np.bincount(group)
    return values[np.lexsort((values, group))].take(np.cumsum(size) - (size + 1) // 2, mode="clip")


def _classes(*places_mm: np.ndarray) -> np.ndarray:
    """A number that those share whose places agree to a millimetre."""
    number = np.zeros(len(places_mm[0]), np.int64)
    for along in places_mm:
        level = levels(along, 1.0)
        number = ranked(number * (level.max() + 1) + level)
    return number


def _about_the_axis(crystals: Crystals, in_block_mm: np.ndarray) -> np.ndarray:
    """Those crystals share a class that turning the scanner would swap. They stand in the same shadows."""
    apart = crystals.vectors(CENTRE) - np.array(crystals.envelope.centre_mm, np.float32)[:, None]
    depth, width, _ = np.einsum("ijn,jn->in", crystals.frames(slice(None)), apart)
    return _classes(depth, np.abs(width), apart[2], np.abs(in_block_mm[1]))


def _expected(
    singles: np.ndarray, sound: np.ndarray, block: np.ndarray, alike: np.ndarray, place: np.ndarray
) -> np.ndarray:
    """A level and a tilt for each block, times the pattern that the `alike` share, in which edges count more."""
    expected = np.ones(len(singles))
    for group in (block, alike, block, alike, block):
        expected *= (np.bincount(group, singles * sound) / (np.bincount(group, expected * sound) + 1e-9))[group]
    for along in place[1:] if len(block) > 20 * (block.max() + 1) else ():
        excess, leverage = (singles - expected) * sound * along, expected * sound * along**2
        tilt = np.bincount(block, excess) / (np.bincount(block, leverage) + 1)
        expected *= np.maximum(1 + tilt[block] * along, 0.1)
    return expected


def _typical_variance(found: np.ndarray, counts: np.ndarray, allowed: float) -> float:
    """As `true_variance`, but a few that stand out, as those near a source do, do not widen it."""
    if not (counts > 0).any():
        return 0.0
    pulls = found * np.sqrt(counts)
    reach = 3.5 * np.quantile(np.abs(pulls[counts > 0]), 0.68)
    return true_variance(np.clip(pulls, -reach, reach) / np.sqrt(np.maximum(counts, 1e-9)), counts, allowed)


def _beside_neighbours(log_rate: np.ndarray, live: np.ndarray, blocks: Blocks) -> np.ndarray:
    """Each live block's log rate, less that of a paraboloid through its neighbours'."""
    found, near = np.zeros(len(log_rate)), blocks.nearest(live, live, _NEIGHBOURS + 1)
    x, y, z = ((blocks.centres_mm[near] - blocks.centres_mm[live, None]) / blocks.geometry.block_mm.width).T
    terms = np.array([1 + 0 * x, x, y, z, x * x + y * y, z * z]).T * (near != live[:, None])[..., None]
    normal = terms.transpose(0, 2, 1) @ terms + np.diag([1e-9, *[0.1] * 5])
    fitted = np.linalg.solve(normal, terms.transpose(0, 2, 1) @ log_rate[near][..., None])[:, 0, 0]
    found[live] = log_rate[live] - fitted
    return found


def _between_blocks(
    counts: np.ndarray, members: np.ndarray, alike: np.ndarray, blocks: Blocks
) -> tuple[np.ndarray, float]:
    """The log of each block's rate over what its class and its neighbours lead to expect.

    Also gives the spread of the smooth part, which tells how far off the axis the source lay.
    """
    live, log_rate = np.flatnonzero(counts > 0), np.log(np.maximum(counts, 1) / np.maximum(members, 1))
    log_rate[live] -= _medians(log_rate[live], alike[live])[alike[live]]
    found = _beside_neighbours(log_rate, live, blocks) if len(live) > _NEIGHBOURS else 0 * log_rate
    return found, float((log_rate - found)[live].std())


def efficiencies_of(singles: np.ndarray, crystals: Crystals, blocks: Blocks) -> Efficiencies:
    """Singles cannot show a loss that all crystals share, so the best are taken to record every one."""
    block, place = crystals.block_numbers, _in_block_mm(crystals, blocks.centres_mm)
    alike = _about_the_axis(crystals, place)
    if np.median(np.bincount(alike)) < _FEWEST_ALIKE:
        alike = _classes(*place)
    members = np.bincount(alike)[alike]

    typical = np.maximum(_medians(singles, block)[block], 1)
    hot = singles > _HOT * typical + 8 * np.sqrt(_HOT * typical)
    dead = np.isin(block, blocks.dead(np.bincount(block, singles * ~hot)))
    dead |= (singles <= _DEAD * typical) & (typical >= _FEWEST_EXPECTED)
    sound = ~hot & ~dead
    expected = _expected(singles, sound, block, alike, place) * sound

    in_block, of_block = np.bincount(block, expected), np.zeros(block.max() + 1, int)
    np.maximum.at(of_block, block, alike)
    between, unevenness = _between_blocks(in_block, np.bincount(block, sound), of_block, blocks)
    block_bias = _BLOCK_BIAS + 2 * _SLANT_BIAS * unevenness
    of_blocks = _typical_variance(between, in_block, block_bias)
    between = between * of_blocks / (of_blocks + block_bias**2 + 1 / np.maximum(in_block, 1))

    # The means of its class and of its block have taken up a part of each crystal's noise.
    free = np.maximum(1 - 1 / members - 1 / np.bincount(block)[block], 0.5)
    within = (singles / np.maximum(expected, 1e-9) - 1) / np.sqrt(free)
    counts = expected * (members > 1)
    variance = _typical_variance(within, counts, _CRYSTAL_BIAS + _SLANT_BIAS * unevenness)
    within, left = shrunk(within, counts, variance)

    mean = 1 / (1 + _BEST_SIGMAS * (variance + of_blocks) ** 0.5)
    efficiency = np.clip(mean * (1 + within) * np.exp(between[block]), 0, 1) * sound
    error = np.sqrt(left + min(of_blocks, block_bias**2)) * sound
    return Efficiencies(PerCrystal(efficiency, error, variance**0.5), dead, hot, unevenness > _UNEVEN)


def dead_time_ns(block: np.ndarray, time_ps: np.ndarray, window_ps: float) -> Measured:
    """The shortest waits between two singles of one block. Without a dead time they reach down to zero."""
    order = np.argsort(block, kind="stable")
    waits_ps = np.diff(time_ps[order])[np.diff(block[order]) == 0]
    if len(waits_ps) < 1000:
        return Measured(0, np.inf)
    fifth, later = np.partition(waits_ps, [4, 104])[[4, 104]]
    spacing_ps = (later - fifth) / 100
    if fifth < window_ps + 40 * spacing_ps:
        return Measured(0, float(fifth) / 1000)
    return Measured(float(fifth - 5 * spacing_ps), 5 * float(spacing_ps)).scaled(1e-3)
