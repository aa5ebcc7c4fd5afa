"""Images and the fraction use what the singles show, and say where their model does not match."""

import dataclasses
import functools

import pytest
from findings import despite
from flaws import Flaws, brain_ring, flawed
from measure_calibration import phantom_scan

from trio_gpu import ratio_files, reconstruct_files

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::trio_gpu.InputWarning")]
RING = brain_ring(intrinsic_mbq=0)


@functools.cache
def scan():
    made = phantom_scan(RING, 2, 1, three_photon_fraction=0.5, truth=False)
    return made.to_arrow().replace_schema_metadata(None), made.mu_map()


def ratio_of(singles, scanner=RING, **options):
    options = {"mu_map": scan()[1], "voxel_mm": 10, "iterations": 3, "most_pairs": 100_000} | options
    ratio = despite(ratio_files, singles, scanner, **options)
    return ratio.regions[0].fraction, " ".join(ratio.account.warnings)


def test_dead_blocks_and_a_threshold_that_nobody_stated_are_corrected_for():
    singles = flawed(scan()[0], Flaws(dead_blocks=0.1), RING)
    fraction, warned = ratio_of(singles.filter(singles["e_kev"].to_numpy() > 180))
    assert fraction == pytest.approx(0.5, rel=0.04) and "give no singles" in warned and "model" not in warned


def test_a_body_that_the_map_lacks_shows_in_the_scatter_of_a_reduced_scan(tmp_path):
    reconstruct_files(scan()[0], tmp_path / "v.parquet", RING, pairs=True)
    warned = ratio_of(tmp_path / "v.parquet", mu_map="air")[1]
    assert "times the scatter" in warned and "matter that the mu-map lacks" in warned and "calibrat" not in warned


def test_a_scanner_that_is_sharper_than_stated_is_refused():
    warned = ratio_of(scan()[0], dataclasses.replace(RING, crt_ps=500, energy_eta=1.3))[1]
    assert "better than stated, which trio calibrate measures [chi2-mismatch, accepted]" in warned


def test_the_map_is_not_blamed_for_the_calibration():
    warned = ratio_of(flawed(scan()[0], Flaws(gain_spread=0.06, block_ps=300), RING))[1]
    assert "The likely cause is that the scanner needs calibrating" in warned and "mu-map" not in warned
    assert "the spectrum has" in warned and "mean chi2" in warned
