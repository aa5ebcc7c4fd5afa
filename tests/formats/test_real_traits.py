"""Files with the traits of real producers' output. The decays are at one known point, from a separate simulator."""

import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import awkward
import h5py
import numpy as np
import openpyxl
import pandas
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
import uproot
from conftest import require
from scenes import (
    POINT,
    N,
    by_time,
    decays,
    event_columns,
    gate9_hits,
    gate9_singles,
    gate10,
    join,
    mixture,
    rows,
    with_steps,
    write_ascii_singles,
    write_mat73,
    write_npy,
    write_petsird,
    write_root,
)

from trio_gpu import EventReader, InputError, InputWarning, read_events, reconstruct_files
from trio_gpu.formats.producers import rows as rows_module


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def good(*inputs, n=N, within_mm=25, **options):
    """Checks that about `n` good vertices lie around the point, and gives the account."""
    account = reconstruct_files(inputs, "out.npz", **options)
    found = np.load("out.npz")
    at = np.column_stack([found[f"{axis}_mm"] for axis in "xyz"])[found["status"] == 0]
    assert 0.85 * n <= len(at) <= n
    assert n == 0 or np.linalg.norm(at - POINT, axis=1).mean() < within_mm
    assert account.rows_read == account.rows_used + account.left_out.total()
    return account


def refused(pattern, *inputs, **options):
    with pytest.raises(InputError, match=pattern):
        reconstruct_files(inputs, "out.npz", **options)


def test_geant4_writes_the_entry_count_as_a_double():
    write_root("g4.root", {"Singles": gate10(decays(), "EventID")}, compression=None)
    data = bytearray(Path("g4.root").read_bytes())
    with uproot.open("g4.root") as file:
        key, info = file.key("Singles"), file.file.fSeekInfo
    body = key.fSeekKey + key.fKeylen
    struct.pack_into(">H", data, body + 4, 5)
    struct.pack_into(">d", data, data.index(struct.pack(">q", 3 * N), body), 3 * N)
    name = data.index(b"\x05TTree\x00", info)  # its description: name, empty title, checksum, version
    struct.pack_into(">i", data, name + 11, 5)
    member = data.index(b"\x08fEntries", name)
    struct.pack_into(">i", data, member + 10 + data[member + 9], 8)
    kind = data.index(b"Long64_t", member)
    data[kind : kind + 8] = b"Double_t"
    Path("g4.root").write_bytes(data)
    with uproot.open("g4.root") as file:
        assert isinstance(file["Singles"].num_entries, float)
    good("g4.root")


def test_singles_are_used_where_the_hits_beside_them_have_no_ids():
    write_root("pet.root", {"Hits": gate10(with_steps(mixture())), "Singles": gate10(by_time(mixture()))})
    assert "read Singles" in str(good("pet.root"))


@pytest.mark.parametrize("tree", ["Hits", "crystal_digis"])
@pytest.mark.parametrize("ids", [(), ("EventID",), ("EventID", "TrackID"), ("TrackID", "ParentID")])
def test_steps_without_their_ids_are_joined_by_place_and_time(tree, ids):
    write_root("a.root", {tree: gate10(with_steps(mixture(), electron=True), *ids)})
    assert "were joined into one photon" in str(good("a.root"))


def test_digitizer_stages_are_never_added_up():
    singles = by_time(mixture())
    blurred = singles | {"at": singles["at"] + 2, "t": singles["t"] + 60}
    trees = {"Singles": gate10(singles, "EventID"), "Singles_blur": gate10(blurred, "EventID")}
    write_root("stages.root", trees)
    refused("same decays.*--tree", "stages.root")
    good("stages.root", tree="Singles_blur")
    for name, tree in trees.items():
        write_root(f"{name}.root", {name: tree})
    refused("same decays.*give only one", "Singles.root", "Singles_blur.root")


def test_hits_and_singles_of_one_run_in_two_files(trio):
    write_npy("run.hits.npy", gate9_hits(decays()))
    write_npy("other.npy", gate9_singles(decays()))
    with pytest.warns(InputWarning, match="run.hits.npy and other.npy show the same decays"):
        good("other.npy", "run.hits.npy")
    assert trio("reconstruct", "other.npy", "run.hits.npy", "-o", "parts/")[0] == 0
    assert [path.name for path in Path("parts").glob("*.parquet")] == ["run.hits.vertices.parquet"]


@pytest.mark.parametrize("layout", [gate9_hits, gate9_singles])
def test_merged_jobs_repeat_their_ids(layout):
    write_root("all.root", {"tree": layout(join(decays(), decays(seed=7, start_s=10)))})
    assert "ids repeat" in str(good("all.root", n=2 * N))


def test_an_id_does_not_join_hits_seconds_apart():
    lone = rows(decays(photons=2, seed=7, start_s=10), slice(0, None, 2))
    write_root("all.root", {"Singles": gate9_singles(join(decays(photons=2), lone))})
    refused("no triples.*decays with two hits", "all.root")


