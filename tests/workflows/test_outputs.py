"""Output keeps ids and exact times, and appears whole or not at all."""

import csv
import json
import resource
import shutil
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import uproot
from conftest import HERE

from trio_gpu import (
    EventReader,
    Events,
    InputError,
    Scanner,
    image_files,
    read_events,
    reconstruct,
    reconstruct_files,
    simulate,
    simulate_scan,
    write_events,
)
from trio_gpu.values.events import concatenate
from trio_gpu.values.scanner_values import as_scanner

ENDINGS = ["csv", "parquet", "npz", "h5", "root"]
TRIO = [sys.executable, "-m", "trio_gpu"]


def load(path):
    """Columns as lists, and the metadata, by the format's own library."""
    if path.suffix == ".csv":
        return pyarrow.csv.read_csv(path).to_pydict(), None
    if path.suffix == ".parquet":
        return pyarrow.parquet.read_table(path).to_pydict(), pyarrow.parquet.read_metadata(path).metadata[b"trio_gpu"]
    if path.suffix == ".root":
        with uproot.open(path) as file:
            return {k: v.tolist() for k, v in file["vertices"].arrays(library="np").items()}, str(file["trio_gpu"])
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return {k: (v.asstr() if v.dtype == object else v)[:].tolist() for k, v in file.items()}, file.attrs[
                "trio_gpu"
            ]
    with np.load(path) as file:
        return {k: v.tolist() for k, v in file.items()}, str(file["trio_gpu"])


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("text_ids", [False, True])
def test_ids_times_and_metadata_survive(tmp_path, monkeypatch, ending, text_ids):
    monkeypatch.setattr("trio_gpu.formats.containers.text_blocks._BLOCK_BYTES", 4000)
    p, t, e = simulate(100).arrays
    t, e[70] = t.astype(np.int64) + 2**62, 0
    ids = [f"ü{'x' * k}" if text_ids else 2**60 + k for k in range(100)]
    write_events(Events(p, t, e, {"event_id": pa.array(ids)}), tmp_path / "e.csv")
    account = reconstruct_files(tmp_path / "e.csv", tmp_path / f"v.{ending}", Scanner(crt_ps=300), backend="numpy")
    columns, metadata = load(tmp_path / f"v.{ending}")
    wanted = reconstruct(p, t, e, Scanner(crt_ps=300), backend="numpy")
    assert columns["event_id"] == ids and columns["status"] == wanted.status.tolist()
    assert [-(2**63) if value is None else value for value in columns["t_ps"]] == wanted.time_ps.tolist()
    assert np.array_equal(np.array(columns["cov_xz_mm2"], "f4"), wanted.covariance_mm2[:, 0, 2], equal_nan=True)
    assert account.statuses == {"ok": 99, "nonpositive_energy": 1}
    if metadata:
        about = json.loads(metadata)
        assert (about["format_version"], about["method"], about["backend"]) == (3, "trio", "numpy")
        assert about["scanner"]["crt_ps"] == 300
    assert image_files(tmp_path / f"v.{ending}", method="histogram").events_used == 99


@pytest.mark.parametrize("ending", [*ENDINGS, "tsv", "csv.gz", "arrow"])
def test_event_files_read_back_with_their_scanner(tmp_path, ending):
    events = simulate(50, accidental=0.5)
    write_events(events, tmp_path / f"e.{ending}", Scanner(crt_ps=300))
    back = concatenate(reader := EventReader(tmp_path / f"e.{ending}"))
    assert all(map(np.array_equal, back.arrays, events.arrays))
    assert all(np.array_equal(back.labels[name], label) for name, label in events.labels.items())
    assert reader.scanner.crt_ps == 300


@pytest.mark.parametrize("ending", ENDINGS)
def test_files_of_format_version_1_still_open(ending):
    """Written by the first release. Never write them again."""
    assert len(concatenate(EventReader(HERE / f"data/format-1/events.{ending}"))) == 5
    assert EventReader(HERE / f"data/format-1/events.{ending}").scanner.intrinsic_mbq == 14.6
    assert image_files(HERE / f"data/format-1/vertices.{ending}", method="histogram").events_used == 5


