"""Isotopes in the simulator, against evaluated data and NIST's cross sections."""

import numpy as np
import pytest
from phantoms import QUADRA

from trio_gpu import InputError, simulate_scan
from trio_gpu.physics.body import water_cylinder
from trio_gpu.physics.materials import mass_coefficients
from trio_gpu.simulation import Point
from trio_gpu.simulation.positrons import annihilation_places, spectrum_of
from trio_gpu.values.isotopes import ISOTOPES, as_isotope
from trio_gpu.values.streams import streams_for

# ICRP 107, an evaluation apart from ours: half-life, positrons per decay, their mean keV, and the main photon's yield.
ICRP = {
    "C-11": (20.39 * 60, 0.9977, 385.6, 0),
    "N-13": (9.965 * 60, 0.998, 491.8, 0),
    "O-15": (122.24, 0.999, 735.4, 0),
    "F-18": (109.77 * 60, 0.9673, 249.8, 0),
    "Na-22": (2.6019 * 3.15576e7, 0.8984, 215.5, 0.9994),
    "Sc-44": (3.97 * 3600, 0.9435, 631.5, 0.999),
    "Cu-64": (12.7 * 3600, 0.1741, 278.2, 0),
    "Ga-68": (67.71 * 60, 0.8891, 829.4, 0.0322),
    "Rb-82": (1.273 * 60, 0.952, 1480, 0.1508),
    "Zr-89": (78.41 * 3600, 0.2274, 395.5, 0),
    "I-124": (4.176 * 86_400, 0.2286, 819, 0.629),
}


@pytest.mark.parametrize("name", ICRP)
def test_the_decay_data(name):
    isotope = ISOTOPES[name]
    photons = sum(branch.share for branch in isotope.branches if isotope.prompt_kev in branch.prompts_kev)
    assert (isotope.half_life_s, isotope.branching, np.dot(*spectrum_of(isotope))) == pytest.approx(
        ICRP[name][:3], 0.02
    )
    assert photons == pytest.approx(ICRP[name][3], abs=0.003)


def test_spellings():
    spellings = "Na-22", "na22", "22Na", "22-NA", "[²²Na]", "Na_22", " sodium 22", "Sodium-22"
    assert {as_isotope(each).name for each in spellings} == {"Na-22"}
    for wrong in ("Na", "22", "Na-24", "", "F-18,Na-22"):
        with pytest.raises(InputError, match="one of C-11"):
            as_isotope(wrong)


def test_cross_sections_beyond_xraylib_s():
    """XCOM's, in cm2/g. Pair production is 0.8% of water's at 2 MeV."""
    assert mass_coefficients("H2O").sum(axis=0)[[1000, 1250, 2000]] == pytest.approx([0.07072, 0.06323, 0.04942], 0.012)
    assert mass_coefficients("Pb")[2, [1000, 2000]] == pytest.approx([0.0181, 0.00503], rel=0.08)


def test_the_range_is_under_the_path_and_keeps_to_the_body():
    """ESTAR gives an electron of Ga-68's mean energy a path of 3.5 mm in water, and one of its highest 9.2 mm."""
    streams, start = streams_for(np.arange(20_000)), np.zeros((3, 20_000), "f4")
    moved = np.linalg.norm(annihilation_places(start, ISOTOPES["Ga-68"], water_cylinder((50, 100)), streams), axis=0)
    assert 0.55 * 3.5 < moved.mean() < 0.85 * 3.5 and moved.max() < 9.2
    assert np.hypot(*annihilation_places(start, ISOTOPES["Ga-68"], water_cylinder((2, 100)), streams)[:2]).max() < 2


def test_a_scan_decays_and_has_its_prompt_photons(backend):
    half_life_s = ISOTOPES["Rb-82"].half_life_s
    options = {"activity_mbq": 30_000 / half_life_s / 1e6, "seconds": 2 * half_life_s, "intrinsic_mbq": 0}
    table = simulate_scan(Point(), QUADRA, isotope="Rb-82", backend=backend, **options).to_arrow()
    early = table["t_ps"].to_numpy() < half_life_s * 1e12
    assert early.mean() == pytest.approx(2 / 3, abs=0.015)
    energy = table["e_kev"].to_numpy()
    assert np.median(energy[(energy > 700) & (energy < 900)]) == pytest.approx(776.5, abs=8)
    assert table["true_decay"].to_numpy().max() == pytest.approx(30_000 * 0.75 / np.log(2) * 0.9645, rel=0.025)


def test_each_source_has_its_lifetime():
    sources, lifetimes = [Point(-100, 0, 0), Point(100, 0, 0)], (20_000, 100_000)
    options = {"activity_mbq": 0.01, "seconds": 8, "intrinsic_mbq": 0, "three_photon_fraction": 1}
    table = simulate_scan(sources, QUADRA, isotope="Na-22", lifetime_ps=lifetimes, **options).to_arrow().to_pandas()
    prompt = table[table.e_kev > 700].groupby("true_decay").t_ps.min()
    later = table[table.true_clean].groupby("true_decay").agg(t_ps=("t_ps", "mean"), x=("true_x_mm", "first"))
    assert (later.t_ps - prompt).groupby(later.x > 0).mean().tolist() == pytest.approx(lifetimes, rel=0.05)
    with pytest.raises(InputError, match="name the isotope"):
        simulate_scan(activity_mbq=1, seconds=1, lifetime_ps=100)
