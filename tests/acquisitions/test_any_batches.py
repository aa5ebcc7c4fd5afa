"""However a scan is cut, repeated and interrupted, its acquisition has the vertices and the account of its file."""

import functools
import io
import itertools
import shutil
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet
import pytest
from conftest import HERE
from scanners import BARREL, table_of
from serving import table_body

from trio_gpu import (
    InputError,
    InputWarning,
    Scanner,
    image_files,
    make_image,
    reconstruct_files,
    simulate,
    simulate_scan,
)
from trio_gpu.acquisitions.live import WHERE
from trio_gpu.acquisitions.record import Opening
from trio_gpu.acquisitions.snapshot import Snapshot
from trio_gpu.formats.containers.limits import Limits
from trio_gpu.formats.options import ReadOptions
from trio_gpu.formats.pairs import read_pairs
from trio_gpu.inputs import reader
from trio_gpu.simulation import Cylinder
from trio_gpu.values.pairs import ReducedScan, join_pairs
from trio_gpu.workflows.acquisitions import Acquisition, open_acquisition

LIMITS = Limits(1 << 28)
_RNG = np.random.default_rng(0)
_OFFSETS = {"offset_ps": _RNG.normal(0, 300, BARREL.geometry.count)}
UNEVEN = Scanner(crystals=pa.table(table_of(BARREL) | _OFFSETS), crt_ps=250, energy_fwhm_at_511=0.1, dead_time_ns=100)


@functools.cache
def singles(scanner=BARREL, seconds=0.12, **options):
    options = {"activity_mbq": 2, "seconds": seconds, "three_photon_fraction": 0.3} | options
    return simulate_scan(Cylinder(40, 80), scanner, **options).to_arrow().replace_schema_metadata(None)


def with_times(change):
    table = singles()
    return table.set_column(table.schema.get_field_index("t_ps"), "t_ps", [change(table["t_ps"].to_numpy())])


def in_packets():
    """Shuffled within some thousand rows, with some packets twice, a pause, and blocks that drop out."""
    table, rng = with_times(lambda t: t + 10**13 * (t > 5e10)), np.random.default_rng(1)
    rows = np.argsort(np.arange(len(table)) + 3000 * rng.random(len(table)))
    table = table.take(np.r_[rows[:200_000], rows[190_000:]])
    return table.filter((table["x_mm"].to_numpy() < 0.9 * BARREL.radius_mm) | (np.arange(len(table)) < 150_000))


def with_ids():
    table = singles(seconds=0.05, intrinsic_mbq=0)
    return table.append_column("event_id", table["true_decay"])


SCANS = {
    "singles": (singles, BARREL, {}),
    "packets": (in_packets, BARREL, {}),
    "a counter": (lambda: with_times(lambda t: (t + 2**35) % 2**36), BARREL, {}),
    "frames": (lambda: with_times(lambda t: t % 10**10), BARREL, {}),
    "calibrated ids": (lambda: singles(UNEVEN, crystal_ids=True), UNEVEN, {}),
    "Na-22": (lambda: singles(isotope="Na-22", seconds=0.05), BARREL, {"isotope": "Na-22"}),
    "Na-22, not named": (lambda: singles(isotope="Na-22", seconds=0.1).replace_schema_metadata(None), BARREL, {}),
    "no selection": (singles, BARREL, {"select": "none"}),
    "hits with ids": (with_ids, BARREL, {}),
    "triples": (lambda: simulate(40_000, seed=1).to_arrow(), Scanner(crt_ps=60), {}),
}


def opened(folder, scanner, select=None, **reading):
    fit = {"method": "trio"}
    open_acquisition(folder, Opening(scanner, True, ReadOptions(**reading), fit, select, 30_000), "", "")
    return Acquisition(folder, "auto", None)


def cuts(rng, size):
    """Some are empty, some tiny, and some hold much of the scan."""
    anywhere = rng.integers(size, size=rng.integers(3, 12))
    return np.sort(np.clip(np.r_[0, 0, 1, anywhere, anywhere + rng.integers(4, size=len(anywhere)), size], 0, size))


