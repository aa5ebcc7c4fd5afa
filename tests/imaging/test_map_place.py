"""What the pairs show of a map's place and scale."""

import re
import warnings

import nibabel
import numpy as np
import pytest
from bodies import CHEST, COLD_DRUM, PLAIN_DRUM, Subject, ellipsoid
from findings import by_code, despite

from trio_gpu import (
    InputError,
    InputWarning,
    image_files,
    make_image,
    ratio_files,
    reconstruct_files,
    simulate,
    simulate_scan,
)
from trio_gpu.imaging.projections import Projections
from trio_gpu.physics.body import water_cylinder
from trio_gpu.simulation import Point
from trio_gpu.values.placement import as_placement

COARSE = {"photons": 2, "fov_mm": "auto", "voxel_mm": 8, "iterations": 4}


def scan_of(subject, folder, decays, **options):
    reconstruct_files(subject.scan(folder, decays, intrinsic_mbq=0, **options), folder / "v.parquet", pairs=True)
    return folder / "v.parquet"


def said(work, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return work(*arguments, **options)


def test_projections_are_a_cylinder_s_chords():
    projections, rng = Projections(water_cylinder((100, 600, 20, -10, 5)), 0.8), np.random.default_rng(0)
    azimuth, slope, across = rng.uniform(0, 2 * np.pi, 500), rng.uniform(-0.6, 0.6, 500), rng.uniform(-70, 70, 500)
    direction = np.column_stack([np.cos(azimuth), np.sin(azimuth), slope])
    points = np.column_stack([20 - across * np.sin(azimuth), -10 + across * np.cos(azimuth), 50 * slope])
    lines = projections.lines(direction)
    found = projections.integrals(lines, projections.pixels(lines, points))[0]
    assert found == pytest.approx(0.0096 * 2 * np.sqrt(100**2 - across**2) * np.hypot(1, slope), rel=0.05)


def test_aligning_needs_pairs():
    with pytest.raises(InputError, match="no photopeak pairs to align the map by"):
        make_image(simulate(500), mu_map=PLAIN_DRUM.mu_map(), align_map=True)


@pytest.fixture(scope="module")
def chest(tmp_path_factory):
    return scan_of(CHEST, tmp_path_factory.mktemp("chest"), 1.5e6)


TURNED = CHEST.mu_map(as_placement("-x,-y,z", None).matrix)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mu_map", "code", "words"),
    [
        (CHEST.mu_map(), None, None),
        (TURNED, "misplaced-map", "LPS and RAS.*--map-axes -x,-y,z"),
        (CHEST.mu_map(as_placement("x,y,-z", None).matrix), "misplaced-map", "mirrored.*--map-axes x,y,-z"),
        (CHEST.mu_map(as_placement(None, (0, 10, 0)).matrix), "misplaced-map", r"shifted.*-mm \S+,-([6-9]|1[012])\b"),
        (CHEST.mu_map(scale=1.6), "map-values", "another energy"),
        (CHEST.mu_map().slicer[:, :, :65], "map-cut-off", "cut off within the body: it ends at z = 52 mm"),
    ],
    ids=["right", "turned", "mirrored", "shifted", "140 keV", "cut off"],
)
def test_a_fault_is_named(chest, mu_map, code, words):
    found = by_code(despite(image_files, chest, mu_map=mu_map, **COARSE))
    if code:
        assert found[code].accepted and re.search(words, found[code].message)
    else:
        assert list(found) == ["field-fitted"]


@pytest.mark.slow
def test_a_turned_map_is_aligned_unasked_and_gives_the_right_map_s_image(chest):
    options = COARSE | {"fov_mm": (320, 240, 320), "smooth_fwhm_mm": 40}
    right, mended = (image_files(chest, mu_map=each, **options) for each in (CHEST.mu_map(), TURNED))
    assert by_code(mended)["map-aligned"].values["map_axes"] == "-x,-y,z"
    inside = right.data > 0.3 * right.data.max()
    assert np.std(mended.data[inside] / right.data[inside]) < 0.04


@pytest.mark.slow
def test_a_point_source_s_right_map_is_not_blamed():
    scan = simulate_scan(Point(), activity_mbq=5, seconds=0.08, water_cylinder=(10, 20), truth=False)
    account = image_files(scan, mu_map=scan.mu_map(), photons=2, voxel_mm=4, fov_mm=(60,) * 3, iterations=2).account
    assert not account.warnings and "points or lines" in str(account)


@pytest.mark.slow
def test_a_body_that_is_mostly_cold_is_found_a_metre_away_with_its_regions(tmp_path):
    path, wrong = scan_of(COLD_DRUM, tmp_path, 6e6, three_photon_fraction=0.1), as_placement("x,-y,-z", (9, -113, 1000))
    sphere = Subject(COLD_DRUM.half_mm, ((ellipsoid((-40, 30, -20), 24), 1 / 0.0958, 0),)).mu_map(wrong.matrix)
    regions = nibabel.Nifti1Image(sphere.get_fdata().round(), sphere.affine)
    options = {"mu_map": COLD_DRUM.mu_map(wrong.matrix), "regions": regions, "fov_mm": "auto", "voxel_mm": 8}
    ratio = ratio_files(path, align_map=True, iterations=3, **options)
    axes, shift = re.search(r"--map-axes (\S+) --map-shift-mm (\S+);.*ruled out", str(ratio.account)).groups()
    assert axes == "x,-y,-z" and as_placement(axes, shift).shift_mm == pytest.approx([-9, -113, 1000], abs=3)
    assert ratio.regions[0].fraction == pytest.approx(0.1, rel=0.1)
    assert ratio.activity.frame.to_ras == pytest.approx(wrong.matrix, abs=3)


@pytest.mark.slow
def test_a_symmetric_body_is_centred_and_said_to_be_so(tmp_path):
    mu_map = PLAIN_DRUM.mu_map(as_placement(None, (30, 0, -400)).matrix)
    account = said(image_files, scan_of(PLAIN_DRUM, tmp_path, 1e6), mu_map=mu_map, align_map=True, **COARSE).account
    shift = re.search(r"--map-axes x,y,z --map-shift-mm (\S+);", str(account))[1]
    assert as_placement(None, shift).shift_mm == pytest.approx([-30, 0, 400], abs=3)
    assert len(account.warnings) == 1 and "too symmetric" in account.warnings[0]
