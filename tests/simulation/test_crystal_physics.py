"""What happens in real crystals, term by term: single photons are aimed at them."""

import dataclasses

import numpy as np
import pytest
import xraylib
from scanners import BARREL, POLYGON, table_of, with_columns

from trio_gpu import Scanner, backends, simulate_scan
from trio_gpu.backends.world import GIVEN_PHOTON, new_key, world_of
from trio_gpu.physics import electrons
from trio_gpu.physics.body import AIR, water_cylinder
from trio_gpu.physics.composition import composition_of, rough_per_mm
from trio_gpu.physics.materials import Table
from trio_gpu.simulation.dead_time import recorded

LSO = "Lu2SiO5"


def slab(depth_mm, width_mm=400, block=1, gap_mm=0, **values):
    """Two facing panels. The first has its front at x = 100."""
    sizes = {"crystal_depth_mm": depth_mm, "crystal_width_mm": width_mm, "crystal_height_mm": width_mm}
    layout = {"sides": 2, "crystal_gap_mm": gap_mm}
    return Scanner(radius_mm=100, block_around=block, block_along=block, layout=layout, **sizes, **values)


def shoot(backend, world, kev, n, start=(0, 0, 0)):
    """Along x."""
    rays = np.empty((7, n), "f4")
    rays[:3], rays[3:] = np.reshape(start, (3, -1)), np.c_[[1, 0, 0, kev]]
    items, key = np.arange(rays.shape[1]), new_key(np.random.default_rng(0))
    return backends.resolve(backend).transport(world, GIVEN_PHOTON, rays, items, key)


def is_near(count, wanted, share=0.0):
    """Within five standard deviations, and this share."""
    return abs(count - wanted) < 5 * wanted**0.5 + share * wanted


def test_photons_pass_between_crystals(backend):
    scanner, n = slab(30, 3, 10, 1, crystal_material="U", crystal_density_g_cm3=25, reflector_density_g_cm3=0), 20_000
    start = np.random.default_rng(0).uniform(-16, 16, (3, n))
    singles = shoot(backend, world_of(scanner, AIR), 200, n, start)
    on_a_crystal = (np.abs(start[1:] % 4 - 2) < 1.5).all(axis=0)
    assert on_a_crystal[singles.decay].all() and len(np.unique(singles.decay)) > 0.95 * on_a_crystal.sum()


def test_the_reflector_in_a_gap_stops_photons_as_plastic_does(backend):
    world, n = world_of(slab(20, 100, 2, 0.2), AIR), 20_000
    singles = shoot(backend, world, 100, n, (0, 0, 50))
    interacting = -np.expm1(-1.2 * xraylib.CS_Total_CP("H2O", 100) * 2)
    assert is_near(len(np.unique(singles.decay)), n * interacting, 0.08)


def test_rayleigh_scattering_in_water_keeps_the_energy_and_spoils_the_ray(backend):
    black, n = Scanner(crystal_material="U", crystal_density_g_cm3=25, length_mm=1e4, rings=1000), 200_000
    singles = shoot(backend, world_of(black, water_cylinder((2, 4))), 40, n)
    deflected = (singles.energy_kev > 39.999) & (singles.clean == 0)
    assert is_near(deflected.sum(), n * 0.2 * xraylib.CS_Rayl_CP("H2O", 40) * np.exp(-0.2 * 0.268), 0.08)


def test_k_x_rays_leave_a_thick_crystal_by_its_front(backend):
    """Axel's formula for the escape peak."""
    n, kev = 20_000, 80.0
    singles = shoot(backend, world_of(slab(10), AIR), kev, n)
    front = singles.energy_kev[singles.crystal == 0]
    mu, mu_x = (xraylib.CS_Total_CP(LSO, each) for each in (kev, 54.0))
    in_k_shell = xraylib.CS_Photo_CP(LSO, kev) / mu * (1 - 1 / xraylib.JumpFactor(71, xraylib.K_SHELL))
    escaping = in_k_shell * xraylib.FluorYield(71, xraylib.K_SHELL) / 2 * (1 - mu_x / mu * np.log1p(mu / mu_x))
    assert is_near(((front > 15) & (front < 28)).sum(), n * escaping, 0.05)
    assert np.median(front[front < 28]) == pytest.approx(kev - 54.07, abs=1.2)


def test_electrons_slow_down_as_nist_s_estar_says():
    for (formula, density), estar in {("H2O", 1): (4.115, 2.034), ("Pb", 11.35): (1.964, 1.053)}.items():
        stopping = electrons.stopping_kev_per_mm(composition_of(formula, density), 640)[[100, 500]] / 100 / density
        assert stopping == pytest.approx(estar, rel=0.04)


