"""What stays on the card, and what its faults cost, through the test double."""

import ctypes
import importlib.metadata
import multiprocessing
from pathlib import PurePath
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from trio_gpu import BackendError, Scanner, backends, make_image, reconstruct, simulate
from trio_gpu.backends import cuda_device, cuda_pinned, cuda_projection, cuda_vertices
from trio_gpu.backends.cuda import Cuda
from trio_gpu.backends.rules import RULES, Count
from trio_gpu.backends.settings import kernel_settings
from trio_gpu.backends.trials import trials
from trio_gpu.simulation import Sphere
from trio_gpu.workflows.campaign import card_turns

IMAGE = {"voxel_mm": 6, "fov_mm": (90, 90, 90), "prior_strength": 0.05}


@pytest.fixture
def found():
    return reconstruct(simulate(300, Sphere(10)), backend="numpy")


def moved_by(double, found, iterations):
    before = double.state.moved_bytes
    image = make_image(found, backend="cuda", iterations=iterations, **IMAGE)
    return double.state.moved_bytes - before, image.data


def test_an_iteration_moves_only_its_tally_and_rows_that_do_not_fit(double, found):
    backends.resolve("cuda")
    (few, _), (many, resident) = moved_by(double, found, 1), moved_by(double, found, 3)
    assert many - few == 2 * 3 * 32 * 8
    double.state.free_bytes = 100
    streamed, image = moved_by(double, found, 3)
    assert streamed - many == 2 * 300 * 10 * 4 and np.array_equal(image, resident)


def test_a_concentrated_source_loses_nothing(cupy):
    """All events add to the same few voxels, which a float32 sum would get wrong by a part in a thousand."""
    rows, ones, n = np.array([[2.2, 1.9, 2.1, 0.5, 0.5, 0.5, 0, 0, 0, 0]], "f4").T, np.ones((5, 5, 5), "f4"), 50_000
    estimate = backends.resolve("cuda").estimate(ones, ones, None)
    one, many = (estimate.projector(rows.repeat(count, axis=1)).back(np.ones(count)) for count in (1, n))
    np.testing.assert_allclose(many, n * one.astype(float), rtol=1e-7)


def test_the_order_of_the_events_does_not_show_in_the_card_s_sums(cupy):
    rng, ones = np.random.default_rng(0), np.ones((6, 6, 6), "f4")
    rows = rng.uniform([0] * 3 + [1] * 3 + [0] * 4, [6] * 3 + [2] * 3 + [1] * 4, (2000, 10)).T.astype("f4")
    estimate = backends.resolve("cuda").estimate(ones, ones, None)
    first, second = (estimate.projector(each).back(each[9]) for each in (rows, rows[:, rng.permutation(2000)]))
    assert (first != second).sum() <= 1


def test_the_transport_waits_twice_and_the_sorter_s_callers_stage_their_own_singles(double):
    card, cases = backends.resolve("cuda"), {trial.kernel: trial for trial in trials(300)}
    double.state.waits = 0
    cases["transport"].run(card)
    assert double.state.waits == 2
    double.state.staged_bytes = double.state.moved_bytes = 0
    cases["sort"].run(card)
    assert double.state.staged_bytes == 0 and double.state.moved_bytes > 24 * 1200


@pytest.mark.parametrize("rows_so_far", [2**31 - 3, 2**32 - 3])
def test_the_sorter_s_counter_does_not_wrap(cupy, rows_so_far):
    """As if so many rows had been found already. None of the further ones may be written."""
    device, n, rng = backends.resolve("cuda")._device, 200, np.random.default_rng(0)
    columns = [*rng.uniform(-400, 400, (3, n)).astype("f4"), np.full(n, 340, "f4"), np.arange(n) * 1000]
    rules = np.array([(4000, 40_000, 0, 600, 0, 20_000, 50, 100, 430, 590, 0)], RULES)

    def work():
        rows, counts = cupy.zeros((8, 4), np.int32), device.upload([0] * len(Count) + [rows_so_far], np.uint64)
        device.launch("sort", n, *map(device.upload, columns), rows, counts, n, 0, n, 8, rules)
        return rows.get(), counts.get()

    rows, counts = device.run_and_wait(work)
    assert not rows.any() and counts[-1] > rows_so_far + n


