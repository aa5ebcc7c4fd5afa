"""The paper's posterior as the paper writes it, in float64, and a multi-start solver for it.

Nothing here is shared with the product: it uses arccos and the Ore-Powell energies, works in
three dimensions, and searches by a grid and compass steps.
"""

import numpy as np

LIGHT, ME = 0.299792458, 510.99895


def terms(point, positions, times, energies, scanner):
    """Time chi2, energy chi2 and prior at points (N, K, 3)."""
    r = np.linalg.norm(positions[:, None] - point[:, :, None], axis=-1)
    lag = times[:, None] - times[:, None, :1] - r / LIGHT
    sigma_t = scanner.crt_ps / (np.sqrt(2) * 2.35)
    time = ((lag - lag.mean(-1, keepdims=True)) ** 2).sum(-1) / sigma_t**2
    j, k = [1, 2, 0], [2, 0, 1]
    side = np.linalg.norm(positions[:, j] - positions[:, k], axis=-1)[:, None]
    alpha = np.arccos(np.clip((r[..., j] ** 2 + r[..., k] ** 2 - side**2) / (2 * r[..., j] * r[..., k]), -1, 1))
    sine = np.sin(np.pi - alpha)
    predicted = 2 * ME * sine / sine.sum(-1, keepdims=True)
    energy = ((energies[:, None] - predicted) ** 2 / (scanner.energy_eta**2 * energies[:, None])).sum(-1)
    return time, energy, (((ME - predicted) / (predicted[..., j] * predicted[..., k])) ** 2).sum(-1)


def cost(shares, positions, times, energies, scanner):
    """Minus the log posterior at barycentric weights (N, K, 3), kept where arccos is still exact."""
    shares = np.maximum(shares / shares.sum(-1, keepdims=True), 1e-5)
    point = shares @ positions / shares.sum(-1, keepdims=True)
    time, energy, prior = terms(point, positions, times, energies, scanner)
    return np.nan_to_num((time + energy) / 2 - np.log(prior), nan=np.inf)


def cost_at(points, positions, times, energies, scanner):
    sides = (positions[:, 1:] - positions[:, :1]).transpose(0, 2, 1)
    two = (np.linalg.pinv(sides) @ (points - positions[:, 0])[..., None])[..., 0]
    shares = np.column_stack([1 - two.sum(1), two])
    value = cost(shares[:, None], positions, times, energies, scanner)[:, 0]
    return np.where(shares.min(1) > -1e-4, value, np.inf)


def best_cost(positions, times, energies, scanner, truth, starts=5, rounds=90):
    """The lowest cost found from the truth and from the best grid point in each of several regions."""
    rng = np.random.default_rng(0)
    data = positions, times, energies, scanner
    n = len(times)
    grid = np.log(rng.dirichlet([0.7] * 3, 400))
    values = cost(np.broadcast_to(np.exp(grid), (n, *grid.shape)), *data)
    region = np.where(grid.max(1) > np.log(0.7), grid.argmax(1), 3 + (grid.min(1) < np.log(0.05)))
    begin = [grid[region == k][values[:, region == k].argmin(1)] for k in range(starts)]
    true_shares = (np.linalg.pinv(positions.transpose(0, 2, 1) + 1e3) @ (truth + 1e3)[..., None])[..., 0]
    begin.append(np.log(np.maximum(true_shares, 1e-3)))
    best = np.full(n, np.inf)
    rows = np.arange(n)
    for at in begin:
        value, size, drift = cost(np.exp(at)[:, None], *data)[:, 0], np.full(n, 0.3), np.zeros((n, 3))
        for _ in range(rounds):
            moves = rng.standard_normal((n, 4, 3)) * size[:, None, None]
            moves = np.concatenate([moves, -moves, drift[:, None], drift[:, None] + moves[:, :2] / 2], axis=1)
            trial = cost(np.exp(np.clip(at[:, None] + moves, -40, 40)), *data)
            pick = trial.argmin(1)
            better = trial[rows, pick] < value
            move = moves[rows, pick] * better[:, None]
            at, drift = at + move, 0.7 * drift + move
            value, size = np.minimum(value, trial[rows, pick]), np.minimum(size * np.where(better, 1.3, 0.5), 1)
        best = np.minimum(best, value)
    return best