def test_electrons_leave_a_crystal_that_is_thinner_than_their_track(backend):
    def whole_share(depth_mm):
        world = world_of(slab(depth_mm), AIR)
        world.tables[Table.K_LINE_KEV : Table.L_SHELL_KEV], world.layout["radiated_per_kev"] = 0, 0
        return (shoot(backend, world, 511, int(30_000 / depth_mm**0.5)).energy_kev > 510.9).mean()

    assert whole_share(0.04) < 0.2 and whole_share(2) > 0.32  # a third of the interactions are photoelectric


def test_bremsstrahlung_carries_energy_from_a_thin_crystal(backend):
    """Kramers' thick-target law radiates 9e-7 Z E of an electron's energy."""
    world, n = world_of(slab(0.02), AIR), 100_000
    tables = world.tables
    tables[Table.K_LINE_KEV : Table.COMPTON_COSINE], tables[Table.ELECTRON_TRACK_MM : Table.BETA_KEV] = 0, 1e-9
    tables[: Table.BODY_MOST], tables[Table.CRYSTAL_TOTAL + 511] = 1e-9, 1000  # only 511 keV is absorbed
    lost, mean_z = shoot(backend, world, 511, n).lost_kev, (2 * 71**2 + 14**2 + 5 * 8**2) / (2 * 71 + 14 + 5 * 8)
    above_40_kev = (1 - 40 / 511) ** 2
    assert lost.mean() / 511 == pytest.approx(9e-7 * mean_z * 511 * above_40_kev, rel=0.07)


@pytest.mark.parametrize("formula", [LSO, "Bi4Ge3O12", "LaBr3"])
def test_the_rough_cross_sections_are_near_xraylib_s(formula):
    energies = np.array([150.0, 300, 511])
    compton, photo = rough_per_mm(composition_of(formula, 10), energies)
    assert compton == pytest.approx([xraylib.CS_Compt_CP(formula, kev) for kev in energies], rel=0.13)
    assert photo == pytest.approx([xraylib.CS_Photo_CP(formula, kev) for kev in energies], rel=0.4)


def test_dead_time_is_what_a_loop_gives():
    rng, last, wanted = np.random.default_rng(0), {}, []
    block, time = rng.integers(5, size=3000), np.cumsum(rng.integers(0, 60, 3000))
    for b, t in zip(block, time, strict=True):
        wanted.append(t - last.get(b, -999) >= 200)
        last[b] = t if wanted[-1] else last[b]
    assert recorded(block, time, 200).tolist() == wanted


def singles_of(scanner, **options):
    return simulate_scan(scanner=scanner, activity_mbq=100, seconds=0.004, crystal_ids=True, **options).to_arrow()


def test_a_scan_s_blocks_are_not_paralysed():
    block = table_of(POLYGON)["block"]
    live, slow = (singles_of(dataclasses.replace(POLYGON, dead_time_ns=ns)) for ns in (0, 1000))
    true_rate, rate = (np.bincount(block[table["crystal"]]) / 0.004 for table in (live, slow))
    assert rate.sum() == pytest.approx((true_rate / (1 + true_rate * 1e-6)).sum(), rel=0.02)
    assert len(slow) < 0.7 * len(live)
    assert np.diff(slow["t_ps"].to_numpy()[block[slow["crystal"]] == 20]).min() >= 1_000_000


def test_efficiencies_thin_the_singles():
    efficiency = np.array([1, 0.5, 0])[np.arange(BARREL.geometry.count) % 3]
    whole, thinned = (singles_of(each) for each in (BARREL, with_columns(BARREL, efficiency=efficiency)))
    before, after = (np.bincount(table["crystal"].to_numpy() % 3, minlength=3) for table in (whole, thinned))
    assert is_near(after[0], before[0]) and is_near(after[1], before[1] / 2) and after[2] == 0


def test_positrons_radiate_in_a_body():
    """Only so can a decay give more than 1022 keV."""
    sharp = Scanner(energy_eta=0.01, intrinsic_mbq=0, crystal_depth_mm=100, length_mm=5000)
    for body, least, most in (((5, 10), 1e-3, 6e-3), (None, 0, 0)):
        scan = simulate_scan(scanner=sharp, activity_mbq=1, seconds=0.05, water_cylinder=body).to_arrow()
        assert least <= (np.bincount(scan["true_decay"], scan["e_kev"]) > 1030).mean() <= most