@pytest.mark.parametrize("names", [("Singles_job1.root", "Singles_job2.root"), ("a.root", "a_1.root")])
@pytest.mark.parametrize("ids", [(), ("EventID",)])
def test_jobs_stay_separate_whatever_their_names(names, ids):
    for name, seed in zip(names, (1, 7), strict=True):
        write_root(name, {"Singles": gate10(decays(seed=seed), *ids)})
    good(*names, n=2 * N)


@pytest.mark.parametrize("dropped", ["source", "ids"])
def test_a_mask_that_shifts_gate_s_ascii_columns(dropped):
    write_ascii_singles("aSingles.dat", decays(), without=(dropped,))
    refused("setSingleMask", "aSingles.dat")


def test_masked_ascii_is_read_by_number_or_when_nothing_shifts():
    write_ascii_singles("aSingles.dat", decays(), without=("source",))
    good(
        "aSingles.dat", columns={"event_id": "2", "t_s": "10", "e_mev": "11", "x_mm": "12", "y_mm": "13", "z_mm": "14"}
    )
    write_ascii_singles("aSingles.dat", decays(), without=("compton", "names"))
    good("aSingles.dat")


@pytest.mark.filterwarnings("ignore:.*never closed")
def test_the_files_of_a_killed_job():
    write_npy("job.npy", gate9_singles(decays()), stated=0)
    with pytest.warns(InputWarning, match="never closed"):
        good("job.npy")
    write_root("job.root", {"Singles": gate9_singles(decays())})
    with uproot.open("job.root") as file:
        keys, after_name = file.fSeekKeys, file.file.fBEGIN + file.file.fNbytesName
    data = bytearray(Path("job.root").read_bytes())
    struct.pack_into(">i", data, data.index(struct.pack(">i", keys), after_name), 0)
    Path("job.root").write_bytes(data)
    refused("never closed", "job.root")


@pytest.mark.parametrize("branch", ["GlobalTime", "TotalEnergyDeposit", "PostPosition_Z"])
def test_a_missing_branch_is_named(branch):
    write_root("a.root", {"Hits_crystal": {k: v for k, v in gate10(decays(), "EventID").items() if k != branch}})
    refused(f"no branch {branch}", "a.root")


def test_pairs_are_called_pairs():
    hits = decays(photons=2)
    columns = {f"{key}{k + 1}": v for k in (0, 1) for key, v in gate9_singles(rows(hits, slice(k, None, 2))).items()}
    write_root("a.root", {"tree": columns})
    refused("holds pairs", "a.root")


def test_our_own_mistake_is_not_put_down_to_the_file(monkeypatch):
    write_root("a.root", {"Singles": gate9_singles(decays())})
    monkeypatch.setattr(rows_module, "as_reals", None)
    with pytest.raises(TypeError):
        read_events("a.root")


def test_petsird_takes_resolutions_from_the_module_types_in_use():
    scanners = []
    for options in ({}, {"types": 2}, {"types": 2, "square": True}, {"types": 2, "cross_tof": False}):
        write_petsird("a.petsird", decays(), **options)
        scanners.append(EventReader("a.petsird").scanner)
    assert len(set(scanners)) == 1 and scanners[0].crt_ps == pytest.approx(2 * 32 / 0.29979, rel=0.01)
    good("a.petsird")


@pytest.mark.parametrize("model", ["0.7.2", "0.8.1"])
@pytest.mark.parametrize("name", ["a.petsird", "a.ndjson"])
def test_petsird_of_the_public_converters_models(model, name):
    library = Path(sys.prefix, f"petsird-{model}")
    require(library.is_dir(), f"petsird {model}, which make test brings,")
    np.savez("hits.npz", **decays())
    writer = [sys.executable, Path(__file__).with_name("petsird_writer.py"), "hits.npz", name]
    subprocess.run(writer, env=os.environ | {"PYTHONPATH": str(library)}, check=True)
    assert b"tripleEventsAreStored" in Path(name).read_bytes()
    good(name)


BYSTANDERS = {"time": np.arange(7.0), "run": np.ones(1), "x1": np.ones(3), "energy": np.ones((4, 4)), "e": np.ones(1)}


@pytest.mark.filterwarnings("ignore:.*was not used")
def test_unrelated_variables_beside_the_events():
    workspace = event_columns(decays()) | BYSTANDERS
    scipy.io.savemat("a.mat", workspace | {"notes": np.array([["a", 1]], object), "setup": dict.fromkeys("xyzte", 1)})
    good("a.mat")
    with h5py.File("a.h5", "w") as file:
        file.update(workspace | {"title": "text", "link": h5py.SoftLink("/nowhere")})
        file.create_group("motion").update({name: np.ones(5) for name in ("x_mm", "y_mm", "z_mm", "t_s")})
    good("a.h5")


