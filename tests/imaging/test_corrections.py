"""Corrected images and the ratio, from scans that they see only as singles and a map."""

import csv
import dataclasses

import matplotlib.image
import nibabel
import numpy as np
import pyarrow.feather
import pytest
from phantoms import Insert, Phantom

from trio_gpu import (
    InputError,
    InputWarning,
    image_files,
    make_image,
    ratio_files,
    reconstruct,
    simulate,
)

COLD = Insert((0.5, 0, 0), 0.3, activity=0)
LUNG = Insert((-0.45, 0, 0), 0.35, activity=0.3, density=0.3)
HOT = Insert((0.5, 0, 0), 0.25, activity=5)
ENRICHED = Phantom((HOT, Insert((-0.45, 0, 0), 0.4, fraction=0.2)), 60, (0, 30, 0), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("photons", "fraction", "mbq"), [(3, 1, 2), (2, 0.005, 30)])
def test_an_off_centre_phantom_comes_out_in_decays(tmp_path, photons, fraction, mbq):
    phantom, decays = Phantom((COLD, LUNG), centre_mm=(60, -40, 100), fraction=fraction), 8e6 if photons == 3 else 3e6
    options = {"centre_mm": phantom.centre_mm, "fov_mm": (240, 240, 240), "voxel_mm": 6, "photons": photons}
    image = image_files(phantom.scan(tmp_path, mbq, decays), mu_map=phantom.mu_map(), **options)
    found = phantom.judge(image, decays * (fraction if photons == 3 else 1 - fraction))
    water = np.mean(found["rings"])
    assert found["total"] == pytest.approx(1, abs=0.03) and found["rings"] == pytest.approx([water] * 5, rel=0.1)
    assert found["inserts"][0] < 0.15 * water
    assert "scatter is an estimated" in str(image.account) and "accidentals are" in str(image.account)
    assert found["inserts"][1] / water == pytest.approx(0.3, abs=0.08)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One scan whole, and in three files."""
    folder = tmp_path_factory.mktemp("scan")
    table = ENRICHED.scan(folder, 10, 2e6).to_arrow()
    pyarrow.feather.write_feather(table, folder / "whole.arrow", "uncompressed")
    for k in range(3):
        size = len(table) // 3 + 1
        pyarrow.feather.write_feather(table[k * size : (k + 1) * size], folder / f"run{k}.arrow", "uncompressed")
    nibabel.save(ENRICHED.mu_map(), folder / "mu.nii")
    nibabel.save(ENRICHED.regions(), folder / "labels.nii")
    return folder


@pytest.mark.slow
def test_the_ratio_from_singles_and_from_a_campaign(folder, trio, tmp_path):
    flags = "--mu-map", folder / "mu.nii", "--regions", folder / "labels.nii", "--fov-mm", "160,220,160"
    code, text = trio("ratio", folder / "whole.arrow", "-o", "F.nii.gz", *flags)
    assert code == 0 and "warning" not in text and (tmp_path / "F.png").is_file()
    rows = list(csv.DictReader((tmp_path / "F.regions.csv").read_text().splitlines()))
    for row, truth in zip(rows, ENRICHED.fractions, strict=True):
        assert float(row["fraction"]) == pytest.approx(truth, rel=0.07 if row["label"] == "1" else 0.45)
        assert 0.005 < float(row["sigma"]) / truth < 0.15

    fraction, sigma = (nibabel.load(tmp_path / name) for name in ("F.nii.gz", "F.sigma.nii.gz"))
    for place, truth in (((30, 30, 0), 0.1), ((-27, 30, 0), 0.2)):  # the hot spot does not show
        voxel = tuple(np.rint(np.linalg.solve(fraction.affine, [*place, 1])[:3]).astype(int))
        assert fraction.dataobj[voxel] == pytest.approx(truth, rel=0.45)
    assert np.isnan(fraction.dataobj[0, 0, 0]) and np.isnan(sigma.dataobj[0, 0, 0])

    assert trio("reconstruct", *sorted(folder.glob("run*")), "-o", "parts/", "--workers", 2)[0] == 0
    options = {"mu_map": folder / "mu.nii", "regions": folder / "labels.nii", "fov_mm": (160, 220, 160)}
    again = ratio_files(sorted((tmp_path / "parts").glob("[!.]*")), calibrate=(1, 0.07), **options)
    fractions = np.array([float(row["fraction"]) for row in rows])
    odds = fractions / (1 - fractions) / (fractions[0] / (1 - fractions[0])) * 0.07 / 0.93
    np.testing.assert_allclose([region.fraction for region in again.regions], odds / (1 + odds), rtol=0.02)


@pytest.mark.slow
def test_bq_per_ml_with_a_half_life_and_a_mirrored_map(folder):
    options = {"photons": 2, "voxel_mm": 8, "fov_mm": "auto", "iterations": 5, "most_pairs": 100_000}
    image = image_files(folder / "whole.arrow", mu_map=folder / "mu.nii", bq_per_ml=True, half_life_s=0.2, **options)
    at_start = 10e6 * 0.895 * np.log(2) / 0.5  # as if this scan, of one half-life, had been decaying
    assert image.unit == "Bq/mL" and image.data.sum() * 0.512 == pytest.approx(at_start, rel=0.05)
    with pytest.warns(InputWarning, match="outside the body.*mirrored"):
        mirrored = dataclasses.replace(ENRICHED, centre_mm=(0, -30, 0)).mu_map()
        image_files(folder / "whole.arrow", mu_map=mirrored, accept="misplaced-map", **options)


def changed(change):
    mu = ENRICHED.mu_map()
    return nibabel.Nifti1Image(change(mu.get_fdata()), mu.affine)


@pytest.mark.parametrize(
    ("mu_map", "words"),
    [
        (changed(lambda mu: mu / 10), "1/mm"),
        (changed(lambda mu: np.where(mu > 0, mu, np.nan)), "NaN"),
        (changed(lambda mu: np.stack([mu, mu], axis=-1)), "dimensions"),
        (Phantom(radius_mm=40, centre_mm=(0, 0, 400)).mu_map(), "overlap"),
        (Phantom(radius_mm=40, centre_mm=(0, 0, 900)).mu_map(), "outside the bore"),
    ],
)
def test_a_wrong_map_is_a_clear_error(tmp_path, mu_map, words):
    nibabel.save(mu_map, tmp_path / "mu.nii")
    with pytest.raises(InputError, match=words):
        make_image(reconstruct(simulate(2000)), mu_map=tmp_path / "mu.nii")


def test_what_an_input_cannot_give_is_said():
    events = simulate(2000)
    assert "accidentals are not corrected" in str(make_image(events, mu_map="air", voxel_mm=8, iterations=1).account)
    with pytest.raises(InputError, match="no photopeak pairs"):
        ratio_files(events, mu_map="air")
    with pytest.raises(InputError, match="needs the physical model"):
        ratio_files(events)


@pytest.mark.parametrize(
    ("regions", "calibrate", "words"),
    [
        (Phantom(radius_mm=20, centre_mm=(200, 0, 0)).regions(), None, "none of its regions overlaps"),
        (Phantom((Insert((0, -0.7, 0), 0.1),), 100, (0, 0, 0)).regions(), (2, 0.005), "to calibrate by, does not lie"),
    ],
)
def test_regions_that_cannot_work_are_refused_before_any_event_is_fitted(
    folder, monkeypatch, regions, calibrate, words
):
    monkeypatch.delattr("trio_gpu.workflows.pipeline.Pipeline.chunks")
    with pytest.raises(InputError, match=words):
        ratio_files(folder / "whole.arrow", mu_map=folder / "mu.nii", regions=regions, calibrate=calibrate)


def test_warnings_are_written_into_the_picture_and_the_file(tmp_path):
    image = make_image(reconstruct(simulate(500)), method="histogram", voxel_mm=10)
    image.save(tmp_path / "plain.png")
    image.account.find("ct-metal", "a $wrong$ \\map")
    for name in ("warned.png", "warned.nii.gz"):
        image.save(tmp_path / name)
    plain, warned = (matplotlib.image.imread(tmp_path / name) for name in ("plain.png", "warned.png"))
    assert len(warned) > len(plain) and (warned[-30:, :, 0] - warned[-30:, :, 1]).max() > 0.5
    (extension,) = nibabel.load(tmp_path / "warned.nii.gz").header.extensions
    assert extension.json()["warnings"] == ["a $wrong$ \\map [ct-metal]"]
    assert [each["code"] for each in extension.json()["findings"]] == ["field-fitted", "ct-metal"]