def sent(folder, bodies, scanner, rng, is_part=False, **options):
    """With repeats, looks at the result so far, and restarts."""
    acquisition = opened(folder, scanner, **options)
    for number, body in enumerate(bodies):
        assert acquisition.add(number, body, is_part, LIMITS, lambda: None)
        if (lot := rng.random()) < 0.3:
            again = int(rng.integers(number + 1))
            assert not acquisition.add(again, bodies[again], is_part, LIMITS, lambda: None)
        elif lot < 0.45:
            account = acquisition.snapshot.result.account
            assert account.rows_read == account.rows_used + account.left_out.total()
        if rng.random() < 0.4:
            acquisition = Acquisition(folder, "auto", None)
    acquisition.close(LIMITS)
    return Snapshot.of_folder(folder)


def assert_as_file(snapshot, path, scanner, **options):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        pairs = options.get("select") != "none" and snapshot.record.content.kind is not None
        options |= {"pairs": True, "most_pairs": 30_000} if pairs else {}
        account = reconstruct_files(path, output := path.with_name("v.parquet"), scanner, **options)
    wanted, found = pyarrow.parquet.read_table(output), pa.concat_tables(snapshot.vertex_tables())
    assert len(wanted) > 500
    for name in wanted.column_names:
        np.testing.assert_array_equal(found[name], wanted[name], name)
    own, expected = snapshot.result.account.stored(), account.stored()
    assert own.pop("error_sum_mm") == pytest.approx(expected.pop("error_sum_mm"))
    del own["findings"], expected["findings"]
    for name in ("notes", "warnings"):
        of_file = (text for text in expected[name] if not text.startswith(("method", "the pairs and")))
        expected[name] = [text.replace(f"{path.name}:", f"{WHERE}:") for text in of_file]
    assert own == expected
    if pairs:
        mine, theirs = ReducedScan(30_000), ReducedScan(30_000)
        token = pyarrow.parquet.read_metadata(output).metadata[b"trio_gpu"].decode().split('"token": "')[1][:16]
        assert snapshot.add_to(mine) and read_pairs(output.with_suffix(".pairs"), token, theirs)
        np.testing.assert_array_equal(*(np.sort(join_pairs(each.pairs).lag_ps) for each in (mine, theirs)))
        np.testing.assert_array_equal(*(np.sort(each.accidental_rows(), axis=0) for each in (mine, theirs)))
        for name in ("intervals_ps", "singles_by_block", "missed_by_block", "spectrum", "prompt_lags", "prescale_bits"):
            np.testing.assert_array_equal(getattr(mine, name), getattr(theirs, name), name)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SCANS)
def test_any_batches(tmp_path, name, seed):
    make, scanner, options = SCANS[name]
    table, rng = make(), np.random.default_rng([seed, len(name)])
    pyarrow.feather.write_feather(table, tmp_path / "s.arrow", "uncompressed")
    edges = cuts(rng, len(table))
    bodies = [table_body(table[start:stop]) for start, stop in itertools.pairwise(edges)]
    assert_as_file(sent(tmp_path / "a", bodies, scanner, rng, **options), tmp_path / "s.arrow", scanner, **options)


def as_ldat(table, path):
    rows = np.zeros(len(table), [("time", "<i8"), ("energy", "<f4"), ("channel", "<i4")])
    rows["time"], rows["energy"], rows["channel"] = table["t_ps"].to_numpy() + 10**6, table["e_kev"], table["crystal"]
    rows.tofile(path)


def as_streams(table, path):
    path.write_bytes(table_body(pa.Table.from_batches(table.to_batches(7000))))


