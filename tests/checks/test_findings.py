"""A finding corrects a result, refuses it, or is harmless. Each refusal has a way past it."""

import dataclasses
import functools
import json
import pickle
import shutil

import nibabel
import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import SimpleITK
from findings import by_code, despite
from scanners import BARREL

from trio_gpu import (
    Events,
    InputError,
    InputWarning,
    RefusedError,
    Scanner,
    check_files,
    image_files,
    make_image,
    ratio_files,
    read_events,
    reconstruct,
    reconstruct_files,
    run_campaign,
    simulate,
    simulate_scan,
    write_events,
)
from trio_gpu.simulation import Cylinder, Point
from trio_gpu.values.scanner_values import as_scanner
from trio_gpu.values.stored_findings import findings_in

QUICK = {"voxel_mm": 10, "iterations": 2}
RING = Scanner(radius_mm=150, length_mm=300, rings=90, crystals_per_ring=280, energy_fwhm_at_511=0.1, intrinsic_mbq=0)


@functools.cache
def scan():
    options = {"activity_mbq": 1, "seconds": 0.1, "three_photon_fraction": 0.3, "truth": False}
    return simulate_scan(Cylinder(30, 60), RING, water_cylinder=(30, 60), **options)


@functools.cache
def singles():
    return scan().to_arrow()


def refusal(work, *arguments, **options):
    with pytest.raises(RefusedError) as caught:
        despite(work, *arguments, accept=(), **options)
    return caught.value.finding.code


def recorded(path):
    return json.loads(pyarrow.feather.read_table(path).schema.metadata[b"trio_gpu"])


def test_a_guessed_scanner_is_stored_as_a_guess(tmp_path):
    events = simulate(300)
    write_events(Events(*events.arrays), tmp_path / "e.arrow")
    assert read_events(tmp_path / "e.arrow").scanner is None
    assert "no-scanner" in by_code(reconstruct_files(tmp_path / "e.arrow", tmp_path / "v.arrow"))
    for name in ("e.arrow", "v.arrow"):
        assert recorded(tmp_path / name)["scanner"]["assumed"] == ["everything"]
        assert refusal(image_files, tmp_path / name, mu_map="air", **QUICK) == "no-scanner"
        assert image_files(tmp_path / name, **QUICK).data.any()
    assert refusal(image_files, tmp_path / "v.arrow", "quadra-10pct-fwhm", mu_map="air", **QUICK) == "other-scanner"


def test_a_scanner_file_must_state_its_resolutions(tmp_path):
    path = tmp_path / "ring.toml"
    path.write_text("radius_mm = 150\nlength_mm = 300\nenergy_fwhm_at_511 = 0.1\n")
    assert as_scanner(path).assumed == ("crt_ps",) and not dataclasses.replace(as_scanner(path), crt_ps=300).assumed
    assert refusal(ratio_files, singles().replace_schema_metadata(None), path, mu_map="air") == "no-resolutions"
    simulated = simulate_scan(Point(), path, activity_mbq=1, seconds=0.01, three_photon_fraction=1)
    assert not by_code(reconstruct_files(simulated, tmp_path / "v.arrow", path))  # they are that scan's own


def test_mlem_of_singles_needs_a_map_and_of_their_vertices_the_pairs(tmp_path):
    reconstruct_files(singles(), table := tmp_path / "v.parquet")
    vertices = reconstruct(singles())
    for work, given in ((make_image, singles()), (image_files, table), (make_image, vertices)):
        assert refusal(work, given, **QUICK) == "no-map"
        assert work(given, method="histogram", voxel_mm=10).data.any()
    for work, given in ((image_files, table), (make_image, vertices), (make_image, vertices.to_arrow())):
        assert refusal(work, given, mu_map=scan().mu_map(), **QUICK) == "no-pairs"


def test_a_file_and_its_copy_are_refused_and_the_finding_holds_no_folder(tmp_path):
    (folder := tmp_path / "Jane Doe").mkdir()
    pyarrow.feather.write_feather(singles()[:20_000], folder / "a.arrow")
    inputs = [folder / "a.arrow", shutil.copy(folder / "a.arrow", folder / "b.arrow")]
    assert refusal(reconstruct_files, inputs, tmp_path / "v.arrow") == "duplicate-input"
    assert refusal(run_campaign, inputs, tmp_path / "parts") == "duplicate-input"
    assert not (tmp_path / "v.arrow").exists()
    despite(reconstruct_files, inputs, tmp_path / "v.arrow", accept="duplicate-input")
    (finding,) = (each for each in findings_in(recorded(tmp_path / "v.arrow")) if each.is_warning)
    assert finding.accepted and "a.arrow and b.arrow" in finding.text and "Jane" not in str(finding)
    assert refusal(image_files, tmp_path / "v.arrow", method="histogram") == "duplicate-input"


@pytest.mark.parametrize("ending", ["arrow", "parquet", "csv", "npz"])
def test_what_is_found_in_a_later_input_is_stored_too(tmp_path, ending):
    sound, later = simulate(20_000), simulate(500, seed=1)
    write_events(sound, tmp_path / "a.arrow")
    write_events(dataclasses.replace(later, times_ps=-later.times_ps), tmp_path / "b.arrow")
    account = despite(reconstruct_files, [tmp_path / "a.arrow", tmp_path / "b.arrow"], path := tmp_path / f"v.{ending}")
    assert refusal(image_files, path, method="histogram") == "wrong-times"
    assert despite(image_files, path, method="histogram").account.rows_read == account.triples == 20_500


