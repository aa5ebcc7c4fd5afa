"""Single terms of docs/likelihood.md, each beside an equation or the truth."""

import numpy as np
import pytest
from phantoms import QUADRA
from plant_faults import FAULTS, ROOT
from scanners import BARREL, GAPPED, table_of, with_columns

from trio_gpu import reconstruct, simulate_scan
from trio_gpu.imaging.activity import Activity
from trio_gpu.imaging.attenuation import survivals
from trio_gpu.imaging.listmode import good_vertices, join_gaussians
from trio_gpu.imaging.model import first_models, rough_model
from trio_gpu.imaging.monte_carlo import MonteCarlo
from trio_gpu.imaging.options import ImageOptions
from trio_gpu.imaging.samples import Acquired, Sample
from trio_gpu.imaging.sensitivity import sensitivity
from trio_gpu.physics.body import AIR, water_cylinder
from trio_gpu.physics.decay import three_photons
from trio_gpu.simulation import Cylinder, Kind
from trio_gpu.values.account import Account
from trio_gpu.values.grid import Grid

NIST_WATER_PER_CM = {30: 0.3756, 50: 0.2269, 100: 0.1707, 200: 0.137, 300: 0.1186, 400: 0.1061, 511: 0.0958}


@pytest.mark.parametrize("photons", [2, 3])
def test_survival_from_the_centre_of_a_ball_of_water(photons):
    energy = three_photons(np.random.default_rng(0), 10_000)[1] if photons == 3 else np.full((2, 1), 511)
    per_cm = np.interp(energy[:, energy.min(axis=0) > 30], *zip(*NIST_WATER_PER_CM.items(), strict=True)).sum(axis=0)
    grid = Grid.covering((100,) * 3, 4, (0, 0, 0))
    x, y, z = np.ix_(*[grid.axis_mm(0)] * 3)
    ball = np.clip((40 - np.sqrt(x * x + y * y + z * z)) / 4 + 0.5, 0, 1).astype("f4")
    wet, dry = (survivals(QUADRA, mu * ball, grid, [photons], 30, ImageOptions())[0][12, 12, 12] for mu in (0.0958, 0))
    assert -np.log(wet / dry) == pytest.approx(-np.log(np.exp(-4 * per_cm).mean()), rel=0.03)


@pytest.mark.parametrize("photons", [2, 3])
@pytest.mark.slow
def test_acceptance_follows_the_crystals_efficiencies(photons):
    """A decay at the centre has a photon on each side of any plane."""
    grid, x = Grid.covering((4,) * 3, 4, (0, 0, 0)), table_of(BARREL)["x_mm"]
    whole, halved, one_side = (
        sensitivity(with_columns(BARREL, efficiency=efficiency + 0 * x), 30, grid, photons, "auto").item()
        for efficiency in (1, 0.5, x > 0)
    )
    assert halved / whole == pytest.approx(0.5**photons, rel=0.01) and one_side < 0.05 * whole


def test_more_pairs_are_seen_where_gaps_face_gaps():
    """Beside simulated pairs from single voxels, on the axis and off it, in a gap's plane and between two."""
    monte_carlo = MonteCarlo(Acquired(GAPPED), AIR, 30, ImageOptions())
    seen = []
    for place in [(0, 0, 0), (0, 0, 15), (0, 0, 30), (16, 0, 0), (22, 0, 15), (30, 0, 0)]:
        voxel = Grid.covering((3,) * 3, 3, place)
        pairs = monte_carlo.events(Activity([(np.ones((1, 1, 1)), voxel)]), 2, 2, 250_000, seed=0)
        seen.append(pairs.weight.sum() / sensitivity(GAPPED, 30, voxel, 2, "auto").item())
    assert seen == pytest.approx([np.mean(seen)] * 6, rel=0.07)


def test_a_triple_came_from_where_its_photons_get_out_more_easily():
    """The activity is even, and far wider than the body, so only survival sets the true places apart from the fits."""
    grid = Grid.covering((260, 260, 160), 10, (0, 0, 0))
    monte_carlo = MonteCarlo(Acquired(QUADRA, windowed=True), water_cylinder((100, 400)), 30, ImageOptions())
    triples = monte_carlo.events(Activity([(np.ones(grid.shape[::-1]), grid)]), 3, 3, 2e6, seed=0)
    x, y, z = triples.events.position_mm.T
    triples = triples[triples.clean & (np.abs(np.hypot(x, y) - 80) < 15) & (np.abs(z) < 50)]
    moved = first_models([Sample(3, join_gaussians([]), None, 1)], monte_carlo, grid)[0].with_survival(triples.events)
    outward = triples.events.position_mm * [1, 1, 0] / 80
    fitted = triples.events.position_mm
    truly, modelled = (
        ((each - fitted) * outward).sum(axis=1).mean() for each in (triples.origin_mm, moved.position_mm)
    )
    assert 0.8 < truly < 2.5 and 1 < modelled < 4


@pytest.mark.slow
def test_the_background_is_as_many_triples_as_truly_scattered():
    scan = simulate_scan(
        Cylinder(60, 100), QUADRA, activity_mbq=1, seconds=0.5, water_cylinder=(80, 120), three_photon_fraction=1
    )
    vertices, grid = reconstruct(scan.to_arrow()), Grid.covering((220, 220, 180), 10, (0, 0, 0))
    sample = Sample(3, join_gaussians(good_vertices([vertices], None, Account())), None, 1)
    scattered = (vertices.labels["true_kind"] != Kind.TRUE) & grid.holds(vertices.position_mm)
    acquired = Acquired(QUADRA, windowed=True, block_readout=True)
    model = rough_model(
        *first_models([sample], MonteCarlo(acquired, water_cylinder((80, 120)), 30, ImageOptions()), grid)
    )
    assert scattered.sum() > 2500 and (model.level * model.chance).sum() * 10**3 == pytest.approx(scattered.sum(), 0.12)


def test_simulated_decays_keep_within_the_body():
    grid = Grid.covering((24, 24, 24), 4, (50, 0, 0))
    activity = Activity([(np.ones((6, 6, 6)), grid)], water_cylinder((59, 100)))
    x, y, _ = activity.places(20_000)
    assert (np.hypot(x, y) > 59).mean() < 0.06  # of 14% in the image


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_can_still_be_planted(name):
    assert (ROOT / "trio_gpu" / FAULTS[name].file).read_text().count(FAULTS[name].right) == 1