WRITERS = {
    "Arrow file": lambda table, path: pyarrow.feather.write_feather(table, path, "zstd", chunksize=5000),
    "Arrow stream": as_streams,
    "Polars": lambda table, path: __import__("polars").from_arrow(table).write_ipc(path),
    "CSV": pyarrow.csv.write_csv,
    "ldat": as_ldat,
    "Parquet": pyarrow.parquet.write_table,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_cut_at_any_bytes(tmp_path, kind):
    table = singles(UNEVEN, crystal_ids=True, truth=False)[:200_000]
    WRITERS[kind](table, path := tmp_path / "s")
    content, rng = path.read_bytes(), np.random.default_rng(len(kind))
    edges = np.sort(np.r_[cuts(rng, len(content)), 9, 300, len(content) - 3])
    parts = [content[start:stop] for start, stop in itertools.pairwise(edges)]
    options = {"units": "keV"} if kind == "ldat" else {}
    snapshot = sent(tmp_path / "a", parts, UNEVEN, rng, True, **options)
    assert_as_file(snapshot, path, UNEVEN, **options)
    assert not (tmp_path / "a/upload").exists() and (kind != "Parquet") >= (not snapshot.record.summary.is_kept_whole)


@pytest.mark.parametrize("writer", [as_streams, pyarrow.csv.write_csv])
def test_a_file_that_was_cut_short_can_be_closed(tmp_path, writer):
    writer(singles(truth=False)[:50_000], path := tmp_path / "s")
    account = sent(tmp_path / "a", [path.read_bytes()[:-25]], BARREL, np.random.default_rng(0), True).result.account
    assert account.rows_read >= 49_000 and ["cut short" in text for text in account.warnings] == [True]


def test_a_bad_batch_changes_nothing(tmp_path):
    table, acquisition = singles(truth=False)[:400_000], opened(tmp_path / "a", BARREL)
    acquisition.add(0, table_body(table[:100_000]), False, LIMITS, lambda: None)
    pyarrow.csv.write_csv(table[100_000:], text := io.BytesIO())
    for body in (text.getvalue() + b"1,2,x,4,5\n", table_body(simulate(5).to_arrow()), b"hello"):
        with pytest.raises(InputError, match="batch 1"):
            acquisition.add(1, body, False, LIMITS, lambda: None)
    acquisition.add(1, table_body(table[100_000:]), False, LIMITS, lambda: None)
    acquisition.close(LIMITS)
    pyarrow.feather.write_feather(table, tmp_path / "s.arrow")
    assert_as_file(acquisition.snapshot, tmp_path / "s.arrow", BARREL)


def test_singles_that_come_far_too_late_are_counted(tmp_path):
    table = singles(truth=False)
    bodies = [table_body(part) for part in (table[:2000], table[2020:], table[2000:2020])]
    account = sent(tmp_path / "a", bodies, BARREL, np.random.default_rng(0)).result.account
    assert account.left_out["too far out of order"] == 20 and "20 hits came too far" in account.warnings[0]
    assert account.rows_read == len(table) == account.rows_used + account.left_out.total()


def test_a_file_is_read_once_unless_it_is_in_great_disorder(tmp_path, monkeypatch):
    surveys, surveyed, table = [], reader.surveyed, with_times(lambda t: t % 2**36)
    monkeypatch.setattr(reader, "surveyed", lambda *given: surveys.append(1) or surveyed(*given))
    monkeypatch.setattr("trio_gpu.coincidences.ordering.RUN_ROWS", 50_000)
    monkeypatch.setattr("trio_gpu.workflows.pipeline._MOST_IN_MEMORY", 0)
    once = reconstruct_files(table, tmp_path / "v.parquet", BARREL)
    assert not surveys
    shuffled = singles().take(np.random.default_rng(0).permutation(len(table)))
    again = reconstruct_files(pa.Table.from_batches(shuffled.to_batches(20_000)), tmp_path / "v.parquet", BARREL)
    assert surveys == [1] and (again.rows_read, again.triples) == (once.rows_read, once.triples)


def test_an_acquisition_of_format_3_goes_on_and_is_imaged(tmp_path):
    """It holds the first 3,000 of the singles beside it, as an open acquisition."""
    stored = HERE / "data/format-3"
    folder, table = (
        shutil.copytree(stored / "acquisition", tmp_path / "a"),
        pyarrow.parquet.read_table(stored / "acquired.parquet"),
    )
    acquisition = Acquisition(folder, "auto", None)
    acquisition.add(acquisition.record.summary.next_batch, table_body(table[3000:]), False, LIMITS, lambda: None)
    acquisition.close(LIMITS)
    options = {"method": "histogram", "fov_mm": (100, 100, 100)}
    whole = make_image(table, **options)
    for each in (folder, stored / "closed-acquisition"):
        image = image_files(each, **options)
        assert abs(image.events_used - whole.events_used) <= 1 and whole.events_used > 300


def test_the_folder_of_all_acquisitions_is_told_from_one():
    with pytest.raises(InputError, match="holds acquisitions; name one of them"):
        image_files(HERE / "data/format-3")
