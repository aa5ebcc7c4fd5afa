"""Each term of docs/likelihood.md has a scan here that comes out wrong without it. Tolerances are fixed."""

import dataclasses
import subprocess
import sys

import measure_geant4
import nibabel
import numpy as np
import pyarrow as pa
import pytest
from conftest import HERE
from phantoms import QUADRA, Insert, Phantom
from scanners import GAPPED, table_of, with_columns

from trio_gpu import image_files, ratio_files, reconstruct_files, simulate_scan
from trio_gpu.imaging.samples import Acquired, bystander_survival
from trio_gpu.simulation import Cylinder, Kind
from trio_gpu.workflows.vertex_files import pipeline_for

pytestmark = pytest.mark.slow
RING, PANELS = (measure_geant4.CASES[name].scanner for name in ("small ring", "panels"))
SMALL = {"fov_mm": (112, 112, 112)}
GEANT4_SCAN = HERE.parents[1] / "shared/geant4/scan.py"


def with_dead_blocks(scanner):
    block = table_of(scanner)["block"]
    return with_columns(
        scanner, efficiency=(np.random.default_rng(0).permutation(block.max() + 1) % 20 > 0)[block] * 1.0
    )


def halves(phantom):
    """Labels for the core and the rim, on either side of x = 0."""
    inside = phantom.regions()
    x, y, _ = np.ix_(*(inside.affine[k, 3] + inside.affine[k, k] * np.arange(n) for k, n in enumerate(inside.shape)))
    label = 1 + (x > 0) + 2 * (np.hypot(x, y) > 0.7 * phantom.radius_mm)
    return nibabel.Nifti1Image((label * (inside.get_fdata() > 0)).astype("f4"), inside.affine)


@pytest.mark.parametrize("scanner", [PANELS, with_dead_blocks(RING)], ids=["panels", "dead blocks"])
def test_the_fraction_is_right_and_flat_on_real_geometries(tmp_path, scanner):
    """At this fraction, three-photon decays that pass for pairs matter too."""
    phantom = Phantom(radius_mm=45, fraction=0.5)
    scan = phantom.scan(tmp_path, 2, 6e6, scanner)
    ratio = ratio_files(scan, mu_map=phantom.mu_map(), regions=halves(phantom), **SMALL)
    fractions = np.array([region.fraction for region in ratio.regions])
    assert fractions.mean() == pytest.approx(0.5, rel=0.025) and fractions == pytest.approx([0.5] * 4, rel=0.05)
    assert ratio.activity.data.sum() == pytest.approx(3e6, rel=0.03)


def test_two_photon_decays_that_pass_are_taken_off_images_and_ratios(tmp_path):
    phantom, decays = Phantom(radius_mm=45, fraction=0.01), 6e6
    path = phantom.reduced(tmp_path / "v.parquet", 3, decays, scanner=dataclasses.replace(RING, crt_ps=400))
    options = {"mu_map": phantom.mu_map(), "voxel_mm": 7} | SMALL
    assert image_files(path, **options).data.sum() == pytest.approx(0.01 * decays, rel=0.25)
    assert ratio_files(path, most_pairs=300_000, **options).regions[0].fraction == pytest.approx(0.01, rel=0.25)


def test_accidentals_at_a_high_rate(tmp_path):
    phantom = Phantom(radius_mm=45, fraction=0.05)
    scan = phantom.scan(tmp_path, 200, 8e6, RING)
    ratio = ratio_files(scan, mu_map=phantom.mu_map(), **SMALL)
    assert ratio.regions[0].fraction == pytest.approx(0.05, rel=0.07)
    assert ratio.activity.data.sum() == pytest.approx(0.95 * 8e6, rel=0.02)


def test_bystanders_veto_as_many_triples_as_is_corrected_for():
    clean = []
    for mbq in (1, 500):
        scan = simulate_scan(Cylinder(45, 90), RING, activity_mbq=mbq, seconds=1 / mbq, three_photon_fraction=1)
        pipeline = pipeline_for(scan)
        found = (pipeline.whole().labels["true_kind"] == Kind.TRUE).sum()
        clean.append(found / bystander_survival(Acquired(RING, selection=pipeline.selection, reduced=pipeline.reduced)))
    assert clean[1] == pytest.approx(clean[0], rel=0.04)


