"""Scanner files as we and other programs write them, and `trio scanner`."""

import json

import numpy as np
import producers as make
import pyarrow.parquet
import pytest
from scanners import POLYGON, ROW, table_of

from trio_gpu import InputError, Scanner, simulate, write_events
from trio_gpu.values.presets import PRESETS
from trio_gpu.values.scanner_values import as_scanner

TABLE = table_of(POLYGON)
CENTRE, DEPTH, HEIGHT = (np.column_stack([TABLE[name] for name in names]) for names in ROW)
SIZES = "crystal_width_mm = 4\ncrystal_height_mm = 5\ncrystal_depth_mm = 15\n"
GEOM = """modality : PET
scanner name : tiny  # a comment
number of elements : 48
number of layers : 1
scanner radius : 50
number of rsectors : 4
number of crystals transaxial : 3
number of crystals axial : 2
number of modules axial : 2
module gap axial : 3
crystal gap transaxial : 0.5
crystals size depth : 10
crystals size trans : 4
crystals size axial : 6
layers material : BGO
"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def places(scanner, names=ROW[0]):
    return np.column_stack([table_of(scanner)[name] for name in names])


def is_the_polygon(scanner):
    np.testing.assert_allclose(places(scanner), CENTRE, atol=1e-3)
    np.testing.assert_allclose(places(scanner, ROW[1]), DEPTH, atol=1e-3)
    return scanner.geometry.crystal_mm == pytest.approx((15, 4, 5)) and len(set(table_of(scanner)["block"])) == 48


@pytest.mark.parametrize("kind", ["csv", "tsv", "parquet", "arrow", "root", "hdf5", "npz", "npy", "mat"])
def test_a_table_in_each_container_with_its_own_units(tmp_path, kind):
    (tmp_path / "tables").mkdir()
    columns = {"channel": TABLE["crystal"]} | {f"{axis}_cm": TABLE[f"{axis}_mm"] / 10 for axis in "xyz"}
    make.write_table(tmp_path / "tables/crystals", kind, columns | {"offset_ns": np.full(len(CENTRE), 0.25)})
    (tmp_path / "tables/s.toml").write_text(f'crystals = "crystals"\ncrt_ps = 300\n{SIZES}')
    scanner = as_scanner("tables/s.toml")
    assert is_the_polygon(scanner) and scanner.crt_ps == 300 and (scanner.geometry.offset_ps == 250).all()


def test_a_table_as_excel_saves_it(tmp_path):
    (tmp_path / "c.csv").write_text("sep=;\nID;X [cm];Y [cm];Z [cm]\n1;10,5;0;0\n2;10,5;0,4;0\n", "utf-8-sig")
    np.testing.assert_allclose(places(as_scanner("c.csv")), [[105, 0, 0], [105, 4, 0]])


def test_castor_s_geom_starts_on_y_and_turns_toward_x(tmp_path):
    (tmp_path / "s.geom").write_text(GEOM)
    scanner = as_scanner("s.geom")
    wanted = [[-4.5, 55, -10.5], [0, 55, -10.5], [55, 4.5, -10.5], [-4.5, 55, -4.5], [-4.5, 55, 4.5]]
    np.testing.assert_allclose(places(scanner)[[0, 1, 3, 12, 24]], wanted, atol=1e-4)
    assert scanner.crystal_material == "BGO" and (scanner.block_around, scanner.block_along) == (3, 2)
    (tmp_path / "s.geom").write_text(GEOM + "rotation direction : CCW\n")
    np.testing.assert_allclose(places(as_scanner("s.geom"))[3], [-55, 4.5, -10.5], atol=1e-4)
    (tmp_path / "s.geom").write_text(GEOM.replace(": 48", ": 50"))
    with pytest.raises(InputError, match="is 50, but its other numbers give 48"):
        as_scanner("s.geom")


@pytest.mark.parametrize("given", ["s.lut", "s.hscan"])
@pytest.mark.parametrize("directions", [DEPTH, DEPTH * [1, -1, 1]], ids=["outward", "mirrored"])
def test_castor_s_lut_whose_directions_may_be_wrong(tmp_path, given, directions):
    np.hstack([CENTRE, directions]).astype("<f4").tofile("s.lut")
    sizes = "crystals size depth: 15\ncrystals size transaxial: 4\ncrystals size axial: 5"
    (tmp_path / "s.hscan").write_text(f"modality: PET\nnumber of elements: {len(CENTRE)}\n{sizes}")
    assert is_the_polygon(as_scanner(given))
    (tmp_path / "s.lut").write_bytes((tmp_path / "s.lut").read_bytes()[:-24])
    with pytest.raises(InputError, match="1,152"):
        as_scanner(given)


def test_yrt_pet_s_json_with_its_table_and_mask(tmp_path):
    np.hstack([CENTRE, DEPTH]).astype("<f4").tofile("table.lut")
    (np.arange(len(CENTRE)) != 7).astype("u1").tofile("mask.raw")
    values = {"VERSION": 3.2, "axialFOV": 60, "crystalSize_trans": 4, "crystalSize_z": 5, "crystalDepth": 15}
    values |= {"scannerRadius": 80, "detsPerRing": 96, "numRings": 12, "numDOI": 1, "detsPerBlock": 12}
    (tmp_path / "s.json").write_text(json.dumps(values | {"detCoord": "table.lut", "detMask": "mask.raw"}))
    scanner = as_scanner("s.json")
    assert is_the_polygon(scanner) and np.flatnonzero(scanner.geometry.efficiency == 0).tolist() == [7]
    (tmp_path / "s.json").write_text(json.dumps(values))
    np.testing.assert_allclose(places(as_scanner("s.json"))[[0, 96]], [[87.5, -22, -27.5], [87.5, -22, -22.5]])


@pytest.mark.parametrize("separator", ["\t", ","])
def test_stir_s_crystal_map(tmp_path, separator):
    rows = np.column_stack([*np.divmod(TABLE["crystal"], 96), CENTRE])
    np.savetxt("map.txt", rows, "%.7g", separator, header="ring detector x y z")
    (tmp_path / "s.toml").write_text(f'crystals = "map.txt"\n{SIZES}')
    scanner = as_scanner("s.toml")
    assert is_the_polygon(scanner) and np.array_equal(scanner.geometry.ids, TABLE["crystal"])


def test_petsys_s_channel_map():
    chip, channel = np.divmod(TABLE["crystal"], 64)
    zero = 0 * chip
    rows = np.column_stack([zero + 1, zero, chip, channel, TABLE["block"], zero, zero, CENTRE])
    np.savetxt("map_channel.tsv", rows, "%.7g", "\t")
    assert np.array_equal(as_scanner("map_channel.tsv").geometry.ids, 131_072 + TABLE["crystal"])
    np.savetxt("map_channel.tsv", rows * ([1] * 7 + [0] * 3), "%.7g", "\t")  # as the vendor's generator leaves it
    with pytest.raises(InputError, match="fill in the positions"):
        as_scanner("map_channel.tsv")


def test_gate_s_dump_whose_depth_is_not_its_first_axis(tmp_path):
    rotation = np.stack([HEIGHT, DEPTH, np.cross(HEIGHT, DEPTH)], axis=2)
    dump = {"unique_volume_id": (TABLE["crystal"] + 1).tolist(), "translation": CENTRE.tolist()}
    dump |= {"rotation": rotation.tolist(), "size": [[5, 15, 4]] * len(CENTRE)}
    (tmp_path / "dump.json").write_text(json.dumps(dump))
    scanner = as_scanner("dump.json")
    assert is_the_polygon(scanner) and scanner.geometry.ids[0] == 1 and "no resolutions" in str(scanner.crystals.notes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('crystals = "gone.csv"', "'gone.csv', are not found"),
        (f'crystals = "c.parquet"\nradius_mm = 410\n{SIZES}', "radius_mm is 410, but its crystals give 80"),
        (f'crystals = "c.parquet"\n{SIZES}[layout]\nsides = 8', "not both"),
    ],
)
def test_a_toml_file_that_contradicts_itself(tmp_path, text, words):
    make.write_table("c.parquet", "parquet", TABLE)
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=f"s.toml.*{words}"):
        as_scanner("s.toml")


@pytest.mark.parametrize("ending", ["parquet", "csv", "npz", "h5", "root", "arrow"])
def test_a_crystal_table_travels_with_each_output(trio, ending):
    scanner = Scanner(crystals=pyarrow.table(TABLE | {"crystal": 7 * TABLE["crystal"]}), crt_ps=300)
    write_events(simulate(30, scanner=scanner), "e.parquet")
    assert trio("reconstruct", "e.parquet", "-o", f"v.{ending}")[0] == 0
    assert as_scanner(f"v.{ending}" + ".json" * (ending == "csv")) == scanner


def test_trio_scanner_tells_draws_and_writes(trio, tmp_path):
    (tmp_path / "s.geom").write_text(GEOM)
    code, text = trio("scanner", "s.geom", "-o", "s.png", "-o", "s.toml", "-o", "table.csv")
    assert code == 0 and "48, with the ids 0 to 47" in text and "8 of 6 crystals" in text and "BGO" in text
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    assert as_scanner("s.toml") == as_scanner("s.geom")
    np.testing.assert_allclose(places(as_scanner("table.csv")), places(as_scanner("s.geom")), atol=1e-5)
    before = (tmp_path / "s.crystals.parquet").read_bytes()
    assert trio("scanner", "s.toml", "-o", "s.crystals.parquet")[0] == 1
    assert (tmp_path / "s.crystals.parquet").read_bytes() == before


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_can_be_written_as_toml_and_names_its_estimates(trio, name):
    assert ("these are estimates" in trio("scanner", name, "-o", "s.toml")[1]) == name.endswith("as-built")
    assert as_scanner("s.toml") == PRESETS[name]
