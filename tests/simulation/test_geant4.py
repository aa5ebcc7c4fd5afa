"""Our scans beside Geant4's counts, and the fit on both."""

import subprocess
import sys

import measure_geant4
import numpy as np
import pyarrow.feather
import pytest
from conftest import HERE

from trio_gpu.values.scanner_values import as_scanner

pytestmark = pytest.mark.slow
DECAYS = 2e6
GEANT4_SCAN = HERE.parents[1] / "shared/geant4/scan.py"


@pytest.mark.parametrize("name", measure_geant4.CASES)
def test_rates_are_within_3_percent_of_geant4_s(name):
    """Beyond four standard deviations of our own counts."""
    case = measure_geant4.CASES[name]
    found, wanted = np.array(measure_geant4.rates(case, DECAYS)), np.array(case.geant4)
    assert (np.abs(found / wanted - 1) < 0.03 + 4 / np.sqrt(DECAYS * wanted)).all()


@pytest.mark.parametrize("name", measure_geant4.CASES)
def test_clean_triples_are_kept_and_their_ellipsoids_hold(name):
    kept, within = measure_geant4.honesty_of(measure_geant4.CASES[name], 1e6)
    assert kept > 0.85 and 0.93 < within < 0.97


@pytest.mark.skipif(not GEANT4_SCAN.is_file(), reason="the Geant4 scan is not part of the project")
def test_the_same_of_geant4_s_own_singles(tmp_path):
    subprocess.run([sys.executable, "-B", GEANT4_SCAN, tmp_path], check=True)
    singles = pyarrow.feather.read_table(tmp_path / "singles.arrow")
    kept, within = measure_geant4.honesty(singles, as_scanner(tmp_path / "scanner.toml"))
    assert kept > 0.85 and 0.93 < within < 0.97
