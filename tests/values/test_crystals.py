"""Layouts and crystal tables: where the crystals are, what is inferred, and what is refused."""

import dataclasses
import json
import pickle

import numpy as np
import pyarrow as pa
import pytest
from scanners import PANELS, POLYGON, ROW, table_of, turned

from trio_gpu import InputError, Scanner
from trio_gpu.values.presets import ESTIMATES, PRESETS
from trio_gpu.values.scanner import stored_values

PLACE = ["crystal", "x_mm", "y_mm", "z_mm"]
SIZE = {"crystal_width_mm": 4, "crystal_height_mm": 5, "crystal_depth_mm": 15}


def only(columns, names):
    return pa.table({name: columns[name] for name in names})


def same_groups(a, b):
    return len(set(zip(a.tolist(), b.tolist(), strict=True))) == len(set(a.tolist())) == len(set(b.tolist()))


def test_a_layout_is_where_arithmetic_puts_it():
    table = table_of(POLYGON)
    assert len(table["crystal"]) == 8 * 2 * 6 * 3 * 4 and (POLYGON.rings, POLYGON.crystals_per_ring) == (12, 96)
    block_mm, ring_mm = 6 * 4 + 5 * 0.2, 4 * 5 + 3 * 0.2
    assert POLYGON.length_mm == pytest.approx(3 * ring_mm + 2 * 2)
    first = [80 + 7.5, -(block_mm + 1) + 2, -POLYGON.length_mm / 2 + 2.5]
    places = np.column_stack([table[name] for name in PLACE[1:]])
    np.testing.assert_allclose(places[[0, 1, 96]], np.add(first, [[0, 0, 0], [0, 4.2, 0], [0, 0, 5.2]]), atol=1e-4)
    np.testing.assert_allclose(places[24], [-first[1], first[0], first[2]], atol=1e-4)  # a quarter turn on
    assert np.bincount(table["block"]).tolist() == [24] * 48


@pytest.mark.parametrize("tilt", [0, 0.4])
@pytest.mark.parametrize("scanner", [POLYGON, PANELS])
def test_the_look_up_finds_what_trying_every_crystal_finds(scanner, tilt):
    table, rng = turned(table_of(scanner), tilt), np.random.default_rng(0)
    keep = rng.permutation(len(table["crystal"]))[50:]  # in any order, and with some missing
    table = {name: column[keep] for name, column in table.items()}
    centre, depth, height = (np.column_stack([table[name] for name in each]) for each in ROW)
    points = centre[rng.integers(len(centre), size=1500)] + rng.normal(0, 4, (1500, 3))
    local = np.einsum("pcx,acx->pca", points[:, None] - centre, [depth, np.cross(height, depth), height])
    beyond = (np.abs(local) - [7.5, 2, 2.5]).max(axis=2)
    wanted, clear = np.where(beyond.min(axis=1) < 0, beyond.argmin(axis=1), -1), np.abs(beyond.min(axis=1)) > 0.02
    found = Scanner(crystals=pa.table(table)).geometry.crystal_at(points.T)
    assert np.array_equal(found[clear], wanted[clear]) and 0.3 < (wanted >= 0).mean() < 0.9


@pytest.mark.parametrize("scanner", [POLYGON, PANELS])
def test_depth_axes_and_blocks_are_inferred_and_it_is_said(scanner):
    table = table_of(scanner)
    found = Scanner(crystals=only(table, PLACE), **SIZE)
    inferred = table_of(found)
    for name in ("nx", "ny", "nz"):
        np.testing.assert_allclose(inferred[name], table[name], atol=1e-3)
    assert same_groups(inferred["block"], table["block"]) and found.radius_mm == pytest.approx(80, abs=0.01)
    assert [note for note in found.crystals.notes if "inferred" in note] == list(found.crystals.notes)
    assert len(found.crystals.notes) == 2


def test_with_no_sizes_the_crystals_fill_their_pitch():
    found = Scanner(crystals=only(table_of(POLYGON), PLACE))
    assert (found.crystal_width_mm, found.crystal_height_mm) == pytest.approx((4.2, 5.2), abs=0.01)
    assert "no size is given" in str(found.crystals.notes) and "no depth is given" in str(found.crystals.notes)


