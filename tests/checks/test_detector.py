"""What the singles show of their detector is used or named, and a sound scan draws no warning."""

import functools
import html
import re

import numpy as np
import pyarrow.feather
import pyarrow.parquet
import pytest
from conftest import HERE
from flaws import VENDOR, Flaws, brain_ring, flawed
from measure_calibration import false_alarms, phantom_scan, sound_scans
from measure_geant4 import CASES
from serving import table_body

from trio_gpu import InputError, RefusedError, check_files, image_files, reconstruct, simulate_scan, write_events
from trio_gpu.simulation import Sphere
from trio_gpu.values.presets import preset
from trio_gpu.workflows.connection import ARROW

RING = brain_ring()
pytestmark = pytest.mark.filterwarnings("ignore::trio_gpu.InputWarning")


@functools.cache
def sound():
    return phantom_scan(RING, 2, 0.65, truth=False).to_arrow().replace_schema_metadata(None)


def above(kev):
    return sound()[:400_000].filter(sound()["e_kev"].to_numpy()[:400_000] > kev)


@pytest.mark.parametrize("kev", [60, 120, 200, 300])
def test_an_unrecorded_threshold_is_taken_from_the_data(kev):
    # Above 300 keV, only one three-photon decay in thousands gives a triple.
    rich = phantom_scan(RING, 2, 0.15, truth=False, three_photon_fraction=0.5).to_arrow().replace_schema_metadata(None)
    found = reconstruct(rich.filter(rich["e_kev"].to_numpy() > kev), scanner=RING)
    assert found.threshold_kev == pytest.approx(kev, abs=2) and not found.warnings


@pytest.mark.parametrize("lutetium", [True, False])
def test_a_threshold_that_cuts_into_a_line_is_no_flaw(lutetium):
    table = sound() if lutetium else phantom_scan(RING, 2, 0.8, truth=False, intrinsic_mbq=0).to_arrow()
    for kev in (160, 180, 200, 290):
        cut = table.filter(table["e_kev"].to_numpy() > kev).replace_schema_metadata(None)
        assert not check_files(cut, scanner=RING).warnings


@pytest.mark.parametrize(("stated", "true"), [(50, 200), (200, 50)])
def test_a_wrong_threshold_gives_way_to_the_data(stated, true):
    found = reconstruct(above(true), scanner=brain_ring(threshold_kev=stated))
    assert found.threshold_kev == pytest.approx(true, abs=2) and f"in place of {stated} keV" in found.warnings[0]


@pytest.mark.parametrize("kev", [100, 200])
def test_a_threshold_that_differs_between_crystals_is_taken_at_its_middle(kev):
    table, own_kev = sound()[:400_000], np.random.default_rng(0).normal(kev, 0.06 * kev, RING.geometry.count)
    found = reconstruct(table.filter(table["e_kev"].to_numpy() > own_kev[table["crystal"]]), scanner=RING)
    assert found.threshold_kev == pytest.approx(kev, rel=0.08)


def test_a_threshold_on_the_command_line_that_the_data_contradict_is_refused():
    with pytest.raises(RefusedError, match="given as 200 keV"):
        image_files(above(0), RING, threshold_kev=200, voxel_mm=20, iterations=1, mu_map="air")


def test_a_clinical_window_stops_triples_but_not_pairs():
    with pytest.raises(InputError, match=r"begin at 425 keV.*clinical energy window"):
        reconstruct(above(425), scanner=RING)
    assert image_files(above(425), RING, photons=2, method="histogram").events_used > 1000
    assert "clinical energy window" in check_files(above(425), scanner=RING).warnings[0]


@pytest.mark.parametrize(
    ("flaws", "named"),
    [
        (VENDOR, "needs calibrating"),
        (Flaws(per_kev=1.04), "the photopeak lies at 53"),
        (Flaws(per_kev=0.01), "raw charge, run trio calibrate"),
        (Flaws(gain_spread=0.05), "the energy resolution is 15"),
        (Flaws(gain_spread=0.2), "no photopeak"),
        (Flaws(high_at_200=0.07, saturates=True), "202 keV is recorded as 21"),
        (Flaws(block_ps=150), "the times"),
        (Flaws(crystal_ps=1500), "the times"),
        (Flaws(late_at_200_ps=200), "the times"),
        (Flaws(dead_blocks=0.05), "10 of the scanner's 192 blocks give no singles"),
    ],
)
def test_each_flaw_is_named(flaws, named):
    assert named in check_files(flawed(sound(), flaws, RING), scanner=RING).warnings[0]


