import csv

import nibabel
import numpy as np
import pytest
from scipy import integrate, stats

from trio_gpu import InputError, Scanner, Status, read_events, reconstruct, simulate
from trio_gpu.fit.probability import chi2_limit
from trio_gpu.physics.decay import compton_scatter, three_photons
from trio_gpu.simulation import ActivityMap, Cylinder, HotRods, Kind, Point, Sphere, simulate_chunks
from trio_gpu.study import run_study

ME = 510.99895


def cdf_of(density, low, high):
    x = np.linspace(low, high, 20_001)
    area = integrate.cumulative_trapezoid(density(x), x, initial=0)
    return lambda values: np.interp(values, x, area / area[-1])


def test_energy_and_momentum_are_conserved():
    direction, energy = three_photons(np.random.default_rng(0), 100_000)
    np.testing.assert_allclose(energy.sum(axis=0), 2 * ME, rtol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(direction, axis=0), 1, atol=1e-6)
    assert np.abs((direction * energy).sum(axis=1)).max() < 1e-9


def test_the_spectrum_is_ore_powell_and_the_plane_is_isotropic():
    def ore_powell(x):
        logs = 2 * (1 - x) * np.log(1 - x) * (1 / x**2 - (1 - x) / (2 - x) ** 3)
        return x * (1 - x) / (2 - x) ** 2 + (2 - x) / x + logs

    direction, energy = three_photons(np.random.default_rng(1), 400_000)
    for photon in energy / ME:
        assert stats.kstest(photon, cdf_of(ore_powell, 1e-4, 1 - 1e-9)).pvalue > 0.001
        assert stats.kstest(photon, lambda x: x * x).pvalue < 1e-6  # bare phase space is told apart
    normal = np.cross(direction[:, 0].T, direction[:, 1].T)
    for component in (*(normal.T / np.linalg.norm(normal, axis=1)), direction[2, 2]):
        assert stats.kstest(component, stats.uniform(-1, 2).cdf).pvalue > 0.001


def test_scatter_follows_klein_nishina():
    incoming = np.tile([[0.0], [0], [1]], 50_000)
    direction, energy = compton_scatter(np.random.default_rng(2), incoming, np.full(50_000, ME))
    np.testing.assert_allclose(energy, ME / (2 - direction[2]))
    law = cdf_of(lambda c: (1 + c * c + (1 - c) ** 2 / (2 - c)) / (2 - c) ** 2, -1, 1)
    assert stats.kstest(direction[2], law).pvalue > 0.001


def test_hits_are_smeared_crystal_centres():
    scanner = Scanner(400, 1.5, 200, 0.1, 300, 150, 500)
    events = simulate(30_000, scanner=scanner, threshold_kev=0)
    x, y, z = events.positions_mm.reshape(-1, 3).T
    np.testing.assert_allclose(np.hypot(x, y), 200.05, atol=1e-3)
    np.testing.assert_allclose(np.arctan2(y, x) * 500 / (2 * np.pi) % 1, 0.5, atol=1e-3)
    assert set(z) == set(np.arange(-149, 150, 2))
    lag = events.times_ps - np.linalg.norm(events.positions_mm, axis=2) / 0.299792458
    assert lag.std() == pytest.approx(400 / 2.35 / 2**0.5, rel=0.01)
    assert events.energies_kev.sum(axis=1).std() == pytest.approx(1.5 * 1022**0.5, rel=0.02)


def test_depth_of_interaction_is_uniform():
    events = simulate(5000, scanner=Scanner(1, radius_mm=400, crystal_depth_mm=30, length_mm=4000, rings=40_000))
    position = events.positions_mm[:, 0]
    depth = events.times_ps[:, 0] * 0.299792458 * 415 / np.linalg.norm(position, axis=1) - 400
    assert stats.kstest(depth[np.abs(position[:, 2]) < 40], stats.uniform(0, 30).cdf).pvalue > 0.001


def test_seeded_counted_and_streamed():
    chunks = list(simulate_chunks(70_000, seed=7, threshold_kev=100))
    assert [len(chunk) for chunk in chunks] == [65_536, 4464] and chunks[0].energies_kev.min() >= 100
    assert not np.array_equal(chunks[0].times_ps[:100], chunks[1].times_ps[:100])
    assert np.array_equal(simulate(50, seed=7).times_ps, simulate(50, seed=7).times_ps)
    assert not np.array_equal(simulate(50, seed=7).times_ps, simulate(50, seed=8).times_ps)


def test_sources_fill_their_shapes_by_activity():
    truth = simulate(20_000, [Sphere(10, (50, 0, 0), concentration=3), Cylinder(10, 40, (-50, 0, 0))]).true_position_mm
    ball, rod = truth[truth[:, 0] > 0] - (50, 0, 0), truth[truth[:, 0] < 0] + (50, 0, 0)
    assert len(ball) / len(rod) == pytest.approx(1, abs=0.05)
    assert stats.kstest((np.linalg.norm(ball, axis=1) / 10) ** 3, "uniform").pvalue > 0.001
    assert stats.kstest((np.hypot(*rod.T[:2]) / 10) ** 2, "uniform").pvalue > 0.001
    rods, truth = HotRods().rods(), simulate(3000, HotRods()).true_position_mm
    inside = np.linalg.norm(truth[:, None, :2] - rods[:, :2], axis=2) <= rods[:, 2] / 2 + 1e-3
    assert (inside.sum(axis=1) == 1).all() and set(rods[inside.any(axis=0), 2]) == {3, 4, 5, 6, 8, 10}


