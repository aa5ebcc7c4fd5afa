"""Singles that name a channel: from tables and PETsys' files, and through a table's gains and offsets."""

import numpy as np
import producers as make
import pyarrow as pa
import pyarrow.feather
import pytest
from conftest import same
from scanners import BARREL, table_of, with_columns

from trio_gpu import InputError, InputWarning, Scanner, read_events, reconstruct, reconstruct_files, simulate_scan
from trio_gpu.inputs.reader import Reader
from trio_gpu.workflows import relaying

COUNT, RNG = BARREL.geometry.count, np.random.default_rng(0)
IDS = RNG.permutation(131_072 + 3 * np.arange(COUNT))
SCANNER = with_columns(BARREL, crystal=IDS)
SCAN = {"activity_mbq": 1, "seconds": 0.01, "three_photon_fraction": 1, "truth": False}


@pytest.fixture(scope="module")
def singles():
    table = simulate_scan(scanner=SCANNER, crystal_ids=True, **SCAN).to_arrow()
    assert table.column_names == ["crystal", "t_ps", "e_kev"]
    return {name: table[name].to_numpy() for name in table.column_names}


@pytest.fixture(scope="module")
def wanted():
    """From the same scan, with positions."""
    found = reconstruct(simulate_scan(scanner=SCANNER, **SCAN).to_arrow())
    assert len(found) > 200
    return found


def vertices(path, scanner=SCANNER, **options):
    account = reconstruct_files(path, path.with_name("v.npz"), scanner, **options)
    stored = np.load(path.with_name("v.npz"))
    return np.column_stack([stored[f"{axis}_mm"] for axis in "xyz"]), account


@pytest.mark.parametrize("kind", ["csv", "parquet", "arrow", "root", "hdf5", "npz", "npy", "mat"])
def test_ids_give_what_positions_give(tmp_path, singles, wanted, kind):
    columns = {"channel_id": singles["crystal"], "t_ps": singles["t_ps"], "e_kev": singles["e_kev"]}
    make.write_table(tmp_path / "s", kind, columns)
    np.testing.assert_allclose(vertices(tmp_path / "s")[0], wanted.position_mm, atol=0.01)


def test_an_unknown_id_is_counted_and_named(tmp_path, singles):
    ids = singles["crystal"].copy()
    ids[[5, 50, 500]] = 17, 17, -4
    make.write_table(tmp_path / "s", "parquet", singles | {"crystal": ids})
    with pytest.warns(InputWarning, match="3 of .* hits have an id that the crystal table lacks.*: -4, 17"):
        assert vertices(tmp_path / "s")[1].left_out["an id that the crystal table lacks"] == 3


@pytest.mark.parametrize("kind", ["int32", "int64", "uint32"])
@pytest.mark.parametrize("least", [0, 2**31 - COUNT])
def test_ids_that_count_up_in_any_type_and_with_gaps_in_the_column(tmp_path, singles, wanted, kind, least):
    ids = least + np.argsort(IDS)[np.sort(IDS).searchsorted(singles["crystal"])]
    table = pa.table(singles | {"crystal": pa.array(ids, kind, mask=np.arange(len(ids)) == len(ids) - 1)})
    pyarrow.feather.write_feather(table, tmp_path / "s.arrow")
    found, account = vertices(tmp_path / "s.arrow", with_columns(BARREL, crystal=least + np.arange(COUNT)))
    np.testing.assert_allclose(found[:200], wanted.position_mm[:200], atol=0.01)
    assert account.left_out["no crystal id"] == 1


def test_they_are_sent_in_sixteen_bytes_each_and_give_the_same_vertices(singles, wanted):
    reader = Reader.of_inputs(pa.table(singles), SCANNER, {})
    (batch,) = relaying.batches(relaying.stretches(reader), 0, 10**6)
    assert batch.table.nbytes == 16 * len(singles["crystal"])
    found = reconstruct(relaying.described(batch, reader, is_first=False), scanner=SCANNER)
    np.testing.assert_allclose(found.position_mm, wanted.position_mm, atol=0.01)


@pytest.mark.parametrize("scanner", [None, "quadra"])
def test_ids_with_no_table_ask_for_one(singles, scanner):
    with pytest.raises(InputError, match="crystal table"):
        reconstruct(pa.table(singles), scanner=scanner)


