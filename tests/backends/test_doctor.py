"""`trio doctor --full` passes on sound kernels, and fails on a fault in any one of them."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from trio_gpu import backends
from trio_gpu.backends import native
from trio_gpu.backends.agreement import Tolerance, Trial, agreements
from trio_gpu.backends.cuda_source import SIGNATURES, kernel_folder
from trio_gpu.doctor import kernels

# A kernel, and a small fault in it: the right text, and the wrong.
CUDA_FAULTS = {
    "vertex_trio": ("0.299792458f", "0.3005f"),
    "vertex_treco": ("treco, trio::TRECO)", "treco, trio::TRIO)"),
    "vertex_ereco": ("ereco, trio::ERECO)", "ereco, trio::TRIO)"),
    "project": ("(double)(weight * value)", "(double)(weight * value * 1.001f)"),
    "update": ("EDGE_GAMMA = 2.0f", "EDGE_GAMMA = 2.2f"),
    "transport": ("WRAP_MM = 0.25f", "WRAP_MM = 0.025f"),
    "write_singles": ("int row = first_row[i];", "int row = singles - first_row[i + 1];"),
    "sort": ("s.time_ps[k] - now <= rules.near_ps", "s.time_ps[k] - now <= rules.near_ps / 2"),
}
CPU_FAULTS = {
    "vertex_trio": ("cpu_vertex.cpp", "store(rows.chi2, vertex.chi2)", "store(rows.chi2, 1.005f * vertex.chi2)"),
    "project": ("cpu_projector.cpp", "total + event.background", "total + 0.9f * event.background"),
    "sort": ("cpu_sorter.cpp", "wait_ps <= (float)last_ps", "wait_ps <= (float)last_ps - 200"),
    "transport": ("cpu_transport.cpp", "lost_kev[decay[k]] += energy[k]", "lost_kev[decay[k]] = energy[k]"),
    "calibrate": ("cpu_calibration.cpp", "curves + CURVE_KEV, true_kev", "curves + CURVE_KEV, read_kev"),
}


def test_no_card_is_a_failure_when_one_was_asked_for(trio, monkeypatch):
    monkeypatch.setattr(backends, "_known", {"cuda": "there is none"})
    code, text = trio("doctor", "--full", "--backend", "cuda", "-o", "new/folder")
    assert code == 1 and "FAILED  the cuda backend: there is none" in text
    assert "there is none" in Path("new/folder/trio-doctor.txt").read_text()
    assert trio("doctor", "--backend", "cuda")[0] == 1 and trio("doctor")[0] == 0


def test_every_kernel_of_the_card_has_a_fault_to_plant():
    assert set(CUDA_FAULTS) == set(SIGNATURES)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", CUDA_FAULTS)
def test_a_fault_in_a_kernel_of_the_card_is_named(double, trio, monkeypatch, kernel):
    right, wrong = CUDA_FAULTS[kernel]
    double.state.edit = lambda code: code.replace(right, wrong)
    monkeypatch.setattr("trio_gpu.doctor.full._compare_scans", lambda *_: None)
    monkeypatch.setattr("trio_gpu.doctor.full._time", lambda *_: None)
    code, text = trio("doctor", "--full", "--backend", "cuda")
    assert code == 1 and f"FAILED  cuda, {kernel.replace('write_singles', 'transport')}" in text


@pytest.mark.slow
def test_a_fault_in_each_kernel_of_a_cpu_build_is_named(trio, tmp_path, monkeypatch):
    sources = shutil.copytree(kernel_folder(), tmp_path / "kernels")
    for name, right, wrong in CPU_FAULTS.values():
        text = (sources / name).read_text()
        assert right in text
        (sources / name).write_text(text.replace(right, wrong))
    built = tmp_path / "libtrio_portable.so"
    flags = ["-std=c++17", "-O1", "-fwrapv", "-shared", "-fPIC", "-o", built]
    subprocess.run(["c++", *flags, *sources.glob("cpu_*.cpp")], check=True)
    monkeypatch.setattr(native, "_path", lambda build: tmp_path / f"libtrio_{build}.so")
    monkeypatch.setattr(backends, "_known", {"cuda": "there is none"})
    code, text = trio("doctor", "--full")
    assert code == 1
    for kernel in CPU_FAULTS:
        assert f"FAILED  native portable, {kernel.replace('project', 'update')}" in text


@pytest.mark.slow
def test_sound_kernels_pass_on_every_backend(double, trio):
    code, text = trio("doctor", "--full")
    report = Path("trio-doctor.txt").read_text()
    assert code == 0 and "FAILED" not in report and str(Path.cwd()) not in report
    assert "cuda, the map beside NumPy's" in text and "native, the map again on one thread: the same" in text
    assert all(f"{name:8}singles to vertices" in text for name in backends.PREFERENCE)


def test_the_trials_leave_out_no_kernel(double):
    card = backends.resolve("cuda")
    double.state.launches.clear()
    for trial in {trial.kernel: trial for trial in kernels.full_trials()}.values():
        trial.run(card)
    assert {name for name, _ in double.state.launches} == set(SIGNATURES)


@pytest.mark.parametrize(
    ("change", "holds"),
    [
        (lambda values: values + 0.005, True),
        (lambda values: values + 0.02, False),  # within the tolerance, but in every item
        (lambda values: np.where(np.arange(1000) < 5, 9, values), True),
        (lambda values: np.where(np.arange(1000) < 30, np.nan, values), False),
        (lambda values: values[1:], False),
    ],
)
def test_what_counts_as_rounding(change, holds):
    trial, values = Trial("kernel", "case", dict, {"x": Tolerance(0.1, tipped=0.003)}), np.linspace(0, 1, 1000)
    assert agreements(trial, {"x": change(values)}, {"x": values})[0].holds == holds
