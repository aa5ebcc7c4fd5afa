"""How much of a gapless ring's acceptance a real scanner has, with its gaps, its open sides and its efficiencies."""

from functools import lru_cache

import numpy as np

from .. import backends
from ..backends.world import GIVEN_PHOTON, new_key, world_of
from ..physics.body import AIR
from ..physics.detector import flight_to_radius
from ..physics.materials import black_tables
from ..simulation.detection import recording_chances
from ..values.grid import Grid
from ..values.progress import checkpoint
from ..values.scanner import Scanner
from ..values.threads import slices
from .gaps import ripple_at

_RISES, _AROUND = 40, 96  # directions
_NODES = (11, 11, 7)  # over the bore, along x, y and z
_BLACK_PER_MM = 1.0


def _directions(rng: np.random.Generator) -> np.ndarray:
    """(3, n), with the rise varying slowest: one in each cell of equal solid angle."""
    rise, around = np.indices((_RISES, _AROUND)).reshape(2, -1) + rng.random((2, _RISES * _AROUND))
    z, angle = 2 * rise / _RISES - 1, 2 * np.pi * around / _AROUND
    return np.array([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z])


def _cell_of(direction: np.ndarray) -> np.ndarray:
    rise = np.minimum((direction[2] + 1) / 2 * _RISES, _RISES - 1).astype(int)
    return rise * _AROUND + (np.arctan2(direction[1], direction[0]) / (2 * np.pi) % 1 * _AROUND).astype(int) % _AROUND


def _nodes_mm(scanner: Scanner) -> list[np.ndarray]:
    """From the scanner's centre, along each axis."""
    half = (scanner.radius_mm, scanner.radius_mm, 0.45 * scanner.length_mm)
    return [np.linspace(-size, size, count) for size, count in zip(half, _NODES, strict=True)]


def _node_places_mm(scanner: Scanner) -> np.ndarray:
    """(xyz, x, y, z). Those in the corners are drawn into the bore."""
    nodes = np.array(np.meshgrid(*_nodes_mm(scanner), indexing="ij"))
    nodes[:2] *= np.minimum(1, 0.95 * scanner.radius_mm / np.maximum(np.hypot(nodes[0], nodes[1]), 1e-9))
    return nodes


@lru_cache(maxsize=2)
def _chances(scanner: Scanner, backend: str) -> tuple[np.ndarray, np.ndarray]:
    """(node, direction): the chance that a ray is recorded if it stops at once, and whether it meets the ring."""
    rng, world = np.random.default_rng(0), world_of(scanner, AIR, black_tables(_BLACK_PER_MM))
    directions, key, chances = _directions(rng), new_key(rng), recording_chances(scanner.geometry)
    nodes = _node_places_mm(scanner).reshape(3, -1)
    rays, items = np.vstack([directions, directions, np.full(directions.shape[1], 511)]), np.arange(directions.shape[1])
    recorded, in_ring = np.zeros((2, nodes.shape[1], directions.shape[1]), np.float32)
    quickest = backends.for_small_work(backend)
    for number, node in enumerate(nodes.T):
        checkpoint()
        rays[:3] = (node + scanner.geometry.envelope.centre_mm)[:, None]
        met = backends.run(quickest, lambda on: on.transport(world, GIVEN_PHOTON, rays, items, key))
        recorded[number, met.decay] = 1 if chances is None else chances[met.crystal]
        reached_mm = node[2] + directions[2] * flight_to_radius(node, directions, scanner.radius_mm)
        in_ring[number] = np.abs(reached_mm) < scanner.length_mm / 2
    return recorded, in_ring


def coverage_at_nodes(scanner: Scanner, directions: np.ndarray, backend: str) -> np.ndarray:
    """(x, y, z), for decays whose photons have these (xyz, photon, decay) directions."""
    recorded, in_ring = (np.ascontiguousarray(each.T) for each in _chances(scanner, backend))
    both, cells = np.hstack([recorded * in_ring, in_ring]), _cell_of(directions)
    cells = cells[:, np.isin(cells, np.nonzero(in_ring)[0]).all(axis=0)]
    sums = sum(both[cells[:, part]].prod(axis=0).sum(axis=0) for part in slices(cells.shape[1], 64))
    all_recorded, all_in_ring = np.split(sums + np.zeros(both.shape[1]), 2)
    one_recorded = recorded.sum(axis=0) / np.maximum(in_ring.sum(axis=0), 1)
    coverage = np.where(all_in_ring > 0, all_recorded / np.maximum(all_in_ring, 1), one_recorded)
    return coverage.reshape(_NODES)


def ripple_at_nodes(scanner: Scanner, backend: str) -> np.ndarray:
    """(x, y, z): as much of the pairs' ripple as the nodes see. Two opposite rays lie anywhere in their cells."""
    x, y, z = _node_places_mm(scanner)
    blur_mm = np.pi * scanner.radius_mm / _AROUND / 6**0.5
    return np.moveaxis(ripple_at(scanner, x[..., 0], y[..., 0], z[0, 0], blur_mm, backend), 0, -1)


def coverage_on(grid: Grid, scanner: Scanner, at_nodes: np.ndarray) -> np.ndarray:
    """(z, y, x), interpolated."""
    weights = [
        np.array([np.interp(grid.axis_mm(axis) - middle, nodes, row) for row in np.eye(len(nodes))], np.float32)
        for axis, (nodes, middle) in enumerate(
            zip(_nodes_mm(scanner), scanner.geometry.envelope.centre_mm, strict=True)
        )
    ]
    return np.einsum("ijk,ix,jy,kz->zyx", at_nodes.astype(np.float32), *weights, optimize=True)
