"""What stays on the card, and what its faults cost, through the test double."""

import ctypes
import importlib.metadata
import multiprocessing
from pathlib import PurePath
from types import SimpleNamespace
from unittest import mock

import gpu_check
import numpy as np
import pytest

from trio_gpu import BackendError, Scanner, backends, make_image, reconstruct, simulate
from trio_gpu.backends import cuda_device, cuda_pinned, cuda_projection, cuda_vertices
from trio_gpu.backends.cuda import Cuda
from trio_gpu.backends.settings import kernel_settings
from trio_gpu.simulation import Sphere
from trio_gpu.workflows.campaign import card_turns

IMAGE = {"voxel_mm": 6, "fov_mm": (90, 90, 90), "prior_strength": 0.05}


@pytest.fixture
def found():
    return reconstruct(simulate(300, Sphere(10)), backend="numpy")


def moved_by(cupy, found, iterations):
    before = cupy.state.moved_bytes
    image = make_image(found, backend="cuda", iterations=iterations, **IMAGE)
    return cupy.state.moved_bytes - before, image.data


def test_an_iteration_moves_only_its_tally_and_rows_that_do_not_fit(cupy, found):
    backends.resolve("cuda")
    (few, _), (many, resident) = moved_by(cupy, found, 1), moved_by(cupy, found, 3)
    assert many - few == 2 * 3 * 32 * 8
    cupy.state.free_bytes = 100
    streamed, image = moved_by(cupy, found, 3)
    assert streamed - many == 2 * 300 * 10 * 4 and np.array_equal(image, resident)


def test_a_concentrated_source_loses_nothing_in_float32(cupy):
    """Each launch starts its float32 sums from zero, so the error of 50 M events is that of one full launch."""
    assert gpu_check.concentrated_source(3 * cuda_projection.MOST_EVENTS, "numpy")
    terms = np.random.default_rng(0).random((500, 1), "f4").repeat(cuda_projection.MOST_EVENTS, axis=1)
    assert np.abs(terms.cumsum(axis=1)[:, -1] / terms.sum(axis=1, dtype=float) - 1).max() < 5e-4


def test_each_launch_of_an_image_is_its_own_turn(cupy, found, monkeypatch):
    device, turns = backends.resolve("cuda")._device, []
    monkeypatch.setattr(cuda_projection, "MOST_EVENTS", 64)
    run = device.run

    def counted(work):
        cupy.state.launches.clear()
        result = run(work)
        turns.append([name for name, _ in cupy.state.launches].count("project"))
        return result

    monkeypatch.setattr(device, "run", counted)
    make_image(found, backend="cuda", iterations=2, **IMAGE)
    assert max(turns) == 1 and sum(turns) == 10


def test_running_out_of_memory_costs_one_call(cupy, reference, caplog):
    backends.resolve("cuda")
    cupy.state.refusals = 1
    assert reconstruct(reference).backend != "cuda" and "out of memory" in caplog.text
    on_card = list(map(cupy.asarray, reference.arrays))
    cupy.state.refusals = 1
    assert isinstance(reconstruct(*on_card).chi2, cupy.ndarray)
    for name, refusals in (("cuda", 1), ("auto", 2)):
        cupy.state.refusals = refusals
        with pytest.raises(BackendError, match=r"(?i)out of memory"):
            reconstruct(*on_card, backend=name)
    assert isinstance(reconstruct(*on_card).chi2, cupy.ndarray) and backends.cuda_fault() is None


def test_cupy_inputs_never_give_numpy_results_or_a_raw_error(cupy, reference):
    on_card = list(map(cupy.asarray, reference.arrays))
    backends.resolve("cuda")
    cupy.state.fail_when = __file__
    for _ in range(2):
        with pytest.raises(BackendError, match="illegal memory access"):
            reconstruct(*on_card)


def _backend_in_child(events, answers):
    answers.put(reconstruct(events).backend)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_works_on_the_cpu(cupy, reference):
    assert reconstruct(reference).backend == "cuda"
    context = multiprocessing.get_context("fork")
    child = context.Process(target=_backend_in_child, args=(reference, answers := context.Queue()), daemon=True)
    child.start()
    assert answers.get(timeout=60) in ("native", "numpy")


def test_a_rejected_card_draws_a_warning(cupy, reference, caplog):
    cupy.state.refusals = 10**6
    assert reconstruct(reference).backend != "cuda" and "there is a GPU, but it is not used" in caplog.text


def test_buffers_wait_until_they_are_needed(cupy):
    Cuda()
    assert not cupy.state.pinned


@pytest.mark.parametrize(
    ("visible", "wanted"),
    [([None] * 3, "010"), (["0,1"] * 3, "010"), (["0,1", "1,0", "0,1"], "011")],
    ids=["plain", "set", "dask-cuda"],
)
def test_workers_spread_over_their_host_s_cards(cupy, monkeypatch, reference, visible, wanted):
    workers = {f"tcp://a:{port}": cards for port, cards in enumerate(visible)}
    turns, cupy.state.cards, used = card_turns(workers | {"tcp://b:1": None}), 2, ""
    for address, cards in workers.items():
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", cards or "")
        monkeypatch.setitem(backends._known, "cuda", card := Cuda(turns[address]))
        cupy.state.launch_thread = None
        assert reconstruct(reference).backend == "cuda"
        used += card.detail[12]
    assert used == wanted and turns["tcp://b:1"] == 0


def test_a_block_that_the_caller_has_just_freed_is_not_taken(cupy, reference):
    card = backends._known["cuda"] = Cuda()
    for size in cuda_vertices._BYTES:
        cupy.zeros(size * min(card._feeder._chunk, 512), np.uint8)  # its filling is still pending
    assert reconstruct(reference[:500], backend="cuda").counts()["ok"] > 400


def test_pinned_results_keep_their_limit_though_the_pool_rounds_up(cupy, monkeypatch):
    monkeypatch.setattr(cuda_pinned, "MOST_BYTES", 1_000_000)
    results, settings = cuda_pinned.PinnedResults(cupy), kernel_settings(Scanner(), 1, np.dtype(float))
    for n in (1000, 2000, 4000, 7000, 3000, 500):
        held = [results.new(n, settings) for _ in range(40)]
        assert held[0] is not None and held[-1] is None
        assert sum(size for _, size in cupy.state.pinned) <= 1_000_000
        held.clear()


def test_an_error_that_is_not_cuda_s_costs_one_call(cupy, reference, caplog):
    device = backends.resolve("cuda")._device
    with mock.patch.object(device, "launch", side_effect=KeyError("ours")):
        assert reconstruct(reference).backend != "cuda" and "KeyError" in caplog.text
    with mock.patch.object(device, "launch", side_effect=MemoryError), pytest.raises(MemoryError):
        reconstruct(reference)
    assert reconstruct(reference).backend == "cuda" and "GPU is out of memory" not in caplog.text


def test_cupy_for_cuda_12_gets_nvrtc_12(monkeypatch):
    files = [SimpleNamespace(name=name, locate=lambda name=name: PurePath(name)) for name in ("a.h", "libnvrtc.so.12")]
    monkeypatch.setattr(importlib.metadata, "distribution", lambda name: name)
    monkeypatch.setattr(importlib.metadata, "files", {"nvidia-cuda-nvrtc-cu12": files}.get)
    monkeypatch.setattr(ctypes, "CDLL", (loaded := []).append)
    cuda_device.load_matching_nvrtc()
    assert loaded == ["libnvrtc.so.12"]


def test_the_doctor_gives_the_versions(cupy, trio):
    assert "NVRTC 12.9, driver for CUDA 12.4" in trio("doctor")[1]