def test_each_launch_of_an_image_is_its_own_turn(double, found, monkeypatch):
    device, turns = backends.resolve("cuda")._device, []
    monkeypatch.setattr(cuda_projection, "MOST_EVENTS", 64)
    run = device.run

    def counted(work):
        double.state.launches.clear()
        result = run(work)
        turns.append([name for name, _ in double.state.launches].count("project"))
        return result

    monkeypatch.setattr(device, "run", counted)
    make_image(found, backend="cuda", iterations=2, **IMAGE)
    assert max(turns) == 1 and sum(turns) == 10


def test_running_out_of_memory_costs_one_call(double, reference, caplog):
    backends.resolve("cuda")
    double.state.refusals = 1
    assert reconstruct(reference).backend != "cuda" and "out of memory" in caplog.text
    on_card = list(map(double.asarray, reference.arrays))
    double.state.refusals = 1
    assert isinstance(reconstruct(*on_card).chi2, double.ndarray)
    for name, refusals in (("cuda", 1), ("auto", 2)):
        double.state.refusals = refusals
        with pytest.raises(BackendError, match=r"(?i)out of memory"):
            reconstruct(*on_card, backend=name)
    assert isinstance(reconstruct(*on_card).chi2, double.ndarray) and backends.cuda_fault() is None


def test_cupy_inputs_never_give_numpy_results_or_a_raw_error(double, reference):
    on_card = list(map(double.asarray, reference.arrays))
    backends.resolve("cuda")
    double.state.fail_when = __file__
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


def test_a_rejected_card_draws_a_warning(double, reference, caplog):
    double.state.refusals = 10**6
    assert reconstruct(reference).backend != "cuda" and "there is a GPU, but it is not used" in caplog.text


def test_buffers_wait_until_they_are_needed(double):
    Cuda()
    assert not double.state.pinned


@pytest.mark.parametrize(
    ("visible", "wanted"),
    [([None] * 3, "010"), (["0,1"] * 3, "010"), (["0,1", "1,0", "0,1"], "011")],
    ids=["plain", "set", "dask-cuda"],
)
def test_workers_spread_over_their_host_s_cards(double, monkeypatch, reference, visible, wanted):
    workers = {f"tcp://a:{port}": cards for port, cards in enumerate(visible)}
    turns, double.state.cards, used = card_turns(workers | {"tcp://b:1": None}), 2, ""
    for address, cards in workers.items():
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", cards or "")
        monkeypatch.setitem(backends._known, "cuda", card := Cuda(turns[address]))
        double.state.launch_thread = None
        assert reconstruct(reference).backend == "cuda"
        used += card.detail[12]
    assert used == wanted and turns["tcp://b:1"] == 0


def test_a_block_that_the_caller_has_just_freed_is_not_taken(double, reference):
    card = backends._known["cuda"] = Cuda()
    for size in cuda_vertices._BYTES:
        double.zeros(size * min(card._feeder._chunk, 512), np.uint8)  # its filling is still pending
    assert reconstruct(reference[:500], backend="cuda").counts()["ok"] > 400


def test_pinned_results_keep_their_limit_though_the_pool_rounds_up(double, monkeypatch):
    monkeypatch.setattr(cuda_pinned, "MOST_BYTES", 1_000_000)
    results, settings = cuda_pinned.PinnedResults(double), kernel_settings(Scanner(), 1, np.dtype(float))
    for n in (1000, 2000, 4000, 7000, 3000, 500):
        held = [results.new(n, settings) for _ in range(40)]
        assert held[0] is not None and held[-1] is None
        assert sum(size for _, size in double.state.pinned) <= 1_000_000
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


def test_the_doctor_gives_the_versions(double, trio):
    assert "NVRTC 12.9, driver for CUDA 12.4" in trio("doctor")[1]
