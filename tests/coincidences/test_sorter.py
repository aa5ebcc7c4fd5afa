"""The standard selection, on singles and on triples."""

import itertools
from functools import cache

import measure_scans
import numpy as np
import pyarrow as pa
import pyarrow.feather
import pytest
from measure_scans import QUADRA, water_scan

from trio_gpu import Events, InputError, Selection, Status, backends, reconstruct, reconstruct_files, simulate
from trio_gpu.backends.numpy_backend import NumPy
from trio_gpu.backends.rules import RULES
from trio_gpu.coincidences.pieces import Pieces
from trio_gpu.coincidences.sorter import Sorter
from trio_gpu.fit.solver import Fit
from trio_gpu.simulation import Point
from trio_gpu.values.account import Account
from trio_gpu.values.hits import Hits, join_hits
from trio_gpu.values.pairs import join_pairs

TRUE = simulate(300, Point(30, 0, 0), QUADRA, seed=3)


@cache
def busy_hits():
    return join_hits([hits for hits, _ in water_scan(100, 2e4, three_photon_fraction=0.3).blocks()])


def sorted_out(blocks, **options):
    account, sorter = Account(), Sorter(Fit(QUADRA, selection=Selection(), **options))
    found = [sorter.sort(piece, 0) for piece in Pieces().push(blocks, True, sorter.before_ps, sorter.after_ps)]
    for each in found:
        account.add(each.account)
    return np.concatenate([each.events.times_ps for each in found]), account, join_pairs([each.pairs for each in found])


def singles_of(events, spacing_ps=10**6):
    times = (events.times_ps + spacing_ps * np.arange(len(events))[:, None]).astype(np.int64)
    values = *events.positions_mm.reshape(-1, 3).T, times.ravel(), events.energies_kev.ravel()
    return pa.table(dict(zip(("x_mm", "y_mm", "z_mm", "t_ps", "e_kev"), values, strict=True)))


@pytest.mark.parametrize(("mbq", "kept", "clean"), [(10, 0.85, 0.55), (100, 0.8, 0.25)])
@pytest.mark.slow
def test_a_real_scan_keeps_its_clean_triples(mbq, kept, clean):
    tally = measure_scans.selected(water_scan(mbq, 8e6), 100)
    assert tally["kept"] >= kept * tally["clean in all"] and tally["TRUE"] >= clean * tally["near"]
    assert tally["TWO_PHOTON"] <= 0.06 * tally["near"]
    assert tally["delayed"] == pytest.approx(tally["accidentals"], rel=0.1)


def test_blocks_and_backends_change_nothing(backend):
    hits, rng = busy_hits(), np.random.default_rng(0)
    cuts = [0, *np.sort([*rng.integers(len(hits), size=20), 700, 701, 703]), len(hits)]
    blocks = [hits[start:stop] for start, stop in itertools.pairwise(cuts)]
    times, account, pairs = sorted_out(blocks, backend=backend)
    wanted, whole, all_pairs = sorted_out([hits], backend="numpy")
    assert len(wanted) > 100 and np.array_equal(times, wanted) and len(np.unique(times)) > 2.99 * len(times)
    assert (account.accidentals, account.pairs, account.singles) == (whole.accidentals, whole.pairs, len(hits))
    assert all(abs(account.rejected[name] - count) <= 2 for name, count in whole.rejected.items())
    assert np.array_equal(np.sort(pairs.lag_ps), np.sort(all_pairs.lag_ps))


def test_delayed_pairs_count_the_accidental_ones():
    hits = join_hits([hits for hits, _ in water_scan(100, 4e5).blocks()])
    rows = Sorter(Fit(QUADRA, selection=Selection())).prompt_pairs(hits, 0)[0]
    decays = hits.labels["true_decay"][rows]
    assert sorted_out([hits])[1].delayed_pairs == pytest.approx((decays[:, 0] != decays[:, 1]).sum(), rel=0.1)


def test_files_and_row_order_change_nothing(tmp_path):
    table = water_scan(30, 5e4, three_photon_fraction=0.3).to_arrow()
    rng, n = np.random.default_rng(0), len(table)
    orders = {
        "sorted": np.arange(n),
        "nearly": np.argsort(np.arange(n) + 50 * rng.random(n)),
        "any": rng.permutation(n),
    }
    results = []
    for name, order in orders.items():
        pyarrow.feather.write_feather(table.take(order), tmp_path / f"{name}.arrow", chunksize=9000)
        account = reconstruct_files(tmp_path / f"{name}.arrow", tmp_path / "v.npz")
        assert account.rows_read == n == account.rows_used + account.left_out.total()
        results.append(np.load(tmp_path / "v.npz")["t_ps"])
    cut = int(np.searchsorted(table["t_ps"].to_numpy(), results[0][100] + 1400))  # within a triple
    for number, part in enumerate((table[:cut], table[cut:])):
        pyarrow.feather.write_feather(part, tmp_path / f"part{number}.arrow")
    reconstruct_files([tmp_path / "part0.arrow", tmp_path / "part1.arrow"], tmp_path / "v.npz")
    assert all(np.array_equal(results[0], each) for each in (*results, np.load(tmp_path / "v.npz")["t_ps"]))


