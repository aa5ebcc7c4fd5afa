"""Prompt photons: lifetimes, the selection, the warning and the corrections."""

import json
from contextlib import nullcontext

import numpy as np
import producers as make
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
from findings import by_code
from measure_isotopes import fraction_of, water_scan
from phantoms import QUADRA

from trio_gpu import InputWarning, Scanner, check_files, image_files, reconstruct, reconstruct_files, simulate
from trio_gpu.checks.prompts import LAG_EDGES_PS
from trio_gpu.imaging.lifetimes import drawn_lifetimes_ps, lifetime_shares
from trio_gpu.simulation import Kind, Point
from trio_gpu.values.isotopes import ISOTOPES
from trio_gpu.values.streams import streams_for

C_MM_PER_PS = 0.299792458


def with_prompts(lifetime_ps, prompt_kev=1275, n=6000):
    """The paper's ideal triples, 5 µs apart, each after a prompt photon that is made here."""
    events, rng = simulate(n, Point(60, -30, 0), QUADRA, seed=2), np.random.default_rng(0)
    lifetimes, angle = rng.exponential(lifetime_ps, n), rng.uniform(0, 2 * np.pi, n)
    prompt_mm = np.column_stack([420 * np.cos(angle), 420 * np.sin(angle), rng.uniform(-500, 500, n)])
    prompt_ps = np.linalg.norm(prompt_mm - events.true_position_mm, axis=1) / C_MM_PER_PS - lifetimes
    places = np.concatenate([events.positions_mm, prompt_mm[:, None]], axis=1).reshape(-1, 3)
    times = np.column_stack([events.times_ps, prompt_ps]) + 5e6 * np.arange(1, n + 1)[:, None]
    columns = {f"{axis}_mm": places[:, k].astype("f4") for k, axis in enumerate("xyz")}
    columns |= {"t_ps": times.ravel().round().astype("i8"), "event_id": np.repeat(np.arange(n), 4)}
    columns["e_kev"] = np.column_stack([events.energies_kev, np.full(n, prompt_kev)]).ravel().astype("f4")
    return pa.table(columns).sort_by("t_ps"), lifetimes


@pytest.mark.parametrize("by_id", [False, True])
@pytest.mark.parametrize(
    ("isotope", "kev", "lifetime_ps"), [("Na-22", 1275, 2000), ("I-124", 603, 2000), ("Sc-44", 900, 90_000)]
)
def test_each_triple_gets_its_own_lifetime(isotope, kev, lifetime_ps, by_id):
    table, lifetimes = with_prompts(lifetime_ps, kev)
    with pytest.warns(InputWarning, match="as prompt photons are") if by_id else nullcontext():
        found = reconstruct(
            table if by_id else table.drop_columns("event_id"), QUADRA, isotope=isotope, select="standard"
        )
    found = found[found.status == 0]
    measured, true = found.labels["lifetime_ps"], lifetimes[np.rint(found.time_ps / 5e6).astype(int) - 1]
    seen = np.isfinite(measured)
    assert seen.mean() > 0.85 and len(found) > 0.8 * len(lifetimes)
    assert abs(np.median((measured - true)[seen])) < 16  # singles are fitted 3 mm shallower than these hits
    assert np.quantile(np.abs(measured - true)[seen], 0.9) < 200
    assert measured[seen].mean() == pytest.approx(true.mean(), rel=0.03)
    assert (found.labels["bend_deg"][~seen] >= 15).all() and (found.labels["bend_deg"][seen] < 15).any()


def test_gate_s_labelled_prompt_photons(tmp_path):
    """The producer puts each 10 ns before its decay's first hit, and 5 mm beside it."""
    make.write_root(tmp_path / "hits.root", Hits=make.gate9_hits(simulate(300, seed=1)))
    reconstruct_files(tmp_path / "hits.root", tmp_path / "v.parquet", isotope="Sc-44")
    found = pyarrow.parquet.read_table(tmp_path / "v.parquet")
    assert len(found) == 300 and np.median(found["lifetime_ps"]) == pytest.approx(10_000, abs=30)
    assert json.loads(found.schema.metadata[b"trio_gpu"])["isotope"] == "Sc-44"