def test_an_activity_map_follows_its_affine(tmp_path):
    volume, affine = np.zeros((4, 5, 6), "f4"), np.array([[0, -2, 0, 30], [3, 0, 0, 0], [0, 0, 4, -8], [0, 0, 0, 1.0]])
    volume[1, 2, 3], volume[3, 0, 0] = 3, 1
    nibabel.save(nibabel.Nifti1Image(volume, affine), tmp_path / "map.nii.gz")
    truth = simulate(8000, ActivityMap(tmp_path / "map.nii.gz")).true_position_mm
    hot, cool = ((np.abs(truth - at) <= (1, 1.5, 2)).all(axis=1) for at in ((26, 3, 4), (30, 9, -8)))
    assert (hot | cool).all() and hot.mean() == pytest.approx(0.75, abs=0.02)
    nibabel.save(nibabel.Nifti1Image(-volume, affine), tmp_path / "map.nii.gz")
    with pytest.raises(InputError, match="not negative"):
        ActivityMap(tmp_path / "map.nii.gz")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"source": Point(500, 0, 0)}, "outside the bore"),
        ({"source": Point(0, 0, -600)}, "outside the bore"),
        ({"source": Cylinder(300, 10, (200, 0, 0))}, "outside the bore"),
        ({"threshold_kev": 600}, "threshold of 600 keV"),
        ({"scanner": Scanner(length_mm=1, rings=1)}, "almost never sees"),
        ({"accidental": 0.7, "scattered": 0.7}, "shares"),
    ],
)
def test_the_impossible_is_an_error(options, words):
    with pytest.raises(InputError, match=words):
        simulate(10**9, **options)


@pytest.mark.filterwarnings("ignore:.*many triples are background")
def test_the_cut_rejects_background():
    assert chi2_limit(0.05) == pytest.approx(stats.chi2.isf(0.05, 3))
    events = simulate(40_000, Cylinder(100, 200), accidental=0.25, two_photon=0.25, scattered=0.25)
    kind, plain = events.labels["true_kind"], reconstruct(*events.arrays)
    assert np.allclose(np.bincount(kind) / len(kind), 0.25, atol=0.01) and Status.SPURIOUS not in plain.status
    cut = stats.chi2.sf(np.nanquantile(plain.chi2[kind == Kind.TRUE], 0.95), 3)
    status = reconstruct(*events.arrays, min_probability=cut).status
    rejected = [(status[kind == each] != 0).mean() for each in range(4)]
    assert rejected[Kind.TRUE] == pytest.approx(0.05, abs=0.002) and rejected[Kind.ACCIDENTAL] >= 0.9
    assert rejected[Kind.TWO_PHOTON] > 0.9 and rejected[Kind.SCATTERED] > 0.5  # a slight scatter looks true
    treco = reconstruct(*events.arrays, method="treco", min_probability=cut).status
    assert (status[treco == Status.SPURIOUS] != 0).all() and (treco[kind == Kind.TRUE] == 0).mean() > 0.94


def test_the_paper_reproduces():
    rows = run_study(events=5000)
    trio, treco = ([row for row in rows if row.method == method] for method in ("trio", "treco"))
    assert len(trio) == 21 and max(row.source_x_mm for row in trio) == max(row.source_z_mm for row in trio) == 200
    assert np.mean([row.mean_error_mm for row in trio]) <= 16.2 and max(row.unsolved_share for row in trio) <= 0.001
    assert 29 <= np.mean([row.mean_error_mm for row in treco]) <= 33
    assert all(0.92 < row.coverage_95 < 0.98 for row in trio)
    assert 0.6 < np.std([row.bias_y_mm / row.bias_y_se_mm for row in trio + treco]) < 1.4  # zero by symmetry


def test_the_commands(trio, tmp_path):
    assert trio("simulate", "-n", "1e3", "--point", "-10,20,30", "--seed", 5, "-o", "e.csv")[0] == 0
    events = read_events("e.csv")
    assert np.array_equal(events.times_ps, simulate(1000, Point(-10, 20, 30), seed=5).times_ps)
    assert (events.true_position_mm == (-10, 20, 30)).all()
    assert "spurious" in trio("reconstruct", "e.csv", "-o", "v.csv", "--min-probability", 0.04)[1]
    assert trio("plot-event", "e.csv", "--index", 7)[0] == 0 and trio("plot-event", "e.csv", "--index", 1000)[0] == 1
    (tmp_path / "small.toml").write_text("radius_mm = 80\nlength_mm = 120\nrings = 60")
    assert trio("study", "-n", 200, "--scanner", "small.toml")[0] == 0
    assert len(list(csv.DictReader((tmp_path / "study/study.csv").read_text().splitlines()))) == 63
    for name in ("event", "study/error", "study/bias", "study/unsolved"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
