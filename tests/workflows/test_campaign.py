import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import pytest

from trio_gpu import InputError, run_campaign, simulate, write_events


def make_inputs(folder, count, n):
    paths = [folder / f"run{k}.parquet" for k in range(count)]
    for k, path in enumerate(paths):
        write_events(simulate(n, seed=k), path)
    return paths


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.endswith(".done")}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
def test_a_worker_killed_midway_changes_nothing(tmp_path):
    paths, address_file = make_inputs(tmp_path, 6, 5000), tmp_path / "scheduler.json"
    options = {"backend": "numpy", "iterations": 150}  # slow enough to be caught in the act
    local = run_campaign(paths, tmp_path / "local", **options)

    def dask(*arguments):
        common = [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            address_file,
        ]
        return subprocess.Popen([sys.executable, "-m", "dask", *arguments, *common], stderr=subprocess.DEVNULL)

    processes = [dask("scheduler", "--port", "0"), *(dask("worker", "--no-nanny", "--nthreads", "1") for _ in range(2))]
    try:
        with distributed.Client(scheduler_file=address_file, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, 120)
        with ThreadPoolExecutor() as pool:
            address = json.loads(address_file.read_text())["address"]
            running = pool.submit(run_campaign, paths, tmp_path / "dask", scheduler=address, **options)
            wait_for(lambda: len(list(tmp_path.glob("dask/.*.parquet.????????.partial"))) == 2)
            processes[1].kill()
            account = running.result(180)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert contents(tmp_path / "dask") == contents(tmp_path / "local") and len(contents(tmp_path / "dask")) == 6
    assert account.statuses == local.statuses and account.triples == 30_000


def test_a_rerun_redoes_only_what_is_missing_or_changed(tmp_path):
    paths, out = make_inputs(tmp_path, 4, 100), tmp_path / "out"
    good = paths[0].read_bytes()
    paths[0].write_bytes(good[:500])
    with pytest.raises(InputError, match=r"1 of 4 parts failed, and 3 are finished: .*run0"):
        run_campaign(paths, out)
    paths[0].write_bytes(good)
    write_events(simulate(7), paths[1])
    (out / "run2.vertices.parquet").unlink()
    account = run_campaign(paths, out)
    assert account.notes[-1] == "3 parts written, 1 skipped as finished" and account.triples == 307
    assert run_campaign(paths, out, method="treco").notes[-1] == "4 parts written, 0 skipped as finished"


@pytest.mark.slow
def test_a_local_cluster_with_inputs_of_one_name(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        make_inputs(tmp_path / name, 1, 100)
    command = "-m trio_gpu reconstruct a/run0.parquet b/run0.parquet -o out --workers 2 --part-format csv"
    done = subprocess.run([sys.executable, *command.split()], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "200 ok" in done.stdout and len(list(tmp_path.glob("out/*.csv"))) == 2
