"""Choosing a backend, and the real CUDA launch code through the test double."""

import os
import re
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import cuda_check
import numpy as np
import pytest
from conftest import require, same

from trio_gpu import BackendError, Status, backends, reconstruct
from trio_gpu.backends import native
from trio_gpu.backends.cuda_source import BLOCK, OPTIONS, SIGNATURES, kernel_folder, source
from trio_gpu.backends.detector import DETECTOR
from trio_gpu.backends.numpy_kernels.photon import Draw
from trio_gpu.backends.projection import STEP, Pass
from trio_gpu.backends.rules import RULES, Coincidence, Count
from trio_gpu.backends.settings import SETTINGS
from trio_gpu.backends.world import GIVEN_PHOTON, WORLD
from trio_gpu.physics.materials import Table
from trio_gpu.physics.readout import RESPONSE_KEV
from trio_gpu.values.geometry.lookup import Field
from trio_gpu.values.vertices import arrays_of
from trio_gpu.workflows.bench import bench_events, scipy_vertex


def test_the_install_compiled_every_build_that_this_cpu_runs():
    require(shutil.which("c++"), "a C++ compiler")
    if not os.path.exists("/proc/cpuinfo"):
        pytest.skip("needs Linux")
    with open("/proc/cpuinfo") as file:
        flags = file.read().split()
    assert native.instruction_sets() == ["portable"] + ["avx2"] * ("avx2" in flags) + ["avx512"] * ("avx512vl" in flags)


def test_absent_backends_say_what_to_install(reference, monkeypatch, tmp_path, trio):
    monkeypatch.setattr(backends, "_known", {})
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(native, "_path", lambda build: tmp_path / build)
    with pytest.raises(BackendError, match="cuda12"):
        reconstruct(*reference.arrays, backend="cuda")
    with pytest.raises(BackendError, match=r"C\+\+17 compiler"):
        reconstruct(*reference.arrays, backend="native")
    assert reconstruct(*reference.arrays).backend == "numpy"
    code, text = trio("doctor")
    assert code == 0 and "auto uses numpy" in text and "not compiled" in text and "CuPy cannot be imported" in text


def test_python_and_the_headers_agree_on_layouts(tmp_path):
    require(shutil.which("c++"), "a C++ compiler")
    structs = {"Settings": SETTINGS, "Rules": RULES, "World": WORLD, "Detector": DETECTOR}
    checks = [f"sizeof({struct}) == {dtype.itemsize}" for struct, dtype in (structs | {"Update": STEP}).items()]
    for struct in ("Settings", "Rules", "Detector"):
        checks += [f"offsetof({struct}, {name}) == {field[1]}" for name, field in structs[struct].fields.items()]
    checks += [
        f"{code.name} == {code.value}" for code in (*list(Status)[:12], *Count, *Coincidence, *Pass, *Table, *Draw)
    ]
    checks += [f"{field.name} == {field.value}" for field in Field if field is not Field.SIZE]
    checks += [f"RECORD == {Field.SIZE}", f"RESPONSE_KEV == {RESPONSE_KEV}", f"GIVEN_PHOTON == {GIVEN_PHOTON}"]
    headers = ("lane_scalar", "model", "sorter", "update", "transport", "placement")
    text = "#include <stddef.h>\n" + "".join(f'#include "{name}.h"\n' for name in headers) + "using namespace trio;\n"
    text += "".join(f"static_assert({check});\n" for check in checks)
    command = ["c++", "-std=c++17", "-fsyntax-only", f"-I{kernel_folder()}", "-x", "c++", "-"]
    assert subprocess.run(command, input=text.encode()).returncode == 0
    assert re.search(r"int BLOCK = (\d+)", source())[1] == str(BLOCK)


def test_auto_tests_the_gpu_then_overlaps_chunks_that_fit(double, reference):
    assert reconstruct(*reference[:1].arrays).backend == "cuda"
    assert {name for name, _ in double.state.launches} == set(SIGNATURES)
    double.state.launches.clear()
    with ThreadPoolExecutor(3) as pool:  # the double refuses launches from a second thread
        results = list(pool.map(lambda _: reconstruct(*reference.arrays), range(3)))
    assert len(double.state.launches) > 12 and all(blocks > 1 for _, blocks in double.state.launches[:3])
    assert double.state.most_busy_streams >= 3 and same(results[0], results[2])
    assert sum(size for _, size in double.state.pinned) <= 2 * double.state.free_bytes  # with the three results


