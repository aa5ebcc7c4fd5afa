"""However the same hits are cut up and ordered, they give the same triples, and every row is accounted for."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from scenes import by_time, decays, gate9_hits, gate10, join, rows, with_steps, write_root

from trio_gpu import EventReader, read_events, simulate, simulate_scan
from trio_gpu.coincidences import ordering
from trio_gpu.inputs.reader import Reader
from trio_gpu.inputs.runs import in_long_blocks
from trio_gpu.values.events import concatenate
from trio_gpu.values.hits import Hits, join_hits
from trio_gpu.values.pairs import Pairs, ReducedScan

PHOTONS = join(decays(60), decays(90, photons=2, seed=5, first_id=60))
LAYOUTS = {
    "tracked steps": ("Hits", lambda: with_steps(PHOTONS, electron=True), gate9_hits),
    "steps with an event id": ("Hits", lambda: with_steps(PHOTONS), lambda hits: gate10(hits, "EventID")),
    "steps with no id": ("Hits", lambda: with_steps(PHOTONS), gate10),
    "singles with ids": ("Singles", lambda: PHOTONS, lambda hits: gate10(hits, "EventID", "RunID")),
    "singles": ("Singles", lambda: PHOTONS, gate10),
}


def read(paths):
    reader = EventReader(paths)
    events = concatenate(reader)
    order = np.argsort(events.times_ps, axis=1)
    hits = np.dstack([events.positions_mm, events.times_ps, events.energies_kev])
    account = reader.account
    assert account.rows_read == account.rows_used + account.left_out.total()
    return np.take_along_axis(hits, order[..., None], axis=1), account


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_files_trees_batches_and_row_orders(tmp_path, monkeypatch, layout, seed):
    tree, make, columns = LAYOUTS[layout]
    hits, rng = by_time(make()), np.random.default_rng(seed)
    count = len(hits["t"])
    write_root(tmp_path / "whole.root", {tree: columns(hits)})
    wanted, whole = read(tmp_path / "whole.root")
    assert len(wanted) == 60 and whole.rows_read == count

    monkeypatch.setattr("trio_gpu.formats.containers.table.BATCH_ROWS", int(rng.integers(3, 40)))
    monkeypatch.setattr(ordering, "RUN_ROWS", int(rng.choice([64, 10**6])))
    files, trees = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    file_of = rng.integers(0, files, count) if seed % 2 else np.arange(count) * files // count
    tree_of = rng.integers(0, trees, count)
    order = rng.permutation(count) if seed % 3 == 0 else np.argsort(np.arange(count) + rng.normal(0, seed, count))
    paths = [tmp_path / f"run{f'_{k}' if k else ''}.root" for k in range(files)]
    for k, path in enumerate(paths):
        parts = [order[(file_of[order] == k) & (tree_of[order] == j)] for j in range(trees)]
        write_root(path, {f"{tree}_{'ab'[j]}": columns(rows(hits, part)) for j, part in enumerate(parts)})
    found, account = read(list(rng.permutation(paths)))
    np.testing.assert_allclose(found, wanted, rtol=1e-6)
    assert (account.rows_read, account.left_out) == (count, whole.left_out)


def test_singles_that_are_nearly_in_order_never_touch_the_disk(tmp_path, monkeypatch):
    hits = by_time(PHOTONS)
    nearly = np.argsort(np.arange(360) + np.random.default_rng(0).normal(0, 5, 360))
    for name, part in (("first.root", nearly[:181]), ("second.root", nearly[181:])):
        write_root(tmp_path / name, {"Singles": gate10(rows(hits, part))})
    monkeypatch.setattr("trio_gpu.formats.containers.table.BATCH_ROWS", 4)
    monkeypatch.setattr(ordering, "RUN_ROWS", 32)
    monkeypatch.setattr(ordering, "tempfile", None)
    assert len(read([tmp_path / "second.root", tmp_path / "first.root"])[0]) == 60


def test_the_pairs_that_are_kept_grow_with_the_triples():
    def kept(most_pairs):
        reduced, rng = ReducedScan(), np.random.default_rng(0)
        reduced.keep_pairs(most_pairs)
        for _ in range(12):
            reduced.triples += 40_000
            n = 500_000
            reduced.add_pairs(
                Pairs(
                    np.zeros((n, 2, 3), "f4"),
                    np.zeros(n, "f4"),
                    rng.integers(2**32, size=n, dtype="u4"),
                    np.zeros(n, bool),
                )
            )
        return reduced.pair_share

    assert (kept(None), kept(2_000_000)) == (0.5, 0.25)


@pytest.mark.parametrize("seed", range(5))
def test_the_pairs_prescale_does_not_depend_on_the_cuts(seed):
    """At first there are hardly any triples, so the limit is passed only for a while."""
    rng, n = np.random.default_rng(seed), 4000
    pairs = Pairs(np.zeros((n, 2, 3), "f4"), np.zeros(n, "f4"), rng.integers(0, 2**32, n, "u4"), np.zeros(n, bool))
    triples_before = np.maximum(np.arange(n) - 1000, 0)

    def kept(size):
        reduced = ReducedScan(most_pairs=300, pairs_per_triple=10)
        for start in range(0, n, size):
            reduced.add_pairs(pairs[start : start + size], triples_before[start : start + size])
        return reduced.prescale_bits, sum(map(len, reduced.pairs))

    assert kept(1) == kept(int(rng.integers(2, n))) == kept(n) == (2, (pairs.scramble < 2**30).sum())


def test_a_slice_keeps_the_stalls_that_it_would_find_itself():
    rng = np.random.default_rng(0)
    hits = Hits(*np.zeros((3, 30), "f4"), rng.integers(0, 4, 30), np.zeros(30, "f4"))
    assert len(hits.stalls) > 10
    for start, stop in rng.integers(-35, 35, (300, 2)).tolist():
        part = hits[start:stop]
        assert part.stalls.tolist() == np.flatnonzero(np.diff(part.time_ps) <= 0).tolist()
        assert part.is_in_time_order == (part.time_ps.tolist() == sorted(part.time_ps))


@pytest.mark.parametrize("group_rows", [7, 150, 5000])
def test_short_row_groups_reach_the_chain_as_long_blocks(tmp_path, monkeypatch, group_rows):
    monkeypatch.setattr("trio_gpu.formats.containers.table.BATCH_ROWS", 100)
    table = simulate_scan(activity_mbq=1, seconds=0.001, truth=False).to_arrow()
    pyarrow.parquet.write_table(table, tmp_path / "s.parquet", row_group_size=group_rows)
    reader = Reader.of_inputs(tmp_path / "s.parquet", None, {})
    (blocks,) = map(list, reader.read(reader.opened(reader.runs()[0])))
    assert np.mean([len(hits) for hits in blocks]) > 250 and max(map(len, blocks)) < 600
    np.testing.assert_array_equal(join_hits(blocks).time_ps, table["t_ps"])


def test_a_long_block_among_short_ones_is_not_copied():
    sizes = 5, 6, 300_000, 200_000, 200_000, 7
    blocks = [Hits(*np.zeros((3, n), "f4"), np.full(n, k), np.zeros(n, "f4")) for k, n in enumerate(sizes)]
    found = list(in_long_blocks(blocks))
    assert [len(hits) for hits in found] == [11, 300_000, 400_000, 7] and found[1] is blocks[2]
    np.testing.assert_array_equal(join_hits(found).time_ps, np.repeat(np.arange(6), sizes))


def test_lists_of_coded_text_in_short_row_groups(tmp_path):
    events, coded = simulate(300, seed=1), pa.list_(pa.dictionary(pa.int32(), pa.string()))
    columns = {f"{axis}_mm": events.positions_mm[..., k] for k, axis in enumerate("xyz")}
    columns |= {"t_ps": events.times_ps, "e_kev": events.energies_kev}
    table = pa.table({name: values.tolist() for name, values in columns.items()})
    table = table.append_column("event_id", [pa.array([[f"id{k}"] * 3 for k in range(300)], coded)])
    pyarrow.parquet.write_table(table, tmp_path / "hits.parquet", row_group_size=50)
    assert len(read_events(tmp_path / "hits.parquet")) == 300
