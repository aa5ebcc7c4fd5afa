"""The native calibration of singles with ids, against the NumPy steps that it stands for."""

import numpy as np
import pyarrow as pa
import pytest
from scanners import BARREL, table_of

from trio_gpu import Scanner
from trio_gpu.coincidences.calibration import Calibration
from trio_gpu.coincidences.ordering import BY_TIME, in_order
from trio_gpu.values.account import Account
from trio_gpu.values.hits import HitKind, Hits


@pytest.mark.parametrize("backend", ["portable", "avx2", "avx512", "scalar"], indirect=True)
@pytest.mark.parametrize("wait_ps", [3, 3000])
@pytest.mark.parametrize("flawed", [False, True])
def test_it_gives_the_same_singles_bit_for_bit(flawed, wait_ps, backend):
    rng, count, n = np.random.default_rng(0), BARREL.geometry.count, 5000
    flaws = {"gain": rng.normal(1, 0.1, count), "offset_ps": rng.normal(0, 500, count)}
    flaws["efficiency"] = 1.0 * (rng.random(count) > 0.1)
    curves = {"energy_curve_kev": [[200, 220], [511, 511]], "time_walk_ps": [[100, 300], [511, 0]]}
    scanner = Scanner(crystals=pa.table(table_of(BARREL) | flaws), **curves) if flawed else BARREL
    energy = np.append([np.nan, -5, 3000, 1e20], rng.uniform(30, 700, n - 4)).astype("f4")
    labels = {"crystal_id": rng.integers(-3, count + 3, n), "true_decay": np.arange(n)}
    hits = Hits(*np.full((3, n), np.nan, "f4"), np.sort(rng.integers(0, wait_ps * n, n)), energy, labels)

    def calibrated(name):
        calibration = Calibration(scanner, HitKind(by_crystal_id=True), account := Account(), "here", backend=name)
        assert bool(calibration._in_one_pass(hits)) == (name == "native")
        return in_order(calibration(hits), BY_TIME).columns(), account.left_out

    np.testing.assert_equal(calibrated(backend), calibrated("numpy"))
