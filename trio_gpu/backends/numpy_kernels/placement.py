"""Where each photon really was, beside the place that its hit gives."""

from typing import NamedTuple

import numpy as np

from ...physics.readout import RESPONSE_KEV
from ...values.geometry.ring import Ring
from ..settings import Settings
from .plane import Array, total

CENTRED_MM, CENTRED_SHARE_IN_RING = 0.3, 0.075


class Placement(NamedTuple):
    edges: Array  # (edge, xyz, hit, N): each crystal's depth, width and height
    moved: Array  # (N,)


def response_at(settings: Settings, energy_kev: Array) -> Array:
    """The mean depth, its variance, and the variance by scatter."""
    return settings.response.take(np.fmin(np.fmax(energy_kev, 0), RESPONSE_KEV - 1).astype(np.intp), axis=1)


def place_hits(hit: Array, settings: Settings) -> Placement:
    """Moves (hit, xyzte, N) in place."""
    crystals, at = settings.detector.crystals, hit[:, :3].swapaxes(0, 1)
    points = at.reshape(3, -1)
    edges = crystals.edges_at(points).reshape(3, *at.shape)
    if not settings.layout["block_readout"][0]:
        return Placement(edges, np.zeros(hit.shape[-1], bool))
    if isinstance(crystals, Ring):
        off_middle = np.hypot(at[0], at[1]) - (crystals.radius_mm + crystals.depth_mm / 2)
        centred = np.abs(off_middle) < CENTRED_SHARE_IN_RING * crystals.depth_mm
    else:
        centred = np.abs(crystals.depth_from_middle(points)).reshape(3, -1) < CENTRED_MM
    moved = centred.all(axis=0)
    at += np.where(moved, response_at(settings, hit[:, 4])[0] * edges[0], 0)
    return Placement(edges, moved)


def spread_of(placement: Placement, energy_kev: Array, settings: Settings) -> Array:
    """(edge, xyz, hit, N): a hit's error along each edge of its crystal, one standard deviation long."""
    if not placement.moved.any():
        return placement.edges * np.float32(12**-0.5)
    _, depth_variance, scatter = response_at(settings, energy_kev)
    shares = np.full((3, *energy_kev.shape), 1 / 12, np.float32)
    shares[0] = np.where(placement.moved, depth_variance, shares[0])
    lengths2 = total(np.square(placement.edges).swapaxes(0, 1))
    return placement.edges * np.sqrt(shares + placement.moved * scatter / lengths2)[:, None]
