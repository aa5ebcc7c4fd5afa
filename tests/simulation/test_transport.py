"""The transport against tables and equations."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats

from trio_gpu import Scanner, backends
from trio_gpu.backends.world import Decay, new_key, world_of
from trio_gpu.physics import materials
from trio_gpu.physics.body import AIR, from_mu_map, water_cylinder
from trio_gpu.physics.materials import Table
from trio_gpu.values.volume import Volume

# NIST's XCOM for water, without coherent scattering, in cm2/g.
NIST_WATER = {100: 0.1654, 200: 0.1356, 300: 0.1180, 500: 0.09665}
# It stops nearly all that leaves the body, whatever the direction.
BLACK = Scanner(crystal_material="U", crystal_density_g_cm3=25, crystal_depth_mm=300, length_mm=1e5, rings=5000)


def follow(backend, scanner, body, kind, n, place=(0, 0, 0), photons_only=False):
    """With `photons_only`, what a photon gives a crystal stays there: no X-ray, bremsstrahlung or electron leaves."""
    places = np.repeat(np.array(place, "f4")[:, None], n, axis=1)
    world = world_of(scanner, body)
    if photons_only:
        world.layout["radiated_per_kev"] = 0
        world.tables[Table.ELECTRON_TRACK_MM : Table.BETA_KEV] = 1e-9
        world.tables[Table.K_LINE_KEV : Table.L_SHELL_KEV] = 0
    items, key = np.arange(places.shape[1]), new_key(np.random.default_rng(1))
    return backends.resolve(backend).transport(world, kind, places, items, key)


@pytest.mark.parametrize("kev", NIST_WATER)
def test_water_is_nist_s(kev):
    assert materials.mass_coefficients("H2O")[[0, 2], kev].sum() == pytest.approx(NIST_WATER[kev], rel=0.01)


@pytest.mark.parametrize("mapped", [False, True])
def test_transmission_through_water(backend, mapped):
    """From the middle of a long cylinder, a photon at the cosine c to the axis crosses radius / sqrt(1 - c^2)."""
    body, scanner, n = water_cylinder((100, 4000)), BLACK, 20_000
    if mapped:
        axis = np.arange(-101, 102, 2.0)
        mu = np.repeat(0.0958 * (np.hypot(axis[:, None], axis) < 100)[..., None], 2, axis=2).astype("f4")
        body = from_mu_map(Volume(mu, np.array([[2, 0, 0, -101], [0, 2, 0, -101], [0, 0, 2000, -1000.0]])))
    passed, in_air = (follow(backend, scanner, each, Decay.TWO_PHOTONS, n).clean.sum() for each in (body, AIR))
    per_mm = np.interp(511, [500, 600], [0.09665, 0.08940]) / 10
    wanted = integrate.quad(lambda c: np.exp(-per_mm * 100 / np.sqrt(1 - c * c)), 0, 1)[0]
    assert passed / in_air == pytest.approx(wanted, rel=0.035)


def test_a_thin_crystal_shows_the_photopeak_share_and_klein_nishina(backend):
    scanner, n = Scanner(crystal_depth_mm=0.15, length_mm=400, rings=120), 300_000
    singles = follow(backend, scanner, AIR, Decay.TWO_PHOTONS, n, photons_only=True)
    compton, _, photo = materials.crystal_per_mm(scanner)[:, 511]
    assert photo / (photo + compton) == pytest.approx(0.33, abs=0.02)  # LSO's, as the data sheets give it
    assert 1 / (photo + compton) == pytest.approx(12, abs=0.6)
    reach = 200 / np.hypot(200, 410)  # the cosine to the ring's ends
    assert len(singles.decay) == pytest.approx(2 * n * (photo + compton) * 0.15 * np.arcsin(reach), rel=0.08)
    assert (singles.energy_kev > 510).mean() == pytest.approx(photo / (photo + compton), abs=0.045)

    deposit = singles.energy_kev[singles.energy_kev < 340.6].astype(float)
    cosine, grid = 1 - deposit / (511 - deposit), np.linspace(-1, 1, 2001)
    kept = 1 / (2 - grid)
    law = integrate.cumulative_trapezoid(kept**2 * (kept + 1 / kept - (1 - grid**2)), grid, initial=0)
    assert stats.kstest(cosine, lambda c: np.interp(c, grid, law / law[-1])).statistic < 0.045


@pytest.mark.parametrize("kind", [Decay.TWO_PHOTONS, Decay.THREE_PHOTONS])
def test_energy_is_conserved_and_no_photon_outruns_light(backend, kind):
    singles = follow(backend, Scanner(), water_cylinder((100, 200)), kind, 3000, (50, 0, 0))
    np.testing.assert_allclose(np.bincount(singles.decay, singles.energy_kev, 3000) + singles.lost_kev, 1022, atol=0.05)
    assert singles.time_ps.min() >= 360 / 0.29980


def test_lutetium_gives_a_beta_and_its_cascade(backend):
    singles = follow(backend, Scanner(), AIR, Decay.LUTETIUM, 3000, (420, 0, 0))
    beta = np.bincount(singles.decay, singles.energy_kev, 3000) + singles.lost_kev - (307 + 202 + 88)
    assert beta.min() > -1 and 500 < beta.max() < 595 and beta.mean() == pytest.approx(182, rel=0.1)


def test_two_photons_bend_by_half_a_degree(backend):
    fine = Scanner(radius_mm=5000, length_mm=1000, rings=10_000, crystals_per_ring=100_000, crystal_depth_mm=0.5)
    fine = dataclasses.replace(fine, crystal_material="U", crystal_density_g_cm3=25)
    singles = follow(backend, fine, AIR, Decay.TWO_PHOTONS, 300_000)
    both = np.flatnonzero((np.diff(singles.decay) == 0) & (singles.clean[1:] != 0) & (singles.clean[:-1] != 0))
    around = singles.crystal % 100_000 * 360 / 100_000
    bend = (around[both] - around[both + 1]) % 360 - 180
    assert len(bend) > 200 and 2.355 * bend.std() == pytest.approx(0.5, rel=0.12)