def test_lifetimes_do_not_depend_on_how_the_file_is_cut(tmp_path):
    table = with_prompts(90_000, n=2000)[0].drop_columns("event_id")
    columns = []
    for rows in (len(table), 37):
        pyarrow.feather.write_feather(table, tmp_path / "s.arrow", chunksize=rows)
        reconstruct_files(tmp_path / "s.arrow", tmp_path / "v.parquet", QUADRA, isotope="Na-22")
        columns.append(pyarrow.parquet.read_table(tmp_path / "v.parquet")["lifetime_ps"].to_numpy())
    np.testing.assert_allclose(*columns, atol=1)


@pytest.mark.parametrize(
    ("true", "named", "words"),
    [
        ("Sc-44", "Na-22", "as from Sc-44, but the isotope is given as Na-22"),
        ("I-124", "F-18", "as from I-124, but the isotope is given as F-18"),
        ("F-18", "Na-22", "hardly any pair"),
        ("Zr-89", None, None),
        ("I-124", "I-124", None),
    ],
)
def test_the_singles_tell_the_isotope(true, named, words):
    table = water_scan(true, 3, 0.1).to_arrow().replace_schema_metadata(None)
    with pytest.warns(InputWarning, match=words) if words else nullcontext():
        assert len(check_files(table, scanner=QUADRA, isotope=named).warnings) == bool(words)


@pytest.mark.parametrize("isotope", ["Na-22", "Sc-44"])
def test_an_isotope_whose_line_is_there_gives_what_naming_it_gives(isotope):
    table = water_scan(isotope, 3, 0.1).to_arrow().replace_schema_metadata(None)
    found, named = reconstruct(table, QUADRA), reconstruct(table, QUADRA, isotope=isotope)
    assert found.isotope == isotope and by_code(found)["isotope-found"].outcome == "corrected"
    assert found.selection == named.selection and np.array_equal(found.position_mm, named.position_mm)
    np.testing.assert_array_equal(found.labels["lifetime_ps"], named.labels["lifetime_ps"])


def test_the_selection_removes_most_false_triples():
    table = water_scan("Na-22", 2, 0.4, three_photon_fraction=0).to_arrow()
    with pytest.warns(InputWarning, match="as from Na-22"):
        unaware = reconstruct(table.replace_schema_metadata(None), QUADRA, isotope="F-18")
    near = [(np.abs(each.position_mm) < 70).all(axis=1) for each in (unaware, reconstruct(table))]
    assert (
        (unaware.labels["true_kind"] != Kind.TRUE).all() and near[0].sum() > 50 and near[1].sum() < 0.6 * near[0].sum()
    )


def test_the_monte_carlo_s_lifetimes_are_the_measured_ones():
    rng = np.random.default_rng(0)
    true_ps = rng.choice([150, 2000, 60_000], 30_000, p=[0.3, 0.3, 0.4]) * rng.standard_exponential(30_000)
    lags = np.append(true_ps + rng.normal(0, 117, 30_000), rng.uniform(-1e6, 1e6, 100_000))
    shares = lifetime_shares(np.histogram(lags, LAG_EDGES_PS)[0], Scanner())
    drawn = drawn_lifetimes_ps(shares, np.zeros(30_000), streams_for(np.arange(30_000)))
    assert [np.mean(drawn < ps) for ps in (300, 1000)] == pytest.approx(
        [np.mean(true_ps < ps) for ps in (300, 1000)], abs=0.04
    )


@pytest.mark.slow
def test_the_fraction_with_a_prompt_photon():
    """With no lifetime the false triples are the most, and with a poor energy resolution they outweigh any error."""
    scan = water_scan("I-124", 20, 1.2, truth=False, lifetime_ps=0, scanner=Scanner(energy_fwhm_at_511=0.15))
    ratio = fraction_of(scan, scan.mu_map())
    assert ratio.regions[0].fraction == pytest.approx(0.005, rel=0.13) and not ratio.account.warnings
    assert ratio.activity.data.sum() == pytest.approx(24e6 * 0.2269 * 0.995, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["F-18", "Ga-68"])
def test_bq_per_ml_of_a_source_that_decays(name):
    seconds = ISOTOPES[name].half_life_s
    scan = water_scan(name, 1 / seconds, seconds, truth=False)
    image = image_files(scan, mu_map=scan.mu_map(), photons=2, bq_per_ml=True, voxel_mm=10, fov_mm=(140,) * 3)
    assert image.data.sum() == pytest.approx(1e6 / seconds, rel=0.03) and image.full_unit == f"Bq/mL of {name}"
