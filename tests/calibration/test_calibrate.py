"""Calibration beside the flaws that were put in, by formulas that it does not have."""

import dataclasses
import functools

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
from conftest import HERE
from flaws import CHARGE, RAW, Flaws, brain_ring, flawed, recorded_kev, truth_of, walk_ps
from measure_calibration import mean_error_mm, phantom_scan
from scanners import POLYGON

from trio_gpu import (
    InputError,
    InputWarning,
    Scanner,
    calibrate_files,
    check_files,
    ratio_files,
    reconstruct,
    simulate_scan,
)
from trio_gpu.calibration.peaks import peak_near
from trio_gpu.calibration.pooling import true_variance
from trio_gpu.simulation import Cylinder
from trio_gpu.values.scanner_values import as_scanner

KEV = np.array([120.0, 200, 300, 400])
SMALL = dataclasses.replace(POLYGON, intrinsic_mbq=0.3, timing_power=0.5)


@functools.cache
def small_scan():
    options = {"activity_mbq": 1, "seconds": 2, "crystal_ids": True, "truth": False}
    return simulate_scan(Cylinder(20, 40), SMALL, **options).to_arrow().replace_schema_metadata(None)


def assert_found(new, flaws, true, gain_within, offset_within_ps):
    (gain, offset_ps, efficiency), table = truth_of(flaws, true), new.crystals.columns
    live = efficiency > 0
    assert np.array_equal(table["efficiency"] > 0, live)
    assert np.quantile(np.abs(table["gain"] / gain - 1)[live], 0.68) < gain_within
    assert (table["offset_ps"] - offset_ps)[live].std() < offset_within_ps
    assert np.interp(KEV, *np.transpose(new.energy_curve_kev)) == pytest.approx(recorded_kev(flaws, KEV), abs=5)
    assert np.interp(KEV, *np.transpose(new.time_walk_ps)) == pytest.approx(walk_ps(flaws, KEV), abs=50)
    assert new.crt_ps == pytest.approx(true.crt_ps, rel=0.15) and new.timing_power == pytest.approx(0.5, abs=0.2)
    assert new.energy_eta == pytest.approx(true.energy_eta, rel=0.08)


@pytest.mark.slow
def test_the_command_writes_a_scanner_that_mends_raw_charge(trio, tmp_path):
    flaws = CHARGE._replace(dead_blocks=0.04)
    pyarrow.feather.write_feather(flawed(small_scan(), flaws, SMALL), tmp_path / "raw.arrow")
    pyarrow.parquet.write_table(pa.table(SMALL.geometry.as_table()), tmp_path / "table.parquet")
    (tmp_path / "s.toml").write_text('crystals = "table.parquet"\ncrt_ps = 400\nenergy_fwhm_at_511 = 0.15\n')
    code, said = trio("calibrate", "raw.arrow", "--scanner", "s.toml", "-o", "new.toml")
    assert code == 0 and "warning" not in said and (tmp_path / "new.png").is_file()
    assert_found(as_scanner(tmp_path / "new.toml"), flaws, SMALL, 0.008, 30)
    assert "warnings: none" in trio("check", "raw.arrow", "--scanner", "new.toml")[1]

    table = pyarrow.parquet.read_table(tmp_path / "new.crystals.parquet").to_pydict()
    gain, _, efficiency = truth_of(flaws, SMALL)
    pulls = ((table["gain"] - gain) / table["gain_error"])[efficiency > 0]
    assert 0.5 < np.quantile(np.abs(pulls - np.median(pulls)), 0.68) < 1.6

    again = calibrate_files(tmp_path / "raw.arrow", scanner=tmp_path / "new.toml").scanner
    assert_found(again, flaws, SMALL, 0.008, 30)
    assert "never overwritten" in trio("calibrate", "raw.arrow", "--scanner", "s.toml", "-o", "s.toml")[1]


@pytest.mark.parametrize("singles", [60_000, None])
@pytest.mark.filterwarnings("ignore::trio_gpu.InputWarning")
def test_a_sound_scanner_stays_as_it_is(singles):
    calibration = calibrate_files(small_scan()[:singles], scanner=SMALL)
    new, table = calibration.scanner, calibration.scanner.crystals.columns
    assert np.abs(table["gain"] - 1).max() < 0.01 and table["offset_ps"].std() < 15 and table["efficiency"].min() > 0.95
    assert (new.crt_ps, new.timing_power, new.energy_eta) == (SMALL.crt_ps, 0.5, SMALL.energy_eta)
    assert (new.energy_curve_kev, new.time_walk_ps, new.dead_time_ns) == (None, None, 0)
    assert ("give its gain to" in calibration.summary()) == bool(singles)


@pytest.mark.filterwarnings("ignore::trio_gpu.InputWarning")
def test_few_counts_are_pooled_by_block():
    flaws = Flaws(block_ps=300)
    new = calibrate_files(flawed(small_scan()[:100_000], flaws, SMALL), scanner=SMALL).scanner
    offset_ps = new.crystals.offset_ps
    assert len(np.unique(offset_ps)) == 48 and (offset_ps - truth_of(flaws, SMALL)[1]).std() < 35


