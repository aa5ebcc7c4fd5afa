"""Events, tables and results in memory."""

import gc
import weakref

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import same

from trio_gpu import (
    InputError,
    InputWarning,
    Scanner,
    Status,
    image_files,
    make_image,
    read_events,
    reconstruct,
    reconstruct_files,
    simulate,
    simulate_scan,
)
from trio_gpu.simulation import Point

SHORT = Scanner(radius_mm=380, length_mm=250, rings=75)
EVENTS = simulate(1000, Point(20, 0, 0), SHORT)
WANTED = reconstruct(*EVENTS.arrays, SHORT)
COARSE = {"voxel_mm": 8, "iterations": 3}


def test_events_and_tables_know_their_scanner():
    for given in (EVENTS, EVENTS.to_arrow(), EVENTS.to_pandas()):
        assert same(reconstruct(given), WANTED) and reconstruct(given).scanner == SHORT
    for table in (pl.DataFrame(EVENTS), pd.DataFrame(EVENTS.to_arrow().to_pydict())):
        assert same(reconstruct(table, SHORT), WANTED)
        assert np.array_equal(read_events(table).times_ps, EVENTS.times_ps)


def test_slices_masks_tables_and_summaries():
    found = reconstruct(EVENTS)
    good = found[found.chi2 < 3]
    assert len(good) == len(EVENTS[found.chi2 < 3]) == len(good.to_pandas()) and good.scanner == SHORT
    assert good.to_pandas()["event_id"].tolist() == np.flatnonzero(found.chi2 < 3).tolist()
    assert len(found[-1]) == 1 and len(found[10:20]) == 10 and len(list(found[:3])) == 3
    assert "1,000 events: 1,000 ok" in repr(found) and "1,000 triples" in repr(EVENTS) and len(repr(found)) < 300
    with pytest.raises(InputError, match="mask of length 1,000"):
        found[np.ones(5, bool)]


def test_every_route_to_an_image_has_the_scanner_s_sensitivity(tmp_path):
    wanted = make_image(WANTED, SHORT, **COARSE).data.sum()
    reconstruct_files(EVENTS, tmp_path / "v.csv")
    images = [make_image(each, **COARSE) for each in (WANTED, EVENTS, WANTED.to_pandas())]
    for image in (*images, image_files(tmp_path / "v.csv", **COARSE)):
        assert image.data.sum() == pytest.approx(wanted, rel=1e-3)
    with pytest.warns(InputWarning, match="but are imaged for"):
        assert make_image(WANTED, "quadra", **COARSE).data.sum() < wanted / 5


def test_a_missing_integer_time_spoils_only_its_event():
    times = np.rint(EVENTS.times_ps).astype(np.int64) + 2**62
    wanted, masked = reconstruct(EVENTS.positions_mm, times, EVENTS.energies_kev, SHORT), np.ma.array(times)
    masked[0, 1] = np.ma.masked
    frame = EVENTS.to_pandas().assign(**{f"t{k + 1}_ps": pd.array(times[:, k], "Int64") for k in range(3)})
    frame.loc[0, "t2_ps"] = pd.NA
    listed = [[None if value is np.ma.masked else int(value) for value in row] for row in masked]
    results = [reconstruct(EVENTS.positions_mm, each, EVENTS.energies_kev, SHORT) for each in (masked, listed)]
    for found in (*results, reconstruct(frame, SHORT)):
        assert found.status[0] == Status.NOT_FINITE and same(found, wanted, slice(1, None))


def test_activity_outside_the_field_of_view_gives_the_flags_that_would_hold_it():
    events = simulate(5000, Point(0, 0, 130))
    with pytest.warns(InputWarning, match="false hot spots.*--fov-mm auto.*--centre-mm"):
        make_image(events, fov_mm=(200, 200, 200), **COARSE)
    image = make_image(events, voxel_mm=4, iterations=5)
    peak = image.affine @ [*np.unravel_index(image.data.argmax(), image.data.shape), 1]
    assert np.abs(peak[:3] - [0, 0, 130]).max() <= 4


@pytest.mark.parametrize("edit", [("214.0", "null"), ("{", "{,")])
def test_a_damaged_file_beside_a_csv_is_named(tmp_path, edit):
    reconstruct_files(EVENTS, tmp_path / "v.csv")
    (tmp_path / "v.csv.json").write_text((tmp_path / "v.csv.json").read_text().replace(*edit))
    with pytest.raises(InputError, match=r"v\.csv\.json: "):
        image_files(tmp_path / "v.csv")


def test_a_call_lets_go_of_its_input_without_the_garbage_collector():
    """A reference cycle would keep each large table, or each request's body, until the next collection."""
    table = simulate_scan(activity_mbq=5, seconds=0.002, three_photon_fraction=1, truth=False).to_arrow()
    times_ps = table["t_ps"].to_numpy().copy()
    kept = weakref.ref(times_ps)
    gc.disable()
    try:
        assert len(reconstruct(table.drop_columns("t_ps").append_column("t_ps", pa.array(times_ps))))
        del times_ps
        assert kept() is None
    finally:
        gc.enable()
