"""The paper's posterior as the paper writes it, in float64, and a multi-start solver for it.

None of its maths is shared with the product: it uses arccos and the Ore-Powell energies, works in
three dimensions, and searches by a grid and compass steps.
"""

import numpy as np

from trio_gpu import Scanner, simulate
from trio_gpu.simulation import Cylinder

LIGHT, ME = 0.299792458, 510.99895


@np.errstate(all="ignore")
def terms(point, positions, times, energies, scanner):
    """Time chi2, energy chi2 and prior at points (N, K, 3)."""
    r = np.linalg.norm(positions[:, None] - point[:, :, None], axis=-1)
    lag = times[:, None] - times[:, None, :1] - r / LIGHT
    weight = (scanner.crt_ps / (np.sqrt(2) * 2.35) * (511 / energies[:, None]) ** scanner.timing_power) ** -2
    decay_time = (weight * lag).sum(-1, keepdims=True) / weight.sum(-1, keepdims=True)
    time = (weight * (lag - decay_time) ** 2).sum(-1)
    j, k = [1, 2, 0], [2, 0, 1]
    side = np.linalg.norm(positions[:, j] - positions[:, k], axis=-1)[:, None]
    alpha = np.arccos(np.clip((r[..., j] ** 2 + r[..., k] ** 2 - side**2) / (2 * r[..., j] * r[..., k]), -1, 1))
    sine = np.sin(np.pi - alpha)
    predicted = 2 * ME * sine / sine.sum(-1, keepdims=True)
    energy = ((energies[:, None] - predicted) ** 2 / (scanner.energy_eta**2 * energies[:, None])).sum(-1)
    return time, energy, (((ME - predicted) / (predicted[..., j] * predicted[..., k])) ** 2).sum(-1)


@np.errstate(all="ignore")
def cost(shares, positions, times, energies, scanner, prior_power=1):
    """Minus the log posterior at barycentric weights (N, K, 3), kept where arccos is still exact."""
    shares = np.maximum(shares / shares.sum(-1, keepdims=True), 1e-5)
    point = shares @ positions / shares.sum(-1, keepdims=True)
    time, energy, prior = terms(point, positions, times, energies, scanner)
    return np.nan_to_num((time + energy) / 2 - prior_power * np.log(prior), nan=np.inf)


def shares_of(points, positions):
    sides = (positions[:, 1:] - positions[:, :1]).transpose(0, 2, 1)
    two = (np.linalg.pinv(sides) @ (points - positions[:, 0])[..., None])[..., 0]
    return np.column_stack([1 - two.sum(1), two])


def search(at, size, data, rounds=90):
    """Random compass steps with momentum, in the logarithms of the barycentric weights."""
    rng, n = np.random.default_rng(0), len(at)
    value, size, drift, rows = cost(np.exp(at)[:, None], *data)[:, 0], np.full(n, size), np.zeros((n, 3)), np.arange(n)
    for _ in range(rounds):
        moves = rng.standard_normal((n, 4, 3)) * size[:, None, None]
        moves = np.concatenate([moves, -moves, drift[:, None], drift[:, None] + moves[:, :2] / 2], axis=1)
        trial = cost(np.exp(np.clip(at[:, None] + moves, -40, 40)), *data)
        pick = trial.argmin(1)
        better = trial[rows, pick] < value
        move = moves[rows, pick] * better[:, None]
        at, drift = at + move, 0.7 * drift + move
        value, size = np.minimum(value, trial[rows, pick]), np.minimum(size * np.where(better, 1.3, 0.5), 1)
    return at, value


def best_cost(positions, times, energies, scanner, truth):
    """The lowest cost found from the truth, and from the best grid point in each of five regions."""
    data = positions, times, energies, scanner
    grid = np.random.default_rng(0).dirichlet([0.7] * 3, 400)
    values = cost(np.broadcast_to(grid, (len(times), *grid.shape)), *data)
    region = np.where(grid.max(1) > 0.7, grid.argmax(1), 3 + (grid.min(1) < 0.05))  # corners, middle, edges
    starts = [grid[region == k][values[:, region == k].argmin(1)] for k in range(5)]
    starts.append(np.maximum(shares_of(truth, positions), 1e-3))
    return np.min([search(np.log(start), 0.3, data)[1] for start in starts], axis=0)


def polish(points, positions, times, energies, scanner, prior_power):
    start = np.log(np.maximum(shares_of(np.nan_to_num(points), positions), 1e-4))
    shares = np.exp(search(start, 0.003, (positions, times, energies, scanner, prior_power), 50)[0])
    return (shares[:, None] @ positions)[:, 0] / shares.sum(1, keepdims=True)


def missed(found, events, scanner, best):
    """Which results are not good vertices within 0.01 in log posterior of `best`."""
    shares = shares_of(np.nan_to_num(found.position_mm.astype(float)), events.positions_mm)
    value = cost(shares[:, None], *events.arrays, scanner)[:, 0]
    return ~((value < best + 0.01) & (shares.min(1) > -1e-4) & (found.status == 0))


def wide_source(crt_ps, eta, radius_mm, n):
    """A scanner, and its events from out to three quarters of its radius."""
    length = 2.5 * radius_mm
    scanner = Scanner(crt_ps, eta, radius_mm, 20, length, round(length / 3.3), round(1.9 * radius_mm))
    return scanner, simulate(n, Cylinder(0.75 * radius_mm, 0.6 * length), scanner, seed=2)