@pytest.mark.parametrize("ending", ENDINGS)
def test_files_of_format_version_2_still_open(ending):
    """Never write them again."""
    folder = HERE / "data/format-2"
    events = read_events(folder / f"events.{ending}")
    assert len(events) == 5 and events.scanner == Scanner(crt_ps=300, crystal_material="BGO")
    assert image_files(folder / f"vertices.{ending}", method="histogram").events_used == 5


def test_a_table_and_its_pairs_may_be_renamed_together_but_not_mixed_up(tmp_path):
    for name in ("first", "second"):
        scan = simulate_scan(activity_mbq=1, seconds=0.002, three_photon_fraction=0.5, seed=len(name))
        reconstruct_files(scan, tmp_path / f"{name}.parquet", pairs=True)

    def pairs_in(name):
        return image_files(tmp_path / name, method="histogram", photons=2, fov_mm="auto", voxel_mm=20).data

    wanted = pairs_in("first.parquet")
    (tmp_path / "first.parquet").rename(tmp_path / "renamed.parquet")
    np.testing.assert_array_equal(pairs_in("renamed.parquet"), wanted)
    (tmp_path / "first.pairs").rename(tmp_path / "renamed.pairs")
    shutil.copy(tmp_path / "second.pairs", tmp_path / "first.pairs")
    np.testing.assert_array_equal(pairs_in("renamed.parquet"), wanted)
    (tmp_path / "second.pairs").replace(tmp_path / "renamed.pairs")
    with pytest.raises(InputError, match="no photopeak pairs"):
        pairs_in("renamed.parquet")


def test_a_scan_and_its_pairs_of_format_version_2_still_open():
    images = {
        name: [
            image_files(
                HERE / f"data/format-2/{name}.parquet", method="histogram", photons=photons, fov_mm="auto", voxel_mm=20
            )
            for photons in (2, 3)
        ]
        for name in ("singles", "selected")
    }
    (pairs, triples), (stored_pairs, stored_triples) = images.values()
    assert pairs.events_used > 5 and np.array_equal(pairs.data, stored_pairs.data)
    assert stored_triples.events_used == 10 and triples.events_used >= 10
    # The stored vertices were fitted with each hit at its crystal's mid-depth.
    stored = pyarrow.parquet.read_table(HERE / "data/format-2/selected.parquet")
    refitted = reconstruct(pyarrow.parquet.read_table(HERE / "data/format-2/singles.parquet"))
    apart = refitted.position_mm[:, None] - np.column_stack([stored[f"{axis}_mm"] for axis in "xyz"])
    assert np.linalg.norm(apart, axis=2).min(axis=0).max() < 8


@pytest.mark.parametrize("name", [*(f"vertices.{ending}" for ending in ENDINGS), "singles.parquet", "layout.parquet"])
def test_files_of_format_version_3_still_open(name):
    """Never write them again."""
    path = HERE / "data/format-3" / name
    scanner = as_scanner(f"{path}.json" if name.endswith("csv") else path)
    assert (scanner.geometry.count, scanner.timing_power, scanner.threshold_kev) == (1152, 0.5, 50)
    if scanner.crystals:
        assert (scanner.crystals.ids[-1], scanner.crystals.gain[-1], scanner.crystals.offset_ps[-1]) == (3453, 2, 151)
    assert image_files(path, method="histogram", fov_mm="auto", voxel_mm=10).events_used >= 5


def test_numpy_s_own_numbers_can_be_recorded(tmp_path):
    write_events(simulate(5), tmp_path / "e.parquet", threshold_kev=np.int64(60), seed=np.int32(1))
    assert read_events(tmp_path / "e.parquet").threshold_kev == 60


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("trio_gpu.formats.schema.FORMAT_VERSION", 99)
        write_events(simulate(5), tmp_path / "e.parquet")
    with pytest.raises(InputError, match="version 99; upgrade"):
        EventReader(tmp_path / "e.parquet")


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    ids = ["=1+1", "@SUM(A1)", 'a,"b"', "007"]
    write_events(Events(*simulate(4).arrays, {"event_id": pa.array(ids)}), tmp_path / "e.parquet")
    reconstruct_files(tmp_path / "e.parquet", tmp_path / "v.csv")
    rows = csv.DictReader((tmp_path / "v.csv").read_text().splitlines())
    assert [row["event_id"] for row in rows] == ["'=1+1", "'@SUM(A1)", 'a,"b"', "007"]


