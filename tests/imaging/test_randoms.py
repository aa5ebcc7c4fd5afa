"""The two faults that gave an adult a wrong fraction, each by itself. In a scan of 4 s they cancelled."""

import numpy as np
import pyarrow.parquet
import pytest

from trio_gpu import Scanner, ratio_files, reconstruct_files, simulate_scan
from trio_gpu.imaging.background import density_of
from trio_gpu.imaging.lattice import sampled
from trio_gpu.imaging.listmode import Gaussians, Term
from trio_gpu.simulation import Cylinder, Kind, Sphere
from trio_gpu.values.grid import Grid


def delayed_events(rng, count):
    """Spread evenly, with the weights of the delayed windows."""
    places = rng.uniform(-100, 100, (count, 3)).astype("f4")
    return Term(Gaussians(places, np.zeros((count, 6), "f4")), rng.choice([1, 1, 1, -2], count).astype("f4"))


def test_an_event_does_not_raise_the_density_by_which_it_is_weighed():
    """Without its own share, the density at an event is unrelated to that event's weight."""
    grid, rng, slopes = Grid.covering((200,) * 3, 8, (0, 0, 0)), np.random.default_rng(0), []
    for _ in range(60):
        term = delayed_events(rng, 3000)
        density = density_of(term, grid, is_delayed=False)
        at_events = sampled(density.volume, grid, term.events.position_mm)
        slopes.append([np.polyfit(term.weight, each, 1)[0] for each in (at_events, at_events - density.own)])
    with_own, without_own = np.mean(slopes, axis=0)
    assert with_own > 0 and abs(without_own) < 0.25 * with_own


@pytest.mark.slow
def test_the_delayed_windows_count_the_true_randoms(tmp_path):
    """A wide veto makes the share that a photon of the other decay vetoes large enough to see in a short scan."""
    scanner = Scanner(energy_fwhm_at_511=0.1, intrinsic_mbq=0)
    options = {"activity_mbq": 100, "seconds": 0.2, "water_cylinder": (100, 200), "three_photon_fraction": 0}
    scan = simulate_scan(Sphere(60), scanner, **options)
    account = reconstruct_files(scan, tmp_path / "v.parquet", select={"apart_mm": 400})
    randoms = (pyarrow.parquet.read_table(tmp_path / "v.parquet")["true_kind"].to_numpy() == Kind.ACCIDENTAL).sum()
    assert randoms > 5000 and account.accidentals == pytest.approx(randoms, abs=9 * randoms**0.5)


@pytest.mark.slow
def test_the_map_of_a_body_that_is_longer_than_the_scanner():
    ring = Scanner(radius_mm=150, length_mm=200, rings=60, crystals_per_ring=280, energy_fwhm_at_511=0.1)
    options = {"activity_mbq": 10, "seconds": 0.3, "three_photon_fraction": 0.3, "water_cylinder": (40, 400)}
    scan = simulate_scan(Cylinder(40, 400), ring, **options)
    ratio = ratio_files(scan, mu_map=scan.mu_map(4), voxel_mm=8, iterations=2, fov_mm=(100, 100, 420))
    pulls = ((ratio.fraction.data - 0.3) / ratio.sigma.data)[np.isfinite(ratio.fraction.data)]
    assert len(pulls) > 300 and np.abs(pulls).max() < 6 and 0.3 < pulls.std() < 2