def test_ids_that_are_numbered_otherwise_draw_a_warning():
    scan = simulate_scan(scanner=BARREL, activity_mbq=1, seconds=0.02, crystal_ids=True).to_arrow()
    assert not reconstruct(scan).warnings
    by_block = with_columns(BARREL, crystal=np.argsort(np.argsort(table_of(BARREL)["block"], kind="stable")))
    with pytest.warns(InputWarning, match="ids are not numbered as this scanner's"):
        reconstruct(scan, scanner=by_block)


def test_positions_that_miss_the_crystals_are_counted():
    table = simulate_scan(scanner=SCANNER, **SCAN).to_arrow()
    shorter = pa.table(table_of(BARREL)).filter(table_of(BARREL)["z_mm"] < 100)
    with pytest.warns(InputWarning, match="lie in none of the scanner's crystals"):
        reconstruct(table, scanner=Scanner(crystals=shorter, energy_fwhm_at_511=0.1))


def test_hits_with_an_event_id_and_a_channel():
    rows = [0, 144, 8900]
    hits = {"event_id": [4] * 3, "crystal": IDS[rows], "t_ps": [0, 5, 9], "e_kev": [340.0] * 3}
    wanted = np.column_stack([table_of(BARREL)[f"{axis}_mm"][rows] for axis in "xyz"])
    np.testing.assert_allclose(read_events(pa.table(hits), scanner=SCANNER).positions_mm[0], wanted)


def test_the_simulator_applies_gains_and_offsets_and_the_reader_undoes_them(singles, wanted):
    gain, late = RNG.uniform(0.8, 1.2, COUNT), RNG.integers(-2000, 2000, COUNT)
    uneven = with_columns(BARREL, crystal=IDS, gain=gain, offset_ps=late)
    table = simulate_scan(scanner=uneven, crystal_ids=True, **SCAN).to_arrow()
    row = np.argsort(IDS)[np.sort(IDS).searchsorted(table["crystal"].to_numpy())]
    np.testing.assert_allclose(np.sort(table["t_ps"].to_numpy() - late[row]), singles["t_ps"], rtol=0, atol=1)
    np.testing.assert_allclose(np.sort(table["e_kev"].to_numpy() / gain[row]), np.sort(singles["e_kev"]), rtol=1e-5)
    np.testing.assert_allclose(reconstruct(table).position_mm, wanted.position_mm, atol=0.05)
    assert same(reconstruct(table), reconstruct(simulate_scan(scanner=uneven, **SCAN).to_arrow()))


def write_petsys(path, kind, time, charge, channel, groups):
    """In groups, each single is shared among its own channel and the first of the table."""
    columns = {"time": time, "energy": charge.astype("f4"), "channelID": channel.astype("i4")}
    if groups:
        lesser = {"time": time + 300, "energy": columns["energy"] / 4, "channelID": np.full(len(time), IDS[0], "i4")}
        columns["energy"] = columns["energy"] * np.float32(0.75)
        columns = {name: np.column_stack([columns[name], lesser[name]]).ravel() for name in columns}
        columns = {"mh_n": np.full(2 * len(time), 2, "u1"), "mh_j": np.tile([0, 1], len(time)).astype("u1")} | columns
    if kind == "binary":
        make.structured(columns).tofile(path)
    elif kind == "text":
        np.savetxt(path, make.structured(columns), ["%d"] * 2 * groups + ["%d", "%f", "%d"], "\t")
    else:
        zero = np.zeros(len(columns["time"]), "f4")  # the vendor's map leaves the positions so
        make.write_root(path, data=columns | {"x": zero, "y": zero, "z": zero, "tot": zero, "step1": zero})


@pytest.mark.parametrize("groups", [False, True])
@pytest.mark.parametrize("kind", ["text", "binary", "root"])
def test_petsys(tmp_path, singles, wanted, kind, groups):
    path = tmp_path / "run"
    write_petsys(path, kind, singles["t_ps"] + 10**12, 0.08 * singles["e_kev"], singles["crystal"], groups)
    found, account = vertices(path, with_columns(BARREL, crystal=IDS, gain=np.full(COUNT, 0.08)))
    np.testing.assert_allclose(found, wanted.position_mm, atol=0.05)
    assert account.rows_read == len(singles["t_ps"]) * (1 + groups)
    with pytest.raises((InputError, InputWarning), match="its energies are not keV"):
        vertices(path)


def test_petsys_coincidences_are_told_apart(tmp_path):
    (tmp_path / "c.txt").write_text("1\t0\t1000\t20.500000\t5\t1\t0\t1100\t22.000000\t900\n" * 9)
    with pytest.raises(InputError, match="PETsys' coincidences"):
        vertices(tmp_path / "c.txt")
