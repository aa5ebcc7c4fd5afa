"""The two-photon image, as the source of the ratio's simulation.

Most triples in a deep region come from elsewhere, so an error of 2% between depth and rim would be one of 10% in
its fraction. The image is therefore trimmed until pairs that are simulated from it lie as the measured ones do.
"""

import numpy as np

from ..values.grid import Grid
from .lattice import histogram, resampled, sampled, smoothed
from .model import Model
from .replica import Sampler

_SIMULATED = (200_000, 2_000_000)  # the least and the most pairs; between them, as many as the data's
_SIGMA_MM, _STEPS = 7.0, 5


def _trim(model: Model, sampler: Sampler) -> np.ndarray:
    """A smooth factor on the model's grid."""
    grid, pairs = model.grid, model.sample
    simulated = model.replica.record(sampler, 2, 2, int(np.clip(len(pairs.events), *_SIMULATED)), 9)
    per_event, clean = sampler.total / simulated.decays * pairs.share, simulated.clean
    measured = smoothed(model.measured, grid, _SIGMA_MM)
    others = smoothed(model.accidentals + model.from_triples, grid, _SIGMA_MM)
    origins, rare = smoothed(histogram(simulated.true_mm[clean], grid), grid, _SIGMA_MM), 1e-3 * measured.max()
    factor = np.ones_like(measured)
    for _ in range(_STEPS):
        weight = per_event * sampled(factor, grid, simulated.true_mm)
        expected = smoothed(histogram(simulated.position_mm, grid, weight), grid, _SIGMA_MM) + others
        excess = sampled((measured + rare) / (expected + rare) - 1, grid, simulated.position_mm[clean])
        asked = smoothed(histogram(simulated.true_mm[clean], grid, excess), grid, _SIGMA_MM)
        factor *= 1 + np.clip(asked / (origins + 1e-5 * origins.max()), -0.5, 1)
    return factor


def annihilations(decays: np.ndarray, grid: Grid, model: Model) -> Sampler:
    """Of an image's decays, and beyond its grid those of the model's rough image."""
    z, y, x = np.indices(model.activity.shape).reshape(3, -1)
    beyond = ~grid.holds(np.column_stack([x, y, z]) * model.grid.voxel_mm + model.grid.first_mm)
    around, body = model.activity * beyond.reshape(model.activity.shape), model.replica.body
    factor = _trim(model, Sampler([(decays, grid), (around, model.grid)], body))
    return Sampler([(decays * resampled(factor, model.grid, grid), grid), (around * factor, model.grid)], body)
