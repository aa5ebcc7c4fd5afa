"""A call that asks for one backend uses no other."""

import numpy as np
import pyarrow as pa
import pytest
from findings import despite
from scanners import GAPPED, table_of

from trio_gpu import InputError, Scanner, backends, image_files, reconstruct, reconstruct_files, simulate, simulate_scan
from trio_gpu.backends import native
from trio_gpu.backends.rules import RULES
from trio_gpu.imaging import coverage, gaps
from trio_gpu.simulation import Sphere
from trio_gpu.study import run_study
from trio_gpu.values.hits import Hits


@pytest.mark.filterwarnings("ignore::trio_gpu.InputWarning")
@pytest.mark.parametrize("backend", ["numpy", "portable", "cuda"], indirect=True)
def test_no_other_is_even_looked_for(backend, monkeypatch, tmp_path):
    backends.resolve(backend)  # the card's self-test compares it with the CPU
    asked, probe = set(), backends.probe
    monkeypatch.setattr(backends, "probe", lambda name: asked.add(name) or probe(name))
    monkeypatch.setattr(gaps, "_DECAYS", 30_000)
    monkeypatch.setattr(coverage, "_NODES", (2, 2, 2))
    gains = np.random.default_rng().normal(1, 1e-3, GAPPED.geometry.count)  # so that no cache knows this scanner
    scanner = Scanner(crystals=pa.table(table_of(GAPPED) | {"gain": gains}), energy_fwhm_at_511=0.1, intrinsic_mbq=0)

    events = simulate(50, scanner=scanner, backend=backend)
    wrong = events.positions_mm, -events.times_ps, events.energies_kev * 0.9
    assert despite(reconstruct, *wrong, scanner, backend=backend).warnings
    run_study(scanner, 2, backend=backend)
    options = {"activity_mbq": 1, "seconds": 0.01, "three_photon_fraction": 0.5, "crystal_ids": True}
    scan = simulate_scan(Sphere(10), scanner, backend=backend, **options)
    reconstruct_files(scan, tmp_path / "vertices.parquet", backend=backend)
    despite(image_files, scan, photons=2, voxel_mm=10, fov_mm=(60, 60, 60), iterations=1, backend=backend)
    assert asked == {backend}


def test_an_install_with_no_cpu_kernels_says_so_once(monkeypatch, tmp_path, caplog, reference):
    monkeypatch.setattr(backends, "_known", {"cuda": "there is none"})
    monkeypatch.setattr(backends, "_has_warned_of_numpy", False)
    monkeypatch.setattr(native, "_path", lambda build: tmp_path / build)
    reconstruct(reference, backend="numpy")
    assert not caplog.records
    assert reconstruct(reference).backend == reconstruct(reference).backend == "numpy"
    (said,) = caplog.messages
    assert "not compiled" in said and "install a C++17 compiler" in said


def test_singles_that_are_too_dense_are_refused(backend):
    """Each is in over 2,000 candidates, so a million of them would be more than 2^31. The CPU gives up early."""
    n, rng = 300 if backend == "cuda" else 1 << 20, np.random.default_rng(0)
    hits = Hits(*rng.uniform(-400, 400, (3, n)).astype("f4"), np.arange(n) * 125, np.full(n, 340, "f4"))
    rules = np.array([(4000, 12_000, 0, 600, 0, 20_000, 50, 100, 430, 590, 0)], RULES)
    with pytest.raises(InputError, match="too dense"):
        backends.resolve(backend).sort(hits, slice(0, n), rules)