def test_cupy_arrays_in_give_cupy_arrays_out(cupy, reference):
    strided = [cupy.asarray(np.repeat(array, 2, axis=0))[::2] for array in reference.arrays]
    found, wanted = (reconstruct(*arrays, min_probability=0.05) for arrays in (strided, reference.arrays))
    assert found.counts() == wanted.counts() and found.counts()["spurious"] > 0
    for got, expected in zip(arrays_of(found), arrays_of(wanted), strict=True):
        assert isinstance(got, cupy.ndarray) and np.array_equal(got.get(), expected)


def test_a_wrong_kernel_fails_the_self_test(double, reference):
    double.state.edit = lambda code: code.replace("0.299792458f", "0.31f")
    assert reconstruct(*reference.arrays).backend != "cuda"
    assert "self-test failed" in backends.probe("cuda")


def test_a_fault_under_auto_moves_to_the_cpu_for_good(double, reference, caplog):
    backends.resolve("cuda")
    double.state.fail_when = __file__
    found = reconstruct(*reference.arrays)
    assert found.backend != "cuda" and same(found, reconstruct(*reference.arrays, backend=found.backend))
    assert "illegal memory access" in caplog.text and "illegal memory access" in backends.cuda_fault()
    double.state.fail_when, double.state.broken = None, False
    assert reconstruct(*reference.arrays).backend == found.backend


def test_a_fault_is_an_error_when_cuda_was_asked_for(double, reference):
    backends.resolve("cuda")
    double.state.fail_when = __file__
    with pytest.raises(BackendError, match="illegal memory access"):
        reconstruct(*reference.arrays, backend="cuda")


def test_the_double_is_strict(double):
    kernel, floats = (
        double.RawModule(code=source(), options=OPTIONS).get_function("project"),
        double.zeros(18, np.float32),
    )
    good = [floats] * 3 + [double.zeros(96, float)] * 2 + [np.int32(1)] * 5
    kernel((1,), (128,), tuple(good))
    for wrong in (good[:-1], [*good[:-1], 1], [floats[::2], *good[1:]], [double.zeros(9, float), *good[1:]]):
        with pytest.raises(TypeError):
            kernel((1,), (128,), tuple(wrong))


def test_cuda_check_sees_spills_and_doubles_in_loops():
    log = "properties for k\n  8 bytes stack frame, 4 bytes spill stores, 4 bytes spill loads\nptxas: Used 70 registers"
    assert cuda_check.resources(log) == {"k": (70, 16, 0)}
    assert cuda_check.resources(log + ", used 1 barriers, 512 bytes smem") == {"k": (70, 16, 512)}
    ptx = ".entry k(\n)\n{\nsub.f64 a;\n$L1:\nmul.f64 b;\n@%p bra $L1;\nadd.f64 c;\n}"
    assert cuda_check.loops(ptx)["k"][1] == [["$L1:", "mul.f64 b;"]]


@pytest.mark.parametrize("name", ["auto", "numpy"])
def test_working_memory_does_not_grow_with_the_batch(name):
    events = bench_events(400_000)
    arrays = events.positions_mm.astype("f4"), events.times_ps.astype("i4"), events.energies_kev  # all need casts
    tracemalloc.start()
    found = reconstruct(*arrays, backend=name, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - sum(array.nbytes for array in arrays_of(found)) < 25e6


def test_scipy_finds_the_same_vertices(reference):
    few = reference[:30]
    wanted = [scipy_vertex(*event) for event in zip(*few.arrays, strict=True)]
    np.testing.assert_allclose(reconstruct(*few.arrays).position_mm, wanted, atol=0.1)


def test_bench_lists_every_contender(trio):
    code, text = trio("bench", "--sizes", "2")
    assert code == 0 and all(name in text for name in ("cuda", "native", "numpy", "scalar build", "SciPy loop"))