def test_a_bystander_costs_nothing_and_none_gives_isolated_triples():
    table = singles_of(TRUE)
    rows = table.to_pandas()[::3].assign(x_mm=0.0, y_mm=420.0, z_mm=-525.0, e_kev=60.0)
    rows["t_ps"] += 1500
    crowded = pa.concat_tables([table, pa.Table.from_pandas(rows, table.schema)])
    alone, beside = (len(reconstruct(each, QUADRA)) for each in (table, crowded))
    assert alone > 255 and beside >= alone - 3
    assert len(reconstruct(table, QUADRA, select="none")) == 300
    with pytest.raises(InputError, match="no triples"):
        reconstruct(crowded, QUADRA, select="none")


def test_a_burst_is_counted(tmp_path):
    table = singles_of(TRUE)
    burst = singles_of(simulate(20_000, scanner=QUADRA), 0).to_pandas()
    burst["t_ps"] += 10**9
    account = reconstruct_files(pa.concat_tables([table, pa.table(burst, table.schema)]), tmp_path / "v.csv", QUADRA)
    assert [rows for reason, rows in account.left_out.items() if "burst" in reason] == [60_000]
    assert 255 < account.triples <= 300


def ring(*degrees):
    return [[420 * np.cos(angle), 420 * np.sin(angle), 0] for angle in np.radians(degrees)]


def test_each_rule_has_its_status():
    triples = {
        Status.OK: (ring(0, 120, 240), [0, 0, 0], [340, 341, 341]),
        Status.PROMPT_PHOTON: (ring(0, 120, 240), [0, 0, 0], [340, 341, 1157]),
        Status.SPLIT_PHOTON: (ring(0, 175, 185), [0, 0, 100], [511, 200, 311]),
        Status.TIMES_APART: (ring(0, 120, 240), [0, 0, 3500], [340, 341, 341]),
        Status.PAIR_WITH_STRAY: (ring(0, 90, 185), [0, 0, 0], [505, 40, 500]),
        Status.SPURIOUS: (ring(0, 120, 240), [0, 0, 0], [340, 341, 200]),
    }
    events = Events(*map(np.array, zip(*triples.values(), strict=True)), scanner=QUADRA)
    found = reconstruct(events, select="standard")
    assert found.status.tolist() == list(triples)
    assert np.array_equal(found.position_mm, reconstruct(events).position_mm, equal_nan=True)
    assert reconstruct(events, select=Selection(apart_mm=800)).status[0] == Status.SPLIT_PHOTON


def test_the_command_gives_the_cut_flow_and_a_picture(trio, tmp_path):
    water_scan(10, 3e5).save(tmp_path / "s.parquet")
    code, text = trio("reconstruct", "s.parquet", "-o", "v.csv", "--plot-selection", "s.png", "--limit", "apart_mm=200")
    assert code == 0 and "warning" not in text and (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    assert all(words in text for words in ("duration of 0.03", "M a second", "split_photon", "delayed windows"))
    assert '"apart_mm": 200' in (tmp_path / "v.csv.json").read_text()


@pytest.mark.parametrize("seed", range(4))
def test_the_lanes_sort_as_the_plain_loops_do(backend, seed):
    """At rates from sparse to bursts, with long pauses, ties and hits that have no energy."""
    rng, n = np.random.default_rng(seed), 12_000
    waits = rng.exponential(np.repeat(rng.choice([30, 400, 1500, 6000, 30_000, 1e9], 12), n // 12)) * (
        rng.random(n) > 0.1
    )
    waits[rng.integers(n, size=5)] = 1e13
    energy = np.where(rng.random(n) < 0.01, np.nan, rng.choice([150, 340, 511, 700], n) + rng.normal(0, 30, n))
    hits = Hits(*rng.uniform(-400, 400, (3, n)).astype("f4"), np.cumsum(waits.astype(int)), energy.astype("f4"))
    rules = np.array([(2000, 10_000, 700, 600, 150, 300, 50, 20, 430, 590, 1)], RULES)
    got, wanted = (each.sort(hits, slice(7, n - 9), rules) for each in (backends.resolve(backend), NumPy()))
    assert wanted.counts.min() > 0 and np.array_equal(got.counts, wanted.counts)
    assert np.array_equal(*(np.unique(each.rows, axis=0) for each in (got, wanted))) and len(got.rows) == len(
        wanted.rows
    )


def test_giving_up_hopeless_fits_loses_no_good_triple(monkeypatch):
    with_hope = sorted_out([busy_hits()])[0]
    monkeypatch.setattr("trio_gpu.coincidences.sorter._HOPELESS", np.inf)
    assert np.array_equal(with_hope, sorted_out([busy_hits()])[0])
