"""The same events in every input format give the same vertices. Files are named so as to give no hint."""

import dataclasses

import numpy as np
import producers as make
import pytest

from trio_gpu import (
    EventReader,
    InputError,
    InputWarning,
    Scanner,
    read_events,
    reconstruct,
    reconstruct_files,
    simulate,
)
from trio_gpu.simulation import Cylinder
from trio_gpu.values.events import concatenate

EVENTS = simulate(300, Cylinder(100, 200), seed=3)
WANTED = reconstruct(*EVENTS.arrays).position_mm
TABLES = [
    "csv",
    "tsv",
    "parquet",
    "arrow",
    "arrow-stream",
    "npz",
    "npy",
    "hdf5",
    "hdf5-compound",
    "mat",
    "mat-struct",
    "mat73",
    "root",
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture(params=[1_000_000, 128], ids=["in memory", "on disk"])
def sorting(request, monkeypatch):
    monkeypatch.setattr("trio_gpu.coincidences.ordering.RUN_ROWS", request.param)
    monkeypatch.setattr("trio_gpu.formats.containers.table.BATCH_ROWS", request.param // 4)


def check(inputs, within_mm=0.1, **options):
    reader = EventReader(inputs, **options)
    events = concatenate(reader)
    wanted = reconstruct(*EVENTS.arrays, reader.scanner).position_mm if reader.scanner.crystals else WANTED
    apart = np.linalg.norm(reconstruct(*events.arrays, reader.scanner).position_mm - wanted, axis=1)
    assert np.quantile(apart, 0.99) < within_mm
    return events, reader.account


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("columns", [make.event_columns, make.hit_columns])
def test_tables(path, sorting, kind, columns):
    make.write_table(path, kind, columns(EVENTS))
    account = check(path)[1]
    assert account.triples == 300 and account.rows_read in (300, 900) and not account.left_out


@pytest.mark.parametrize("kind", ["npz", "hdf5", "mat", "mat73"])
def test_the_arrays_of_the_python_call(path, kind):
    p, t, e = EVENTS.arrays
    make.write_table(path, kind, {"positions_mm": np.asfortranarray(p), "times_ns": t / 1000, "energies_kev": e})
    check(path)


def test_gate9_hits_across_runs_detectors_and_split_files(tmp_path, sorting):
    hits = make.gate9_hits(EVENTS)
    for k, name in enumerate(("out.root", "out_1.root")):
        part = make.take(hits, slice(k, None, 2))
        early, left = part["runID"] == 0, part["posY"] < 0
        trees = {"Hits_a": early & left, "Hits_b": early & ~left, "Hits_a_run1": ~early}
        make.write_root(
            tmp_path / name,
            **{t: make.take(part, rows) for t, rows in trees.items()},
            Singles=make.gate9_singles(EVENTS),
        )
    events, account = check([tmp_path / "out_1.root", tmp_path / "out.root"])
    assert account.left_out == {"prompt photons": 300} and account.rows_read == 13 * 300
    np.testing.assert_allclose(events.true_position_mm, EVENTS.true_position_mm, atol=1e-4)
    assert np.array_equal(events.labels["run_id"] * 100 + events.labels["event_id"], np.arange(300))
    check(tmp_path / "out.root", tree="Singles")


def test_separate_jobs_reuse_their_ids(tmp_path):
    paths = [tmp_path / "job_1.root", tmp_path / "job_2.root"]
    for job in paths:
        make.write_root(job, Hits=make.take(make.gate9_hits(EVENTS), slice(0)), Singles=make.gate9_singles(EVENTS))
    assert sum(map(len, EventReader(paths))) == 600
    with pytest.raises(InputError, match=r"no triples.*1,800 rows: decays with more than three hits"):
        read_events(paths, ids="shared")


@pytest.mark.parametrize("collection", [make.gate9_hits, make.gate9_singles])
def test_gate9_npy_and_ascii(path, sorting, collection):
    make.write_table(path, "npy", collection(EVENTS))
    check(path)
    make.write_gate_ascii(path, collection(EVENTS))  # its Hits do not mark prompt photons
    assert sum(check(path, 0.6)[1].left_out.values()) == (300 if collection is make.gate9_hits else 0)


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_gate_txt_is_too_coarse_late_in_a_run(path, tmp_path):
    columns = make.gate9_singles(EVENTS)
    for start, status in ((0, "ok"), (2, "times_too_coarse")):
        rows = np.column_stack(list((columns | {"time": columns["time"] + start}).values()))
        np.savetxt(path, rows, "%.10g", ",", header=",".join(columns), comments="#")
        assert reconstruct_files(path, tmp_path / "v.csv", select="none").statuses == {status: 300}


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_float32_seconds_are_too_coarse(path, tmp_path):
    columns = make.gate9_singles(EVENTS)
    make.write_table(path, "npy", columns | {"time": (columns["time"] + 1).astype("f4")})
    with pytest.warns(InputWarning, match="too few digits"):
        assert reconstruct_files(path, tmp_path / "v.csv").statuses == {"times_too_coarse": 300}


def test_two_photon_decays_and_reused_ids_form_no_triple(path):
    hits = make.gate9_hits(EVENTS)
    hits["sourceType"][(hits["eventID"] == 0) & (hits["parentID"] == 0)] = 2
    hits["sourcePosX"][(hits["eventID"] == 1) & (hits["trackID"] == 2)] += 50
    make.write_root(path, Hits=make.take(hits, ~((hits["eventID"] == 2) & (hits["trackID"] % 10 == 3))))
    with pytest.warns(InputWarning) as told:
        assert len(read_events(path)) == 291
    for words in ("36 rows: not from ortho", "36 rows: one event id but different", "24 rows: decays with two hits"):
        assert words in str(told[0].message)


def test_gate10_steps_whose_photon_left_no_row(path):
    first = make.gate10(EVENTS) | {"ParticleName": np.full(900, "e-"), "ParentID": np.arange(1, 901, dtype="i4")}
    first["TotalEnergyDeposit"] = first["TotalEnergyDeposit"] / 2
    parts = [
        first | {"TrackID": first["ParentID"] + 1000 * k, "GlobalTime": first["GlobalTime"] + (k - 1) / 50}
        for k in (2, 1)
    ]
    make.write_root(path, Hits_crystal={name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    check(path)


@pytest.mark.parametrize("ids", [True, False])
def test_gate10(path, sorting, ids):
    make.write_root(path, anything=make.gate10(EVENTS, ids))
    np.testing.assert_allclose(check(path)[0].true_position_mm, EVENTS.true_position_mm)


def test_the_window_sorter_accounts_for_every_single(path, sorting):
    clusters = [[0], [0, 10], [0, 500, 1000], [0, 900, 1800], [0, 0, 0, 5], list(range(0, 90_000, 300)), [5, 6, 7]]
    t = np.concatenate([np.add(cluster, 2**60 + 10**6 * k) for k, cluster in enumerate(clusters * 5)])
    make.write_table(
        path,
        "parquet",
        make.shuffled({"x_mm": t % 7, "y_mm": t % 5, "z_mm": t % 3, "t_ps": t, "e_kev": 300 + np.arange(len(t)) % 4}),
    )
    reader = EventReader(path, window_ps=1000)
    times = concatenate(reader).times_ps
    assert ((times - 2**60) % 10**6).tolist() == [[0, 500, 1000], [5, 6, 7]] * 5
    assert sorted(reader.account.left_out.values()) == [5, 10, 15, 5 * 304]


def test_smearing_adds_the_scanner_s_resolutions(path):
    sharp = simulate(3000, scanner=Scanner(1, 0.01), threshold_kev=120)
    make.write_root(path, Hits=make.gate9_hits(sharp))
    blurred, again = (concatenate(EventReader(path, smear=True, seed=1)) for _ in range(2))
    lag = blurred.times_ps - 1e6 * (blurred.labels["run_id"] * 100 + blurred.labels["event_id"])[:, None]
    assert np.array_equal(blurred.times_ps, again.times_ps)
    assert (lag.sum(axis=1) - sharp.times_ps.sum(axis=1)).std() == pytest.approx(64.4 * 3**0.5, rel=0.04)
    assert blurred.energies_kev.sum(axis=1).std() == pytest.approx(2.25 * 1022**0.5, rel=0.04)


@pytest.mark.parametrize("singles", [False, True])
def test_petsird(path, sorting, singles):
    make.write_petsird(path, EVENTS, singles)
    assert not check(path, 0.6)[1].left_out
    np.testing.assert_allclose(
        dataclasses.astuple(EventReader(path).scanner)[:7], dataclasses.astuple(Scanner())[:7], rtol=0.003
    )


def test_petsird_gantry_moves_and_ndjson(path):
    make.write_petsird(path, EVENTS, moved=True, ndjson=True)
    x, y, z = EVENTS.positions_mm.T
    with pytest.warns(InputWarning, match="the gantry moves"):
        np.testing.assert_allclose(read_events(path).positions_mm, np.array([10 - y, x, z]).T, atol=1e-3)


def test_petsird_tof_sign_and_coarse_bins(path):
    make.write_petsird(path, EVENTS, sign=1)
    check(path, 0.6, flip_tof=True)
    for bins, words in (
        ({"tof_bins": 5}, "TOF bins (1201 ps wide)"),
        ({"energy_bins": 1}, "energy bins (there is only one)"),
    ):
        make.write_petsird(path, EVENTS, **bins)
        assert f"{words} are too coarse" in EventReader(path).account.notes[0]
    make.write_petsird(path, EVENTS, tof_bins=1, energy_bins=1)
    with pytest.raises(InputError, match="says nothing"):
        EventReader(path)


def test_a_file_with_no_triples_says_what_it_held(path):
    make.write_root(path, Coincidences={"time1": np.zeros(7), "time2": np.zeros(7)}, pet_data={"a": np.zeros(1)})
    with pytest.raises(InputError, match=r"no triples.*Coincidences \(7 rows\)"):
        read_events(path)
    make.write_root(path, raw=make.gate10(EVENTS), blurred=make.gate10(EVENTS))
    with pytest.raises(InputError, match=r"several tables fit.*--tree"):
        read_events(path)
    check(path, tree="blurred")


@pytest.mark.parametrize("kind", [*TABLES, "petsird"])
@pytest.mark.parametrize("share", [0.02, 0.5, 0.97])
def test_a_truncated_file_is_one_line_and_no_output(path, trio, kind, share):
    if kind == "petsird":
        make.write_petsird(path, EVENTS)
    else:
        make.write_table(path, kind, make.event_columns(EVENTS))
    data = path.read_bytes()
    end = int(share * len(data))
    path.write_bytes(data[: data.rfind(b"\n", 0, end) + 30 if kind in ("csv", "tsv") else end])
    code, text = trio("reconstruct", path, "-o", "v.parquet")
    assert code == 1 and text.count("\n") == 1 and str(path) in text
    assert [each.name for each in path.parent.iterdir()] == ["data"]