def test_hot_crystals_the_dead_time_and_the_threshold():
    true, rng = dataclasses.replace(SMALL, dead_time_ns=300, threshold_kev=80), np.random.default_rng(0)
    singles = simulate_scan(Cylinder(20, 40), true, activity_mbq=2, seconds=0.5, crystal_ids=True, truth=False)
    singles = singles.to_arrow().replace_schema_metadata(None)
    noise = {"crystal": np.tile([5, 900], 10_000), "t_ps": rng.integers(0, 5 * 10**11, 20_000)}
    noise = pa.table(noise | {"e_kev": rng.uniform(40, 200, 20_000)}).select(singles.column_names)
    noisy = pa.concat_tables([singles, noise.cast(singles.schema)]).sort_by("t_ps")
    new = calibrate_files(noisy, scanner=SMALL).scanner
    assert np.flatnonzero(new.crystals.efficiency == 0).tolist() == [5, 900]
    assert new.dead_time_ns == pytest.approx(300, abs=5) and new.threshold_kev == pytest.approx(80, abs=3)
    assert check_files(noisy, scanner=new).left_out["in a crystal whose efficiency is 0"] > 20_000


def test_what_cannot_calibrate_is_refused():
    with pytest.raises(InputError, match="give a longer scan"):
        calibrate_files(small_scan()[:2000], scanner=SMALL)
    with pytest.raises(InputError, match="records no scanner"):
        calibrate_files(small_scan())
    with pytest.raises(InputError, match="not triples"):
        calibrate_files(HERE / "data/events.csv", scanner="quadra")
    with pytest.raises(InputError, match="must end in"):
        calibrate_files(small_scan(), "new.csv", SMALL)


@pytest.mark.parametrize("curve", [[[511, 511], [200, 210]], [[200, 210], [300, 205]], [200, 210], "steep", []])
def test_a_curve_that_does_not_rise_is_refused(curve):
    with pytest.raises(InputError, match="energy_curve_kev must list"):
        Scanner(energy_curve_kev=curve)


def test_a_scanner_s_curves_are_taken_out_as_the_singles_are_read():
    flaws, kev = Flaws(high_at_200=0.1, late_at_200_ps=200), np.geomspace(25, 1300, 60)
    curves = {"energy_curve_kev": np.c_[kev, recorded_kev(flaws, kev)], "time_walk_ps": np.c_[kev, walk_ps(flaws, kev)]}
    singles = phantom_scan(ring := brain_ring(), 1, 0.1, three_photon_fraction=1).to_arrow()
    sound, mended = reconstruct(singles), reconstruct(flawed(singles, flaws, ring), scanner=brain_ring(**curves))
    assert len(mended) == pytest.approx(len(sound), rel=0.01)
    assert np.median(mended.chi2) == pytest.approx(np.median(sound.chi2), rel=0.03)


def test_a_peak_s_errors_hold_on_a_continuum():
    rng, pulls = np.random.default_rng(0), []
    for _ in range(200):
        peak = peak_near(np.r_[rng.normal(511, 22, 2000), rng.uniform(200, 800, 3000)], 500, 40, 25)
        pulls.append([(found.value - true) / found.error for found, true in ((peak.centre, 511), (peak.sigma, 22))])
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.5 and np.std(pulls, axis=0) == pytest.approx([1, 1], abs=0.3)


def test_noise_is_not_taken_for_a_spread():
    noise, spread = np.random.default_rng(0).normal(size=(2, 20_000))
    assert true_variance(3 * noise, np.full(20_000, 1 / 9)) == 0
    assert true_variance(3 * noise + 2 * spread, np.full(20_000, 1 / 9)) == pytest.approx(4, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("material", "offset_within_ps"), [("LSO", 21), ("BGO", 40)])
def test_three_seconds_of_a_phantom_calibrate_a_raw_brain_ring(material, offset_within_ps):
    true = brain_ring(material)
    raw = flawed(phantom_scan(true, 2, 3, truth=False).to_arrow(), RAW, true)
    new = calibrate_files(raw, scanner=dataclasses.replace(true, timing_power=0)).scanner
    assert_found(new, RAW, true, 0.011, offset_within_ps)
    other = phantom_scan(true, 5, 0.8, three_photon_fraction=0.5, seed=1)
    singles = other.to_arrow()
    assert mean_error_mm(flawed(singles, RAW, true), new) < 1.035 * mean_error_mm(singles, true)
    ratio = ratio_files(flawed(singles, RAW, true), new, mu_map=other.mu_map(), voxel_mm=8, most_pairs=200_000)
    assert ratio.regions[0].fraction == pytest.approx(0.5, rel=0.03)


@pytest.mark.slow
def test_a_blank_scan_calibrates_the_times_and_says_what_it_lacks():
    true = brain_ring()
    with pytest.warns(InputWarning, match="no line at 511 keV"):
        new = calibrate_files(flawed(phantom_scan(true, 0, 6, truth=False).to_arrow(), RAW, true), scanner=true).scanner
    gain, offset_ps, efficiency = truth_of(RAW, true)
    assert (new.crystals.offset_ps - offset_ps)[efficiency > 0].std() < 18
    assert np.quantile(np.abs(new.crystals.gain / gain - 1)[efficiency > 0], 0.68) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("mbq", [1, 3])
def test_a_source_with_a_prompt_photon_sets_the_scale(mbq):
    scan = simulate_scan(
        Cylinder(30, 60), "quadra-as-built", isotope="Na-22", activity_mbq=mbq, seconds=0.2, truth=False
    )
    assert np.median(calibrate_files(scan).scanner.crystals.gain) == pytest.approx(1, abs=0.01)
