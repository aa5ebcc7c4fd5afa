"""What a map's own values show, and its placing by hand."""

import dataclasses

import numpy as np
import pytest

from trio_gpu import InputError, Scanner
from trio_gpu.imaging.labels import placed_labels
from trio_gpu.physics.body import from_ct, from_mu_map
from trio_gpu.values.account import Account
from trio_gpu.values.findings import warnings_in
from trio_gpu.values.volume import LPS_TO_RAS, Frame, Volume
from trio_gpu.workflows.maps import as_body

X, Y, Z = np.meshgrid(*(np.arange(-half + 2, half, 4.0) for half in (100, 100, 60)), indexing="ij")
WATER = (np.hypot(X, Y) < 60) & (np.abs(Z) < 40)
NOISE = np.random.default_rng(0).normal(0, 10, X.shape).round()
HU = np.where(WATER, 0, -1000) + NOISE


def volume(data, voxel_mm=4.0):
    affine = np.column_stack([voxel_mm * np.eye(3), -voxel_mm * (np.array(data.shape) - 1) / 2])
    return Volume(np.ascontiguousarray(data, "f4"), affine)


@pytest.mark.parametrize(
    ("kvp", "slope", "offset"), [(None, 5.10e-5, 4.71e-2), (80, 3.64e-5, 6.26e-2), (140, 5.64e-5, 4.08e-2)]
)
def test_a_ct_s_two_lines(kvp, slope, offset):
    """Air, lung, water, and two bones by Carney's published lines."""
    ct = dataclasses.replace(volume(np.reshape([-1000, -700, 0, 500, 1500], (5, 1, 1))), kvp=kvp)
    expected = [0, 0.0288, 0.096, slope * 1500 + offset, slope * 2500 + offset]
    assert from_ct(ct).mu_map.data.ravel() == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (HU + 1024, "air reads 2.*offset"),
        (np.where(np.hypot(X, Y) > 98, -2000, HU + 1024), "air reads 2.*offset"),
        (np.where(np.hypot(X, Y) > 98, -1024, np.maximum(HU, -800 + NOISE)), "air reads -[78].*rescaled"),
        (np.clip(HU, -160, 240), "air reads -160.*clipped"),
        (np.clip((HU + 1000) / 8, 0, 255), "rescaled for display"),
        (0.096 * WATER, "looks like a mu-map"),
    ],
)
def test_a_ct_whose_air_is_not_air_is_refused(data, words):
    with pytest.raises(InputError, match=words):
        from_ct(volume(data))


@pytest.mark.parametrize("fill", [np.maximum(abs(X), abs(Y)) > 80, np.hypot(X, Y) > 90, X > 75, np.abs(Z) > 50])
@pytest.mark.parametrize("value", [0, -500])
def test_a_fill_beyond_the_field_is_taken_as_air(fill, value):
    body = from_ct(volume(np.where(fill, value, HU)))
    assert body.mu_map.data.sum() == pytest.approx(0.096 * WATER.sum(), rel=0.005)
    assert "fill" in warnings_in(body.findings)[0]


@pytest.mark.parametrize(
    "data",
    [
        HU,
        HU - NOISE,
        np.where(np.hypot(X, Y) > 98, -3024, HU),
        np.where(np.hypot(X, Y) < 120, 0, -1000),  # wider than the field
        np.where(WATER, -1000, 0),  # a tank with a cavity
        np.where(WATER, -700, 0) + NOISE,
        np.where(WATER, 0, np.where(np.hypot(X, Y) < 95, -700, -1000)),  # in foam
    ],
)
def test_a_sound_ct_is_taken_as_it_is(data):
    body = from_ct(volume(data))
    assert not warnings_in(body.findings)
    assert body.mu_map.data.sum() == pytest.approx(9.6e-5 * (data + 1000)[data > -950].sum(), rel=0.002)


def test_metal_ends_at_titanium():
    body = from_ct(volume(HU + 30_000 * WATER * (np.hypot(X - 20, Y) < 8)))
    assert body.most_per_cm == pytest.approx(0.36, rel=0.05) and "metal" in warnings_in(body.findings)[0]


def test_a_console_s_whole_numbers():
    body = from_mu_map(volume(958 * WATER))
    assert body.most_per_cm == pytest.approx(0.0958) and "10,000" in warnings_in(body.findings)[0]
    with pytest.raises(InputError, match="times 1,000"):
        from_mu_map(volume(96 * WATER))


def test_what_lies_beyond_the_bore():
    scanner, mu = Scanner(radius_mm=90, length_mm=60, rings=20, crystals_per_ring=180), 0.096 * WATER
    line, shoulders = (X == -82) & (Z == 2), (Z > 40) & (np.abs(Y) < 50)
    for extra, warnings in ((0.004 * (X == -82), 0), (0.1 * line, 1), (0.1 * shoulders, 0)):
        body = as_body(scanner, volume(mu + extra), None)
        assert body.reach_mm <= 90 and len(warnings_in(body.findings)) == warnings
        assert body.per_cm(X, Y, Z)[WATER] == pytest.approx(0.096)
    with pytest.raises(InputError, match=r"outside the bore.*--map-axes x,y,z --map-shift-mm 0,0,0 would centre"):
        as_body(scanner, volume(mu), None, map_shift_mm=(55, 0, 0))


def test_axes_come_before_the_shift():
    spot = volume(0.096 * ((X == 10) & (Y == 22) & (Z == -34)))
    body = as_body(Scanner(), spot, None, map_axes="-y, z,+X", map_shift_mm=(1, 2, 3))
    assert body.bounds_mm.mean(axis=0).tolist() == [-21, -32, 13]
    assert body.placement.flags == "--map-axes -y,z,x --map-shift-mm 1,2,3"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--mu-map air --map-axes -x,-x,z", "x, y and z once each"),
        ("--mu-map air --map-shift-mm -1,nan,0", "three finite numbers"),
        ("--align-map", "align_map places a mu-map or a CT"),
        ("--mu-map air --frame ct", "only if a CT or a mu-map"),
        ("--dicom out", "needs a CT in DICOM"),
    ],
)
def test_flags_that_cannot_work(trio, flags, words):
    assert trio("simulate", "-n", 10, "-o", "e.csv")[0] == 0
    code, text = trio("image", "e.csv", "-o", "a.nii", *flags.split())
    assert code == 1 and words in text


@pytest.mark.parametrize(("study", "turned"), [({}, True), (None, True), (None, False)])
def test_regions_in_ras_follow_a_map_in_lps(study, turned):
    """ITK turns NIfTI's header, and a GATE user's own script does not."""
    spot = (np.hypot(X - 30, Y - 10) < 9) & (np.abs(Z - 20) < 9)
    mu = dataclasses.replace(volume(0.096 * spot), frame=Frame(LPS_TO_RAS, study))
    labels = volume(spot)
    labels = dataclasses.replace(labels, affine=LPS_TO_RAS[:3, :3] @ labels.affine) if turned else labels
    body, account = as_body(Scanner(), mu, None, map_axes="-x,y,-z", map_shift_mm=(4, 8, 0)), Account()
    placed = placed_labels(labels, body, account).at(X, Y, Z)
    assert placed.sum() == spot.sum() and np.array_equal(placed > 0, body.per_cm(X, Y, Z) > 0) and not account.warnings