def test_the_level_holds_under_a_strong_prior_and_few_iterations(tmp_path):
    phantom = Phantom((Insert((0.4, 0, 0), 0.3, activity=20),), 50, fraction=1)
    scan = phantom.scan(tmp_path, 1, 1.5e6, intrinsic_mbq=0)
    image = image_files(scan, mu_map=phantom.mu_map(), voxel_mm=7, prior_strength=1, iterations=5, fov_mm=(140,) * 3)
    assert image.data.sum() == pytest.approx(1.5e6, rel=0.025)


def test_wide_gaps_leave_no_rings_in_an_image_of_pairs(tmp_path):
    phantom = Phantom(radius_mm=45)
    scan = phantom.scan(tmp_path, 1, 6e6, GAPPED)
    image = image_files(scan, mu_map=phantom.mu_map(), photons=2, voxel_mm=3, **SMALL)
    x, y, z = np.indices(image.data.shape) * 3 + image.affine[:3, 3, None, None, None]
    rings = np.array([image.data[(np.hypot(x, y) // 6 == k) & (np.abs(z) < 36)].mean() for k in range(6)])
    assert np.abs(rings / rings.mean() - 1).max() < 0.2, rings / rings.mean()


def test_dead_time(tmp_path):
    phantom = Phantom(radius_mm=45, fraction=0.2)
    path = phantom.reduced(tmp_path / "v.parquet", 20, 3e6, scanner=dataclasses.replace(RING, dead_time_ns=1000))
    ratio = ratio_files(path, mu_map=phantom.mu_map(), **SMALL)
    assert ratio.regions[0].fraction == pytest.approx(0.2, rel=0.06) and "dead time cost" in str(ratio.account)
    assert ratio.activity.data.sum() == pytest.approx(0.8 * 3e6, rel=0.03)


def test_a_source_that_decays_is_given_at_the_start(tmp_path):
    phantom, half_life_s = Phantom(radius_mm=45), 0.1
    singles = phantom.scan(tmp_path, 10, 2e6, intrinsic_mbq=0).to_arrow()
    time_ps = singles["t_ps"].to_numpy()
    draw = np.random.default_rng(0).random(time_ps[-1] // 10**5 + 1)[time_ps // 10**5]  # coincidences stay together
    decaying = singles.filter(pa.array(draw < 0.5 ** (time_ps / 1e12 / half_life_s)))
    options = {"photons": 2, "voxel_mm": 8, "iterations": 5, "bq_per_ml": True, "half_life_s": half_life_s}
    image = image_files(decaying, mu_map=phantom.mu_map(), **options, **SMALL)
    assert image.data.sum() * 0.512 == pytest.approx(10e6 * 0.995, rel=0.04)


LESION = Insert((0.4, 0, 0), 0.4, activity=3, fraction=0.3)


def test_a_label_inside_a_lesion_reads_the_lesion(tmp_path):
    phantom = Phantom((LESION,), 50, fraction=0.1)
    eroded = dataclasses.replace(phantom, inserts=(dataclasses.replace(LESION, radius=0.28),))
    scan = phantom.scan(tmp_path, 3, 6e6, intrinsic_mbq=0)
    (lesion,) = ratio_files(scan, mu_map=phantom.mu_map(), regions=eroded.map([0, 2]), **SMALL).regions
    assert lesion.fraction == pytest.approx(0.3, abs=0.05) and 0.006 < lesion.sigma < 0.018


def test_a_small_sphere_keeps_its_contrast_and_the_voxels_errors_hold(tmp_path):
    phantom = Phantom((Insert((0.4, 0, 0), 0.24, activity=6, fraction=0.2),), 50, fraction=0.05)
    scan = phantom.scan(tmp_path, 3, 8e6, QUADRA, intrinsic_mbq=0)
    ratio = ratio_files(scan, mu_map=phantom.mu_map(), smooth_fwhm_mm=6, most_pairs=700_000, **SMALL)
    x, y, z = np.ix_(*[np.arange(-54, 56, 4)] * 3)
    from_sphere = np.sqrt((x - 20) ** 2 + y**2 + z**2)
    assert ratio.fraction.data[from_sphere < 7].mean() > 0.05 + 0.7 * 0.15
    water = (from_sphere > 25) & (np.hypot(x, y) < 44) & (np.abs(z) < 44)
    assert 0.85 < ((ratio.fraction.data - 0.05) / ratio.sigma.data)[water].std() < 1.15


def test_the_regions_errors_hold_when_the_pairs_are_fewer_than_the_triples(tmp_path):
    phantom = Phantom(radius_mm=72, fraction=0.5)
    cubes = np.arange(1, 81, dtype="f4").reshape(4, 4, 5)
    labels = nibabel.Nifti1Image(cubes, nibabel.affines.from_matvec(np.diag([25] * 3), [-37.5, -37.5, -50]))
    scan = phantom.scan(tmp_path, 2, 3e6, intrinsic_mbq=0)
    ratio = ratio_files(scan, mu_map=phantom.mu_map(), regions=labels, most_pairs=30_000, fov_mm=(160,) * 3)
    pulls = np.array([(region.fraction - 0.5) / region.sigma for region in ratio.regions])
    assert 0.7 < pulls.std() < 1.35


def test_the_pairs_noise_does_not_enter_the_weights(tmp_path):
    """An image of few pairs is spiky just where they lie, and where its simulated triples come from."""
    phantom = Phantom(radius_mm=80, fraction=0.5)
    scan = phantom.scan(tmp_path, 2, 1e6, intrinsic_mbq=0)
    ratio = ratio_files(scan, mu_map=phantom.mu_map(), most_pairs=12_000, fov_mm=(180,) * 3)
    assert ratio.regions[0].fraction == pytest.approx(0.5, abs=0.018)


@pytest.mark.filterwarnings("ignore:the mu-map seems shifted")
def test_a_shift_of_the_map_changes_a_region_by_what_is_stated(tmp_path):
    phantom = Phantom((Insert((0.6, 0, 0), 0.3, activity=40),), 70, fraction=0.3)
    path = phantom.reduced(tmp_path / "v.parquet", 2, 3e6, intrinsic_mbq=0)
    options = {"regions": phantom.map([0, 1]), "fov_mm": (160,) * 3, "accept": "misplaced-map"}
    low, high = (ratio_files(path, mu_map=phantom.mu_map(shift_mm), **options) for shift_mm in (-6, 6))
    change = high.regions[0].fraction - low.regions[0].fraction
    assert 0.35 < change / (3 * (low.map_shift_errors[0] + high.map_shift_errors[0])) < 1.5


def test_a_scan_and_its_reduced_file_give_one_image(tmp_path):
    phantom = Phantom(radius_mm=45, fraction=0.1)
    scan, options = phantom.scan(tmp_path, 30, 3e5), {"mu_map": phantom.mu_map(), "voxel_mm": 8, "iterations": 3}
    reconstruct_files(scan, tmp_path / "v.parquet", pairs=True)
    direct, reduced = (image_files(each, **options, **SMALL).data for each in (scan, tmp_path / "v.parquet"))
    np.testing.assert_allclose(direct, reduced, rtol=1e-4, atol=1e-4 * direct.mean())


def test_geant4_s_small_ring():
    singles, options = HERE / "data/geant4/small_ring.parquet", {"mu_map": Phantom(radius_mm=50).mu_map()} | SMALL
    ratio = ratio_files(singles, RING, **options)
    assert ratio.regions[0].fraction == pytest.approx(476_773 / 800_000, rel=0.04)
    assert ratio.activity.data.sum() == pytest.approx(323_227, rel=0.05)
    assert image_files(singles, RING, voxel_mm=4, **options).data.sum() == pytest.approx(476_773, rel=0.05)


@pytest.mark.skipif(not GEANT4_SCAN.is_file(), reason="the Geant4 scan is not part of the project")
def test_geant4_s_scan(tmp_path):
    subprocess.run([sys.executable, "-B", GEANT4_SCAN, tmp_path], check=True)
    options = {"scanner": tmp_path / "scanner.toml", "mu_map": HERE / "data/geant4/mu.nii.gz", "fov_mm": (240,) * 3}
    ratio = ratio_files(tmp_path / "singles.arrow", **options)
    assert ratio.regions[0].fraction == pytest.approx(416_995 / 1_400_564, abs=3 * ratio.regions[0].sigma)
    assert ratio.activity.data.sum() == pytest.approx(983_569, rel=0.03)
    triples = image_files(tmp_path / "singles.arrow", voxel_mm=4, **options)
    assert triples.data.sum() == pytest.approx(416_995, rel=0.03)