def test_matlab73_cells_and_struct_arrays():
    def fill(file):
        for name, column in event_columns(decays(20)).items():
            items = [file.create_dataset(f"#refs#/{name[:2]}n{i}", data=[[v]]) for i, v in enumerate(column)]
            file[f"events/{name}"] = np.array([[item.ref] for item in items], dtype=h5py.ref_dtype)
        cells = [file.create_dataset(f"#refs#/{letter}", data=np.ones((1, 1))) for letter in "etxyz"]
        file["notes"] = np.array([[cell.ref for cell in cells]], dtype=h5py.ref_dtype)

    write_mat73("a.mat", fill)
    good("a.mat", n=20)
    columns = event_columns(decays(20))
    scipy.io.savemat("b.mat", {"events": np.rec.fromarrays(list(columns.values()), names=list(columns))})
    good("b.mat", n=20)


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_pandas_hdf5(layout):
    pandas.DataFrame(event_columns(decays()) | {"event_id": np.arange(N) + 5}).to_hdf("a.h5", key="a", format=layout)
    good("a.h5")
    assert np.load("out.npz")["event_id"][0] == 5


def plain_hits(hits):
    return {f"{axis}_mm": hits["at"][:, k].copy() for k, axis in enumerate("xyz")} | {
        "t_ps": hits["t"],
        "e_kev": hits["e"],
    }


def test_a_vector_or_an_array_of_hits_for_each_event():
    hits = mixture()
    vectors = {name: awkward.unflatten(values, np.bincount(hits["event"])) for name, values in plain_hits(hits).items()}
    with uproot.recreate("a.root") as file:
        file.mktree("T", dict.fromkeys(vectors, "var * float64")).extend(vectors)
    assert good("a.root").left_out == {"decays with two hits": 10 * N}
    pyarrow.parquet.write_table(pa.table({name: v.to_list() for name, v in vectors.items()}), "a.parquet")
    good("a.parquet")
    arrays = {name: values.reshape(-1, 3) for name, values in plain_hits(decays()).items()}
    write_root("b.root", {"T": arrays | {"event_id": np.arange(N) + 5}})
    good("b.root")
    assert np.load("out.npz")["event_id"][0] == 5


def test_jpet_has_no_energies_and_works_with_treco():
    hits = decays()
    flat = {f"pos_f{axis}": hits["at"][:, k] / 10 for k, axis in enumerate("XYZ")}
    vectors = {
        name: awkward.unflatten(v, np.full(N, 3))
        for name, v in (flat | {"times": hits["t"] / 1e3, "tots": hits["e"]}).items()
    }
    with uproot.recreate("a.root") as file:
        file.mktree("T", dict.fromkeys(vectors, "var * float64")).extend(vectors)
    refused("J-PET gives no energies.*--method treco", "a.root")
    good("a.root", method="treco", within_mm=40)


def test_text_with_no_header():
    columns = event_columns(decays())
    np.savetxt("a.txt", np.column_stack([v / 10 if k.endswith("mm") else v for k, v in columns.items()]), "%.2f", "\t")
    refused("name each column by its number", "a.txt")
    good("a.txt", columns={name.replace("mm", "cm"): str(k + 1) for k, name in enumerate(columns)})


def test_a_workbook_with_a_title_notes_and_a_total():
    columns, book = event_columns(decays()), openpyxl.Workbook()
    book.active.append(["These are my notes"])
    sheet = book.create_sheet("run 3")
    table = [[k, *row] for k, row in enumerate(np.column_stack(list(columns.values())).tolist())]
    for row in [["Run 3"], ["event_id", *columns], *table, ["Total", *(float(v.sum()) for v in columns.values())]]:
        sheet.append(row)
    book.save("a.xlsx")
    assert good("a.xlsx").left_out == {"a spreadsheet's summary, such as Total": 1}


def test_the_service_s_json_as_a_file():
    hits = decays()
    arrays = {"positions_mm": hits["at"].reshape(-1, 3, 3), "times_ps": hits["t"].reshape(-1, 3)}
    body = {name: array.tolist() for name, array in (arrays | {"energies_kev": hits["e"].reshape(-1, 3)}).items()}
    Path("a.json").write_text(json.dumps(body | {"scanner": {"crt_ps": 220}}, indent=1))
    good("a.json")
    assert EventReader("a.json").scanner.crt_ps == 220


def test_ids_are_never_garbled_in_silence():
    columns = event_columns(decays(20))
    np.savez("a.npz", **columns, event_id=2.0**60 + np.arange(20))
    with pytest.warns(InputWarning, match="too large to be exact"):
        read_events("a.npz")
    np.savez("a.npz", **columns, event_id=2**63 + np.arange(20, dtype=np.uint64))
    np.savez("b.npz", **columns, event_id=np.arange(20))
    assert str(read_events(["a.npz", "b.npz"]).labels["event_id"][1]) == str(2**63 + 1)