def test_axes_that_point_inward_are_reversed():
    table = table_of(POLYGON)
    found = Scanner(crystals=pa.table(table | {"nx": -table["nx"], "ny": -table["ny"]}))
    np.testing.assert_allclose(table_of(found)["nx"], table["nx"], atol=1e-6)
    assert "reversed" in found.crystals.notes[0]


def with_cell(name, row, value):
    return lambda table: table | {name: np.where(np.arange(len(table[name])) == row, value, table[name])}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (with_cell("crystal", 9, 4), "rows 5 and 10 have the same id, 4"),
        (lambda t: with_cell("y_mm", 3, t["y_mm"][3] + 2)(t), r"rows 4 and 5 \(crystals 3 and 4\) overlap"),
        (with_cell("z_mm", 7, np.nan), r"row 8 \(crystal 7\): z_mm is empty"),
        (lambda t: t | {name: t[name] / 10 for name in PLACE[1:]}, r"rows \d+ and \d+.*in cm\?"),
        (lambda t: t | {name: t[name] / 1000 for name in PLACE[1:]}, r"in m\?"),
        (lambda t: t | {name: 0 * t[name] for name in PLACE[1:]}, "fill in the positions"),
        (lambda t: with_cell("gain", 2, 0)(t | {"gain": 1 + 0 * t["x_mm"]}), "row 3.*gain is 0"),
        (lambda t: t | {"offset": t["x_mm"]}, "'offset' needs a unit"),
        (lambda t: {name: t[name] for name in t if name != "ny"}, "all of nx, ny, nz"),
        (lambda t: {name: t[name] for name in t if name != "crystal"}, "it has no crystal"),
    ],
)
def test_a_wrong_table_names_its_rows(change, words):
    with pytest.raises(InputError, match=words):
        Scanner(crystals=pa.table(change(table_of(POLYGON))))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (SIZE | {"layout": {"sides": 200}}, "its sides overlap"),
        (SIZE | {"layout": {"blocks_along": 2}}, "give sides"),
        (SIZE | {"layout": {"sides": 8, "crt_ps": 300}}, r"go above \[layout\]"),
        (SIZE | {"layout": {"sides": 8}, "packing_fraction": 0.9}, "real gaps"),
        ({"layout": {"sides": 8}}, "needs both crystal_width_mm"),
    ],
)
def test_a_wrong_layout(values, words):
    with pytest.raises(InputError, match=words):
        Scanner(**values)


def test_a_table_survives_json_pickle_and_replace():
    table = table_of(POLYGON)
    scanner = Scanner(crystals=pa.table(table | {"crystal": 2**60 - 3 * table["crystal"], "gain": table["x_mm"] ** 2}))
    stored = json.loads(json.dumps(stored_values(scanner)))
    assert Scanner(**stored) == pickle.loads(pickle.dumps(scanner)) == scanner
    assert dataclasses.replace(scanner, crt_ps=300).crystals == scanner.crystals != POLYGON.geometry
    assert Scanner(**stored).crystals.ids[1] == 2**60 - 3
    stored["crystals"]["columns"]["x_mm"] = stored["crystals"]["columns"]["x_mm"][:-12]
    with pytest.raises(InputError, match="damaged"):
        Scanner(**stored)


@pytest.mark.parametrize(
    ("name", "crystals", "length_mm"),
    [
        ("quadra-as-built", 243_200, 1060),
        ("vision-as-built", 60_800, 263),
        ("uexplorer-as-built", 564_480, 1940),
        ("discovery-mi-as-built", 24_480, 250),
        ("safir-as-built", 2880, 36),
    ],
)
def test_the_presets_have_their_makers_counts_and_lengths(name, crystals, length_mm):
    scanner = PRESETS[name]
    assert scanner.rings * scanner.crystals_per_ring == crystals and name in ESTIMATES
    assert scanner.length_mm == pytest.approx(length_mm, rel=0.012)


def test_a_gapless_ring_is_stored_as_it_always_was():
    assert len(stored_values(PRESETS["quadra"])) == 13 and PRESETS["quadra"].crystals is None
