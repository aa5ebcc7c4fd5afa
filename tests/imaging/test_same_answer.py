"""A result depends on the data alone: not on the threads, the batches or the sorter's order of rows."""

import functools
import subprocess
import sys
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from conftest import HERE

from trio_gpu import backends, ratio_files, read_events, simulate_scan
from trio_gpu.backends.native import Native, instruction_sets
from trio_gpu.doctor.scan import sigmas_apart, small_scan
from trio_gpu.imaging import mlem
from trio_gpu.imaging.activity import Activity
from trio_gpu.imaging.listmode import Gaussians
from trio_gpu.imaging.monte_carlo import MonteCarlo
from trio_gpu.imaging.options import ImageOptions
from trio_gpu.imaging.samples import Acquired
from trio_gpu.physics.body import water_cylinder
from trio_gpu.simulation import Cylinder, simulate
from trio_gpu.values.grid import Grid
from trio_gpu.values.presets import preset
from trio_gpu.values.streams import streams_for

GEANT4 = HERE.parents[1] / "shared/geant4"
GRID = Grid.covering((80, 80, 80), 4, (0, 0, 0))
IMAGE = np.random.default_rng(0).exponential(size=GRID.shape).astype("f4")


@functools.cache
def scan():
    return small_scan("auto")


def numbers_of(singles, **options):
    ratio = ratio_files(singles, mu_map=scan().mu_map, fov_mm=(80, 80, 80), voxel_mm=4, **options)
    return ratio.fraction.data, ratio.sigma.data, ratio.activity.data, np.array(ratio.regions)


@functools.cache
def on_one_thread():
    return numbers_of(scan().singles, threads=1)


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_change_no_bit(threads):
    np.testing.assert_equal(numbers_of(scan().singles, threads=threads), on_one_thread())


def test_the_file_s_batches_change_no_bit(tmp_path, monkeypatch):
    wanted = on_one_thread()
    pyarrow.parquet.write_table(scan().singles, tmp_path / "singles.parquet", row_group_size=777)
    monkeypatch.setattr("trio_gpu.formats.containers.table.BATCH_ROWS", 1000)
    np.testing.assert_equal(numbers_of(tmp_path / "singles.parquet"), wanted)


def test_the_order_of_the_sorter_s_rows_changes_no_bit(monkeypatch):
    wanted, kind, rng = on_one_thread(), type(backends.resolve("auto")), np.random.default_rng(0)
    sort = kind.sort

    def shuffled(*arguments):
        found = sort(*arguments)
        return found._replace(rows=rng.permutation(found.rows))

    monkeypatch.setattr(kind, "sort", shuffled)
    np.testing.assert_equal(numbers_of(scan().singles, threads=1), wanted)


def drawn(image, decays, size=10_000):
    activity = Activity([(image, GRID)])
    return np.hstack([activity.decays_of(batch)[0] for batch in activity.batches(decays, streams_for(1), size)])


def test_decays_follow_the_image_whatever_the_batch():
    places = drawn(IMAGE, 200_000)
    assert np.array_equal(places, drawn(IMAGE, 200_000, size=777))
    counts = np.histogramdd(places[::-1].T, GRID.shape, [(-40, 40)] * 3)[0]
    excess = counts - 200_000 * IMAGE / IMAGE.sum()
    assert np.abs(excess).max() < 2 and abs(excess.sum()) < 6 * (IMAGE.size / 6) ** 0.5


def test_a_slightly_different_image_gives_nearly_the_same_decays():
    other = IMAGE * np.random.default_rng(1).normal(1, 1e-3, IMAGE.shape).astype("f4")
    first, second = (set(map(tuple, drawn(each, 100_000).T.tolist())) for each in (IMAGE, other))
    assert 0 < len(first ^ second) < 200


@pytest.mark.parametrize("photons", [2, 3])
def test_simulated_events_do_not_depend_on_the_batch_or_the_backend(backend, photons, monkeypatch):
    def simulated(name):
        acquired = Acquired(preset("quadra-10pct-fwhm"), windowed=True)
        monte_carlo = MonteCarlo(acquired, water_cylinder((50, 100)), 30, ImageOptions(backend=name))
        return monte_carlo.events(Activity([(IMAGE, GRID)]), photons, photons, 30_000, 0).events

    wanted = simulated("numpy")
    monkeypatch.setattr(type(backends.resolve(backend)), "decays_at_once", 7001)
    got = simulated(backend)
    _, mine, theirs = np.intersect1d(got.identity, wanted.identity, return_indices=True)
    close = np.abs(got.position_mm[mine] - wanted.position_mm[theirs]).max(axis=1) < 1
    assert close.sum() > 0.98 * max(len(got), len(wanted)) > 500


