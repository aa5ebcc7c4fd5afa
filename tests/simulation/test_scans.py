"""`simulate_scan` and its command."""

import json

import measure_scans
import nibabel
import numpy as np
import pyarrow.feather
import pytest
from phantoms import Insert, Phantom
from scipy import stats

from trio_gpu import InputError, Scanner, simulate_scan
from trio_gpu.simulation import Cylinder, Point

SMALL = {"activity_mbq": 10, "seconds": 0.004, "water_cylinder": (100, 200)}


def columns(scan):
    table = scan.to_arrow()
    return {name: table[name].to_numpy() for name in table.column_names}


def test_a_seed_gives_one_scan_in_time_order_whatever_the_threads(backend):
    one, other, reseeded = (
        columns(simulate_scan(Cylinder(100, 200), backend=backend, threads=threads, seed=seed, **SMALL))
        for threads, seed in ((1, 3), (3, 3), (1, 4))
    )
    assert all(np.array_equal(one[name], other[name]) for name in one)
    assert not np.array_equal(one["t_ps"][:100], reseeded["t_ps"][:100])
    assert one["t_ps"].dtype == np.int64 and (np.diff(one["t_ps"]) >= 0).all() and one["e_kev"].min() > 30
    wanted = columns(simulate_scan(Cylinder(100, 200), backend="numpy", seed=5, **SMALL))
    assert len(one["e_kev"]) == pytest.approx(len(wanted["e_kev"]), rel=0.02)
    assert stats.ks_2samp(one["e_kev"], wanted["e_kev"]).statistic < 0.01


def test_waiting_times_are_exponential():
    closed = Scanner(length_mm=1e5, crystal_depth_mm=100)  # it sees nearly every decay
    found = columns(simulate_scan(Point(), closed, activity_mbq=0.01, seconds=8, intrinsic_mbq=0))
    first = found["t_ps"][np.unique(found["true_decay"], return_index=True)[1]]
    assert len(first) == pytest.approx(80_000, rel=0.015)
    assert stats.kstest(np.diff(first), "expon", (0, 1e8)).statistic < 0.008


def test_the_fraction_is_a_number_for_each_source_or_a_map(tmp_path):
    options = {"activity_mbq": 1, "seconds": 0.05, "intrinsic_mbq": 0}
    phantom = Phantom((Insert((0.5, 0, 0), 0.3, fraction=0.9),), fraction=0.1)
    for fraction in ([0.1, 0.9], phantom.map(phantom.fractions)):
        found = columns(simulate_scan([Point(-50, 0, 0), Point(50, 0, 0)], three_photon_fraction=fraction, **options))
        one_each = np.unique(found["true_decay"], return_index=True)[1]
        three, left = found["true_photons"][one_each] == 3, found["true_x_mm"][one_each] < 0
        assert (three[left].mean(), three[~left].mean()) == pytest.approx((0.1, 0.9), abs=0.025)


def test_clean_triples_are_as_rare_as_a_separate_transport_found():
    assert measure_scans.clean_share(100_000) == pytest.approx(0.029, rel=0.1)
    assert measure_scans.clean_share(20_000, source=Point(), water_cylinder=None) == pytest.approx(0.33, rel=0.1)


def test_the_command_writes_singles_and_the_truth(trio, tmp_path):
    flags = "simulate-scan --cylinder 50,80 --water-cylinder 60,90 --activity-mbq 5 --seconds 0.002 -o s.arrow"
    assert trio(*flags.split(), "--save-activity", "a.nii.gz", "--save-mu-map", "mu.nii", "--no-truth")[0] == 0
    table = pyarrow.feather.read_table(tmp_path / "s.arrow")
    about = json.loads(table.schema.metadata[b"trio_gpu"])
    assert table.column_names == ["x_mm", "y_mm", "z_mm", "t_ps", "e_kev"]
    assert (about["duration_s"], about["threshold_kev"], about["scanner"]["crystal_material"]) == (0.002, 30, "LSO")
    activity, mu = (nibabel.load(tmp_path / name).get_fdata() for name in ("a.nii.gz", "mu.nii"))
    assert activity.sum() * 0.008 == pytest.approx(5e6, rel=0.01)
    assert mu.sum() * 8 == pytest.approx(0.0958 * np.pi * 60**2 * 90, rel=0.02)


def test_a_ct_is_the_same_body_as_its_mu_map():
    phantom = Phantom((Insert((0, 0, 0), 0.5, density=0.3),))
    mu = phantom.mu_map()
    ct = nibabel.Nifti1Image(mu.get_fdata()[::-1] / 9.6e-5 - 1000, mu.affine * [[-1], [1], [1], [1]])
    bodies = [simulate_scan(activity_mbq=1, seconds=1, **given).mu_map().data for given in ({"mu_map": mu}, {"ct": ct})]
    assert bodies[0].sum() == pytest.approx(bodies[1].sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mu_map": Phantom().map([0.0096])}, "as if its unit were 1/mm"),
        ({"mu_map": Phantom().map([-500])}, "looks like a CT"),
        ({"ct": Phantom().mu_map()}, "looks like a mu-map"),
        ({"mu_map": Phantom(centre_mm=(400, 0, 0)).mu_map()}, "outside the bore"),
        ({"water_cylinder": (500, 100)}, "outside the bore"),
        ({"three_photon_fraction": 5}, "0.005 for 0.5%"),
        ({"seconds": 1e6}, "too large for the disk"),
        ({"scanner": Scanner(crystal_material="Xx2", crystal_density_g_cm3=5)}, "no chemical formula"),
    ],
)
def test_clear_errors(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        simulate_scan(**{"activity_mbq": 100, "seconds": 1, "output": tmp_path / "s.arrow"} | options)
    assert not list(tmp_path.iterdir())
