"""A clock that stumbles gives the triples and the exposure of a sound one, or a warning that names it."""

import functools
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pytest
from scanners import BARREL

from trio_gpu import InputWarning, image_files, reconstruct_files, simulate_scan
from trio_gpu.simulation import Cylinder

SECONDS = 0.1


@functools.cache
def sound(mbq=2):
    options = {"activity_mbq": mbq, "seconds": 2 * SECONDS / mbq, "three_photon_fraction": 0.3, "truth": False}
    return simulate_scan(Cylinder(40, 80), BARREL, **options).to_arrow().replace_schema_metadata(None)


def with_times(change):
    return sound().set_column(sound().schema.get_field_index("t_ps"), "t_ps", [change(sound()["t_ps"].to_numpy())])


@pytest.fixture
def read(tmp_path):
    def run(*tables, **options):
        paths = [tmp_path / f"{name}.arrow" for name, _ in zip("qwertyui", tables, strict=False)]
        for table, path in zip(tables, paths, strict=True):
            pyarrow.feather.write_feather(table, path, "uncompressed", chunksize=50_000)
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return reconstruct_files(paths, tmp_path / "v.parquet", BARREL, **options)

    return run


def assert_as_sound(account, read, warning=None, share=1):
    assert account.duration_s == pytest.approx(share * SECONDS, rel=0.005)
    assert account.triples == pytest.approx(share * read(sound()).triples, rel=0.003 if share == 1 else 0.05)
    assert [warning in text for text in account.warnings] == [True] * bool(warning)
    assert account.rows_used + sum(account.left_out.values()) == account.rows_read


@pytest.mark.parametrize("pause_s", [0.002, 1, 86_400])
@pytest.mark.parametrize("files", [1, 2])
def test_a_pause_is_no_exposure(read, pause_s, files):
    half = len(sound()) // 2
    paused = with_times(lambda t: t + int(pause_s * 1e12) * (np.arange(len(t)) >= half))
    account = read(*([paused] if files == 1 else [paused[half:], paused[:half]]))
    assert_as_sound(account, read)
    assert "do not count as exposure" in str(account)


def test_lost_buffers_are_no_exposure(read):
    kept = np.arange(len(sound())) // 512 % 5 != 2
    assert_as_sound(read(sound().filter(kept)), read, "buffers were lost", kept.mean())


@pytest.mark.parametrize("stamps", [[2**61], [-(10**15), 10**14], [10**12, 10**12 + 5, 10**13]])
def test_stray_stamps_are_no_exposure(read, stamps):
    def change(t):
        t = t.copy()
        t[1000 : 1000 + 5000 * len(stamps) : 5000] = stamps
        return t

    assert_as_sound(read(with_times(change)), read, "stray time stamps")


@pytest.mark.parametrize("bits", [30, 36])
def test_a_counter_that_wraps_is_unwrapped(read, bits):
    account = read(with_times(lambda t: (t + 2**29) % 2**bits))
    assert_as_sound(account, read)
    assert f"counter of {bits} bits" in str(account)


@pytest.mark.parametrize("period_ps", [10**9, 3 * 10**10])
def test_frames_that_restart_follow_each_other(read, period_ps):
    assert_as_sound(read(with_times(lambda t: t % period_ps)), read, "frames that restart")


@pytest.mark.parametrize("later", [0, 40])
def test_packets_that_come_twice_count_once(read, later):
    packets = np.array_split(np.arange(len(sound())), len(sound()) // 256)
    sent = [np.r_[packet, packets[n - later][: 256 * (n % 10 == 0)]] for n, packet in enumerate(packets)]
    account = read(sound().take(np.concatenate(sent)))
    assert_as_sound(account, read, "sent twice")
    assert account.singles == len(sound())


@pytest.mark.parametrize("boards", [2, 6])
@pytest.mark.parametrize("in_one_file", [False, True])
def test_boards_on_one_clock_are_one_scan(read, boards, in_one_file):
    angle = np.arctan2(sound()["y_mm"], sound()["x_mm"]) + 0.26
    tables = [sound().filter(angle * boards / (2 * np.pi) // 1 % boards == k) for k in range(boards)]
    assert_as_sound(read(*([pa.concat_tables(tables)] if in_one_file else tables)), read)


@pytest.mark.parametrize("window_ps", [3000, 10_000])
def test_a_hardware_trigger_is_named(read, window_ps):
    close = np.diff(sound(30)["t_ps"]) < window_ps
    assert not read(sound(30)).warnings
    assert "trigger" in read(sound(30).filter(np.r_[close, False] | np.r_[False, close])).warnings[0]


@pytest.mark.slow
def test_the_activity_decays_during_a_pause():
    """The second half comes one half-life later, so an even rate stands for 4/3 of its activity at the start."""
    paused = with_times(lambda t: t + 10**14 * (t > SECONDS / 2 * 1e12))
    options = {"photons": 2, "bq_per_ml": True, "voxel_mm": 20, "iterations": 2, "mu_map": "air", "most_pairs": 5000}
    plain, at_start = (image_files(paused, BARREL, half_life_s=each, **options).data.sum() for each in (None, 100))
    assert at_start / plain == pytest.approx(4 / 3, rel=0.002)
    assert plain * 8 == pytest.approx(0.7 * 2e6, rel=0.08)