def test_a_scan_differs_between_backends_only_by_rounding(backend):
    def energy_by_decay(name):
        options = {"activity_mbq": 1, "seconds": 0.005, "intrinsic_mbq": 0.2, "water_cylinder": (50, 100)}
        table = simulate_scan(Cylinder(50, 100), "quadra", isotope="Na-22", backend=name, **options).to_arrow()
        return np.bincount(table["true_decay"].to_numpy(), table["e_kev"].to_numpy(), 7000)

    got, wanted = energy_by_decay(backend), energy_by_decay("numpy")
    assert (wanted > 0).sum() > 3000 and (np.abs(got - wanted) > 2).mean() < 0.01


def test_one_event_less_changes_few_others_subsets_and_draws():
    rng = np.random.default_rng(0)
    events = Gaussians(
        rng.normal(0, 60, (40_000, 3)).astype("f4"), np.tile(np.float32([9, 0, 0, 9, 0, 9]), (40_000, 1))
    )
    grid = Grid.covering((600, 600, 600), 2, (0, 0, 0))
    whole, less = (mlem.in_subsets(mlem.rows_of(each, grid), 4)[0] for each in (events, events[1:]))
    assert abs(whole.shape[1] - 10_000) < 200 and len(set(map(tuple, whole.T)) ^ set(map(tuple, less.T))) < 50
    assert (events.uniform("a")[1:] != events[1:].uniform("a")).sum() < 3


def test_triples_in_one_place_have_draws_of_their_own():
    draws = Gaussians(np.zeros((1000, 3), "f4"), np.ones((1000, 6), "f4")).uniform("a")
    assert len(set(draws)) > 990


def test_smearing_does_not_depend_on_the_file_s_name_or_batches(tmp_path, monkeypatch):
    positions, times, energies = simulate(500, threshold_kev=100).arrays
    columns = dict(zip(("x_mm", "y_mm", "z_mm"), positions.reshape(-1, 3).T, strict=True))
    table = pa.table(columns | {"t_ps": times.ravel(), "e_kev": energies.ravel(), "event_id": np.arange(1500) // 3})

    def smeared(name, rows, seed):
        pyarrow.parquet.write_table(table, tmp_path / name, row_group_size=rows)
        monkeypatch.setattr("trio_gpu.formats.containers.table.BATCH_ROWS", rows)
        return read_events(tmp_path / name, smear=True, seed=seed).energies_kev

    assert np.array_equal(smeared("a.parquet", 10_000, 1), smeared("b.parquet", 31, 1))
    assert not np.isin(smeared("a.parquet", 10_000, 1), smeared("a.parquet", 10_000, 2)).mean() > 0.1


@pytest.fixture(scope="module")
def geant4(tmp_path_factory):
    """Gives the ratio of Geant4's scan, for some options."""
    if not GEANT4.is_dir():
        pytest.skip("the Geant4 scan is not part of the project")
    folder = tmp_path_factory.mktemp("geant4")
    subprocess.run([sys.executable, "-B", GEANT4 / "scan.py", folder], check=True)

    def ratio(**options):
        start = time.perf_counter()
        given = {"scanner": folder / "scanner.toml", "mu_map": GEANT4 / "mu.nii.gz", "fov_mm": "auto"}
        found = ratio_files(folder / "singles.arrow", **given, **options)
        print(f"Geant4's scan with {options}: {found.regions[0].fraction:.3%} in {time.perf_counter() - start:.1f} s")
        return found

    return ratio


@pytest.mark.slow
def test_geant4_s_scan_on_other_threads_and_another_instruction_set(geant4, monkeypatch):
    best = geant4(backend="native", threads=2)
    assert abs(best.regions[0].fraction - 416_995 / 1_400_564) < 4 * best.regions[0].sigma
    assert sigmas_apart(best, geant4(backend="native", threads=1)) == 0
    monkeypatch.setitem(backends._known, "native", Native(instruction_sets()[-2:][0]))
    apart = sigmas_apart(best, geant4(backend="native"))
    print(f"the maps are {apart:.4f} sigma apart")
    assert apart < 0.05


@pytest.mark.slow
def test_geant4_s_scan_on_the_card(cupy, geant4):
    apart = sigmas_apart(geant4(backend="native"), geant4(backend="cuda"))
    print(f"the maps are {apart:.4f} sigma apart")
    assert apart < 0.05
