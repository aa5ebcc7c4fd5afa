"""Deposits, summed by crystal and then by block."""

import numpy as np

from ..detector import Detector
from ..world import Singles
from .photon import Sink
from .plane import Array


def _starts(*keys: Array) -> Array:
    return np.flatnonzero(np.logical_or.reduce([np.diff(key, prepend=-1) != 0 for key in keys]))


def read_out(detector: Detector, sink: Sink) -> Singles:
    decay, crystal, energy, time, share = map(np.concatenate, zip(*sink.deposits, strict=True))
    block = detector.crystals.blocks(crystal)
    order = np.lexsort((crystal, block, decay))
    decay, crystal, block, energy, time, share = (each[order] for each in (decay, crystal, block, energy, time, share))
    crystals, blocks = _starts(decay, crystal), _starts(decay, block)
    block_of = blocks.searchsorted(crystals, "right")
    by_energy = np.lexsort((-np.add.reduceat(energy, crystals), block_of))
    winners = crystals[by_energy[_starts(block_of)]]
    clean = np.abs(np.add.reduceat(share, blocks) - 1) < 2e-5
    energy, time = np.add.reduceat(energy, blocks), np.minimum.reduceat(time, blocks)
    return Singles(decay[blocks], crystal[winners], clean, energy, time, sink.lost_kev)