def test_the_account_and_untouched_inputs(trio, tmp_path):
    trio("simulate", "-n", 2000, "-o", "e.csv")
    before = (tmp_path / "e.csv").read_bytes()
    (tmp_path / "link.csv").symlink_to("e.csv")
    for output, words in (
        ("e.csv", "never overwritten"),
        ("link.csv", "never overwritten"),
        ("v.xls", "must end in"),
        ("no/v.csv", "folder"),
    ):
        code, text = trio("reconstruct", "e.csv", "-o", output)
        assert code == 1 and words in text
    assert (tmp_path / "e.csv").read_bytes() == before
    text = trio("reconstruct", "e.csv", "-o", "v.csv")[1]
    assert all(line in text for line in ("rows read: 2,000", "triples formed: 2,000", "2,000 ok", "mean error: 1"))
    assert "it holds vertices" in trio("reconstruct", "v.csv", "-o", "w.csv")[1]


@pytest.mark.parametrize("ending", ["parquet", "npz", "h5", "root"])
def test_damage_within_our_files_is_noticed(trio, tmp_path, ending):
    write_events(simulate(20_000), path := tmp_path / f"e.{ending}")
    data = bytearray(path.read_bytes())
    data[len(data) // 3 : len(data) // 3 + 8] = b"damaged!"
    path.write_bytes(data)
    code, text = trio("reconstruct", path, "-o", "v.csv")
    assert code == 1 and "corrupt" in text and not (tmp_path / "v.csv").exists()


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_full_disk(tmp_path, ending):
    write_events(simulate(20_000), tmp_path / "e.parquet")
    (tmp_path / f"v.{ending}").write_text("earlier")
    done = subprocess.run(
        [*TRIO, "reconstruct", "e.parquet", "-o", f"v.{ending}"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "cannot write" in done.stderr
    assert (tmp_path / f"v.{ending}").read_text() == "earlier" and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("ending", "number"), [*((e, signal.SIGINT) for e in ENDINGS), ("csv", signal.SIGTERM), ("csv", signal.SIGHUP)]
)
def test_ctrl_c(tmp_path, ending, number):
    write_events(simulate(20_000), tmp_path / "e.parquet")
    process = subprocess.Popen(
        [*TRIO, "reconstruct", "e.parquet", "-o", f"v.{ending}", "--backend", "numpy", "--iterations", "1000"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    )
    while not list(tmp_path.glob(".*.partial")) and process.poll() is None:
        time.sleep(0.02)
    time.sleep(0.2)
    process.send_signal(number)
    assert process.communicate(timeout=60)[1] == "trio: interrupted; no unfinished output was kept\n"
    assert process.returncode == 130 and [path.name for path in tmp_path.iterdir()] == ["e.parquet"]


@pytest.mark.parametrize(("module", "ending", "extra"), [("uproot", "root", "root"), ("h5py", "h5", "hdf5")])
def test_a_missing_extra_is_named(trio, monkeypatch, module, ending, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"'{extra}' extra" in trio("reconstruct", HERE / f"data/format-1/events.{ending}", "-o", "v.csv")[1]
    assert f"'{extra}' extra" in trio("simulate", "-n", 1, "-o", f"e.{ending}")[1]


def test_importing_the_library_loads_nothing_optional():
    heavy = {"cupy", "pyarrow", "scipy", "matplotlib", "fastapi", "trio_service"}
    assert (
        subprocess.run(
            [sys.executable, "-c", f"import sys, trio_gpu; sys.exit(bool({heavy} & set(sys.modules)))"]
        ).returncode
        == 0
    )