def test_a_check_refuses_nothing():
    table = singles().set_column(4, "e_kev", [singles()["e_kev"].to_numpy() * np.float32(0.9)])
    with pytest.warns(InputWarning, match="needs calibrating"):
        assert by_code(check_files(table))["far-from-calibrated"].outcome == "refused"
    assert refusal(reconstruct, table) == "far-from-calibrated"


def test_ids_that_were_rounded_refuse_only_a_run_that_groups_by_them():
    events = simulate(100)
    rounded = 1e17 + 1024 * np.arange(100.0)
    assert "rounded-ids" in by_code(
        despite(reconstruct, Events(*events.arrays).to_arrow().append_column("event_id", [rounded]), accept=())
    )
    columns = {f"{axis}_mm": events.positions_mm[..., k].ravel() for k, axis in enumerate("xyz")}
    columns |= {"t_ps": events.times_ps.ravel(), "e_kev": events.energies_kev.ravel(), "event_id": rounded.repeat(3)}
    assert refusal(reconstruct, pa.table(columns)) == "ambiguous-ids"


@pytest.mark.slow
def test_clocks_that_each_start_at_zero_refuse_a_decay_correction(tmp_path):
    time_ps, half_ps = singles()["t_ps"].to_numpy(), 50_000_000_000
    restarted = singles().set_column(3, "t_ps", [time_ps % half_ps])
    for name, rows in (("a", time_ps < half_ps), ("b", time_ps >= half_ps)):
        pyarrow.feather.write_feather(restarted.filter(rows), tmp_path / f"{name}.arrow")
    options = {"mu_map": scan().mu_map(), "photons": 2, "bq_per_ml": True, **QUICK}
    frames = [tmp_path / "a.arrow", tmp_path / "b.arrow"]
    assert refusal(image_files, frames, half_life_s=0.1, **options) == "clocks-overlap"
    mended = image_files(frames, half_life_s=0.1, seconds=0.1, **options)
    assert mended.data.sum() == pytest.approx(image_files(singles(), half_life_s=0.1, **options).data.sum(), rel=0.02)
    assert image_files(frames, half_life_s=1000, **options).data.any()


def _as_nrrd(image, path):
    nibabel.save(image, nifti := path.with_suffix(".nii"))
    SimpleITK.WriteImage(SimpleITK.ReadImage(nifti), path)
    return path


@pytest.mark.slow
def test_regions_on_a_symmetric_map_that_itk_has_turned_are_refused(tmp_path):
    given = scan().mu_map(4)
    sides = np.where(np.indices(given.data.shape)[0] < len(given.data) / 2, 1, 2) * (given.data > 0.05)
    mu_map = _as_nrrd(nibabel.Nifti1Image(given.data, given.affine), tmp_path / "mu.nrrd")
    regions = _as_nrrd(nibabel.Nifti1Image(sides.astype("u1"), given.affine), tmp_path / "labels.nrrd")
    assert refusal(ratio_files, singles(), mu_map=mu_map, regions=regions, **QUICK) == "axes-in-doubt"
    assert len(ratio_files(singles(), mu_map=mu_map, regions=regions, map_axes="-x,-y,z", **QUICK).regions) == 2


@pytest.mark.slow
def test_the_command_prints_its_result_first_and_routine_notes_on_request(trio, tmp_path):
    scan().save(tmp_path / "s.arrow")
    (mu_map := scan().mu_map(4)).save(tmp_path / "mu.nii")
    nibabel.save(nibabel.Nifti1Image((mu_map.data > 0.05).astype("u1"), mu_map.affine), tmp_path / "labels.nii")
    ratio = "ratio", "s.arrow", "--mu-map", "mu.nii", "--voxel-mm", 10, "--iterations", 2, "-o", "f.nii"
    said = trio(*ratio)[1]
    assert said.startswith("three-photon fraction of the whole") and "sensitivity" not in said
    assert "sensitivity" in str(nibabel.load(tmp_path / "f.nii").header.extensions[0].json())
    said = trio(*ratio, "--verbose", "--fov-mm", "100,100,100")[1]
    assert "sensitivity" in said and "the whole" not in said
    assert "region 1: 28.0000%" in trio(*ratio, "--regions", "labels.nii", "--calibrate", "1=28%")[1]
    code, said = trio(*ratio, "--regions", "labels.nii", "--calibrate", "1=0.003")
    assert code == 1 and "--accept calibration-factor" in said


def test_the_warnings_of_release_0_1_keep_their_meaning(tmp_path):
    table = reconstruct(simulate(300, scanner=BARREL)).to_arrow()
    old = json.loads(table.schema.metadata[b"trio_gpu"])
    old["warnings"] = ["/data/Jane Doe/s.arrow: the scanner needs calibrating: the photopeak lies at 480 keV", "other"]
    pyarrow.parquet.write_table(table.replace_schema_metadata({"trio_gpu": json.dumps(old)}), tmp_path / "v.parquet")
    assert refusal(image_files, tmp_path / "v.parquet", mu_map="air", **QUICK) == "uncalibrated"
    found = by_code(despite(image_files, tmp_path / "v.parquet", method="histogram", accept=()))
    assert {"uncalibrated", "earlier-warning"} <= found.keys() and "Jane" not in str(found)


def test_a_mistyped_code_is_an_error_and_a_refusal_crosses_processes():
    events = simulate(100)
    with pytest.raises(InputError, match="'wrong-time' is not the code"):
        reconstruct(events, accept="wrong-time")
    with pytest.raises(RefusedError) as caught:
        reconstruct(events.positions_mm, -events.times_ps, events.energies_kev)
    assert pickle.loads(pickle.dumps(caught.value)).finding == caught.value.finding