@pytest.mark.parametrize("spread", [0.06, 0.07, 0.08, 0.09, 0.1, 0.12, 0.14, 0.17, 0.25])
def test_no_spread_of_gains_slips_between_a_wide_photopeak_and_none(spread):
    bad = flawed(sound()[:160_000], Flaws(gain_spread=spread), RING)
    assert "needs calibrating" in check_files(bad, scanner=RING).warnings[0]


def test_a_block_that_drops_out_during_the_scan_is_named():
    table = sound()
    lost = (RING.geometry.blocks(table["crystal"].to_numpy()) == 7) & (np.arange(len(table)) > 150_000)
    assert "all or part of the scan" in check_files(table.filter(~lost), scanner=RING).warnings[0]


def test_the_service_checks_its_singles(service):
    table = phantom_scan(RING, 2, 0.05, truth=False).to_arrow()
    bad = flawed(table, Flaws(gain_spread=0.08), RING).replace_schema_metadata(table.schema.metadata)
    sound_answer, answer = (service.post(table_body(each), ARROW, Accept="application/json") for each in (table, bad))
    assert not sound_answer.json()["warnings"] and "run trio calibrate" in answer.json()["warnings"][0]


def test_sound_scans_draw_no_warning():
    assert false_alarms(sound_scans(20, 1e5)) == []
    assert not check_files(sound(), scanner=RING).warnings


def test_the_partners_of_an_accidental_pair_are_no_prompt_photons():
    options = {"activity_mbq": 200, "seconds": 0.003, "intrinsic_mbq": 0, "threshold_kev": 150, "truth": False}
    assert not check_files(simulate_scan(Sphere(15, (50, 0, 0)), preset("quadra"), **options)).warnings


def test_scatter_between_the_crystals_of_a_small_ring_is_no_wrong_order_of_times():
    options = {"activity_mbq": 1, "seconds": 2.2, "threshold_kev": 150, "truth": False}
    for seed in range(4):
        scan = simulate_scan(Sphere(2, (6, 0, 0)), preset("safir-as-built"), seed=seed, **options)
        assert not check_files(scan.to_arrow()).warnings


@pytest.mark.slow
def test_many_sound_scans_draw_no_warning():
    assert false_alarms(sound_scans(200, 1e6)) == []


@pytest.mark.parametrize("singles", [100, 2000, 20_000, 60_000])
def test_geant4_s_singles_draw_no_warning(singles):
    table = pyarrow.parquet.read_table(HERE / "data/geant4/small_ring.parquet")[:singles]
    assert not check_files(table, scanner=CASES["small ring"].scanner).warnings


def test_the_report_needs_no_other_file_and_keeps_text_as_text(trio, tmp_path):
    name = "<b>&scan.arrow"
    table = phantom_scan(RING, 2, 0.1, truth=False).to_arrow()
    bad = flawed(table, Flaws(gain_spread=0.08), RING).replace_schema_metadata(table.schema.metadata)
    pyarrow.feather.write_feather(bad, tmp_path / name)
    code, said = trio("check", name, "-o", "report.html")
    page = (tmp_path / "report.html").read_text()
    assert code == 0 and "run trio calibrate" in said and "run trio calibrate" in page
    assert html.escape(name) in page and name not in page
    assert re.findall(r'(?:src|href)="(.{15})', page) == ["data:image/png;"] * 5


def test_check_takes_triples_and_refuses_what_it_cannot_use(trio, reference, tmp_path):
    write_events(reference, tmp_path / "e.parquet", "quadra")
    code, said = trio("check", "e.parquet", "-o", "r.html")
    assert code == 0 and "only its triples were checked" in said and "warnings: none" in said
    assert "must end in .html" in trio("check", "e.parquet", "-o", "r.pdf")[1]
    trio("reconstruct", "e.parquet", "-o", "v.parquet")
    assert "holds vertices" in trio("check", "v.parquet")[1]
