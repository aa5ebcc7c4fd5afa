"""The speeds and memory figures of docs/performance.md.

Given the folder of the scalar C baseline (speed.py and scalar.c), each speed is also a ratio to
that baseline, timed straight after it.
"""

import argparse
import importlib
import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
from measure_scans import QUADRA, water_scan, write_repeated
from serving import arrow_body, serve
from soak import json_body

from trio_gpu import Scanner, backends, image_files, make_image, reconstruct, reconstruct_files, simulate
from trio_gpu.backends.cuda import Cuda
from trio_gpu.backends.native import Native, instruction_sets
from trio_gpu.backends.settings import DEFAULT_ITERATIONS, kernel_settings
from trio_gpu.backends.world import Decay, new_key, world_of
from trio_gpu.fit.solver import Fit
from trio_gpu.fit.verdict import verdict
from trio_gpu.formats.schema import metadata
from trio_gpu.formats.writers.tables import write_tables
from trio_gpu.physics.body import water_cylinder
from trio_gpu.simulation import Cylinder, Sphere
from trio_gpu.values.presets import PRESETS, preset
from trio_gpu.values.vertices import arrays_of
from trio_gpu.workflows.bench import bench_events, rate
from trio_gpu.workflows.connection import ARROW


def report(what: str, per_second: float, more: str = "") -> None:
    ratio = ""
    if speed := sys.modules.get("speed"):
        baseline = rate(partial(speed.baseline, *speed.events(50_000)), 50_000)
        ratio = f", {per_second / baseline:.2f}x the baseline's {baseline / 1e6:.3f} M/s"
    print(f"{what}: {per_second / 1e6:.3f} M/s{ratio}{more}", flush=True)


def kernel() -> None:
    events = bench_events(10_000_000)
    settings = kernel_settings(PRESETS["quadra"], DEFAULT_ITERATIONS, np.dtype(float))
    for build in instruction_sets():
        report(build, rate(partial(Native(build).vertices, "trio", settings, events[:1_000_000].arrays, 1), 1_000_000))
    for name in ("native", "numpy"):
        backends.resolve(name)
        tracemalloc.start()
        found = reconstruct(*events.arrays, backend=name)
        working = tracemalloc.get_traced_memory()[1] - sum(array.nbytes for array in arrays_of(found))
        tracemalloc.stop()
        print(f"{name}: {working / 1e6:.1f} MB of working memory at 10 M events")


def service() -> None:
    events = bench_events(500_000)
    with serve() as running:
        for kind, encode, n in ((ARROW, arrow_body, 500_000), ("application/json", json_body, 20_000)):
            if running.post(body := encode(events[:n]), kind).status != 200:
                sys.exit(f"the service refused {kind}")
            report(f"{kind}, batches of {n:,}", rate(partial(running.post, body, kind), n))
            for size, repeats in ((1, 500), (1000, 300), (100_000, 100)):
                body, seconds = encode(events[:size]), []
                for _ in range(repeats):
                    start = time.perf_counter()
                    running.post(body, kind)
                    seconds.append(time.perf_counter() - start)
                print(
                    "  {:,} events: p50 {:.1f} ms, p99 {:.1f} ms".format(size, *1e3 * np.quantile(seconds, [0.5, 0.99]))
                )


def _run(*arguments: object) -> tuple[float, float, float]:
    """A trio command's seconds, the cores that it kept busy, and its peak memory in MB."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "trio_gpu", *map(str, arguments)], stdout=subprocess.DEVNULL)
    peak_kb, status = 0, Path(f"/proc/{process.pid}/status")
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:  # the peak in its rusage would include this process's
        peak_kb = max([peak_kb, *map(int, re.findall(r"VmHWM:\s+(\d+)", status.read_text()))])
        time.sleep(0.01)
    (_, code, usage), seconds = ended, time.perf_counter() - start
    if code:
        sys.exit(f"trio {arguments[0]} failed")
    return seconds, (usage.ru_utime + usage.ru_stime) / seconds, peak_kb / 1e3


def _command(what: str, n: int, *arguments: object) -> None:
    seconds, cores, peak_mb = _run(*arguments)
    report(f"{what}, {n / 1e6:.3g} M", n / seconds, f"; {seconds:.1f} s on {cores:.1f} cores, peak {peak_mb:.0f} MB")


def files() -> None:
    for ending in ("parquet", "csv"):
        for n in (2_000_000, 20_000_000):
            with tempfile.TemporaryDirectory() as folder:
                events, vertices = Path(folder, f"events.{ending}"), Path(folder, f"vertices.{ending}")
                _command(f"simulate to {ending}", n, "simulate", "-n", n, "--cylinder", "100,200", "-o", events)
                _command(f"{ending} to {ending}", n, "reconstruct", events, "-o", vertices)


def hits() -> None:
    """A row per hit, with a decay's three rows as far apart as the file allows."""
    events = bench_events(100_000)
    for n in (2_000_000, 20_000_000):

        def tables(n: int = n) -> Iterator[Any]:
            for hit, first in itertools.product(range(3), range(0, n, len(events))):
                columns = dict(zip(("x_mm", "y_mm", "z_mm"), events.positions_mm[:, hit].T.astype("f4"), strict=True))
                columns |= {"t_ps": events.times_ps[:, hit], "e_kev": events.energies_kev[:, hit].astype("f4")}
                yield pa.table(columns | {"event_id": first + np.arange(len(events))})

        with tempfile.TemporaryDirectory() as folder:
            write_tables(path := Path(folder, "hits.parquet"), tables(), lambda: metadata("events", PRESETS["quadra"]))
            _command("hits to parquet", n, "reconstruct", path, "-o", Path(folder, "vertices.parquet"))


def scans() -> None:
    """Rates count the annihilations alone, beside which there are 1.46 times as many decays of Lu-176."""
    with tempfile.TemporaryDirectory() as folder:
        water_scan(10, 1).mu_map().save(mu_map := Path(folder, "mu.nii"))
        water, output = ("--water-cylinder", "100,200"), Path(folder, "singles.arrow")
        cases = {"water": water, "water, no Lu-176": (*water, "--intrinsic-mbq", 0), "2 mm map": ("--mu-map", mu_map)}
        for (name, body), seconds in [*itertools.product(cases.items(), [1]), (("water", water), 0.1)]:
            options = "--cylinder", "100,200", "--activity-mbq", 10, "--seconds", seconds, "--threads", 1
            _command(f"simulate-scan, {name}", int(1e7 * seconds), "simulate-scan", *options, *body, "-o", output)


def _with_ids(table: Any, path: Path) -> Scanner:
    """Writes the singles as crystals would record them whose gains differ by 10% and whose clocks by 300 ps."""
    ring, rng = QUADRA.geometry, np.random.default_rng(0)
    gain, offset_ps = rng.normal(1, 0.1, ring.count).astype("f4"), rng.normal(0, 300, ring.count).round()
    crystal = ring.crystal_at(np.array([table[f"{axis}_mm"] for axis in "xyz"]), 1).astype("i4")
    recorded = {"t_ps": table["t_ps"].to_numpy() + offset_ps.astype(int)[crystal]}
    recorded |= {"crystal": crystal, "e_kev": table["e_kev"].to_numpy() * gain[crystal]}
    pyarrow.feather.write_feather(pa.table(recorded).sort_by("t_ps"), path, "uncompressed", chunksize=1 << 19)
    crystals = pa.table(ring.as_table() | {"gain": gain, "offset_ps": offset_ps})
    return Scanner(crystals=crystals, energy_eta=QUADRA.energy_eta)


def singles() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, output = Path(name), Path(name, "vertices.parquet")
        n = water_scan(100, 1.6e7, truth=False).save(folder / "100 MBq.arrow")
        report("100 MBq.arrow", rate(partial(reconstruct_files, folder / "100 MBq.arrow", output), n))
        table = water_scan(10, 1e7, truth=False).to_arrow()
        write_tables(folder / "ours.parquet", map(pa.table, table.to_batches()), lambda: metadata("singles", QUADRA))
        pyarrow.parquet.write_table(table, folder / "pyarrow.parquet", use_dictionary=False)
        pyarrow.feather.write_feather(table, folder / "pyarrow.feather")
        cases = dict.fromkeys(("ours.parquet", "pyarrow.parquet", "pyarrow.feather"), QUADRA)
        cases["ids.arrow"] = _with_ids(table, folder / "ids.arrow")
        for file, scanner in cases.items():
            report(file, rate(partial(reconstruct_files, folder / file, output, scanner), len(table)))
        for times in (1, 5):
            n = write_repeated(table, 1, times, path := folder / "positions.arrow")
            report(f"positions.arrow, {times} s", rate(partial(reconstruct_files, path, output), n))
            _command("the command", n, "reconstruct", path, "-o", output)


def fractions() -> None:
    """The README's phantom, for 1.5 ms to 10 s. The longer scans repeat one second."""
    sources = [Cylinder(70, 100), Sphere(18, (35, 0, 0), 3), Sphere(18, (-35, 0, 0), 0.1)]
    body: dict[str, Any] = {"water_cylinder": (70, 100), "three_photon_fraction": (0.005, 0.005, 0.29)}
    scan, found = water_scan(10, 1e7, source=sources, truth=False, **body), {}
    table = scan.to_arrow()
    with tempfile.TemporaryDirectory() as folder:
        scan.mu_map().save(mu_map := Path(folder, "mu.nii"))
        options = "--mu-map", mu_map, "--fov-mm", "auto", "-o", Path(folder, "f.nii.gz")
        for part, times in ((table[:50_000], 1), (table, 1), (table, 2), (table, 10)):
            n = write_repeated(part, 1, times, path := Path(folder, "singles.arrow"))
            found[times] = _run("ratio", path, *options)
            print("{:,} singles: {:.1f} s on {:.1f} cores, peak {:.0f} MB".format(n, *found[times]), flush=True)
    seconds, _, peak_mb = np.add(found[10], np.subtract(found[10], found[2]) * 590 / 8)
    print(f"ten minutes, in a straight line: {seconds / 60:.0f} min, {peak_mb / 1e3:.1f} GB")
    print(f"trio --help: {min(_run('--help')[0] for _ in range(5)):.2f} s")


def transport() -> None:
    rng = np.random.default_rng(0)
    places = Cylinder(100, 200).sample(rng, 32_768)
    for name, build in itertools.product(("quadra", "quadra-as-built"), instruction_sets()):
        world = world_of(preset(name), water_cylinder((100, 200)))
        run = partial(Native(build).transport, world, Decay.TWO_PHOTONS, places, new_key(rng))
        report(f"two-photon decays in {name}, {build}", rate(run, places.shape[1]))


def mlem() -> None:
    found = reconstruct(*simulate(50_000, Cylinder(60, 100)).arrays)
    for threads in (1, 2):
        run = partial(make_image, found, fov_mm=(200,) * 3, iterations=5, threads=threads)
        report(f"MLEM event-iterations, 2 mm voxels, threads={threads}", rate(run, 5 * len(found)))
    scan = water_scan(10, 5e6, source=Cylinder(60, 100), water_cylinder=(60, 100), truth=False)
    ticks: list[float] = []
    image = image_files(
        scan,
        photons=2,
        fov_mm=(200,) * 3,
        accept="no-map",
        iterations=4,
        threads=1,
        callback=lambda *_: ticks.append(time.perf_counter()),
    )
    report("MLEM event-iterations of pairs, threads=1", image.events_used / float(np.median(np.diff(ticks))))


def corrections() -> None:
    scan, ticks = water_scan(2, 2.5e7, three_photon_fraction=1, intrinsic_mbq=0), list[float]()
    with tempfile.TemporaryDirectory() as folder:
        triples = reconstruct_files(scan, path := Path(folder, "vertices.parquet"), pairs=True).triples
        mu_map, start = scan.mu_map(), time.perf_counter()
        image_files(path, mu_map=mu_map, fov_mm=(240,) * 3, callback=lambda *_: ticks.append(time.perf_counter()))
    iterations = (ticks[-1] - ticks[0]) * 20 / 19
    print(f"{triples:,} triples: {ticks[-1] - start - iterations:.0f} s before 20 iterations of {iterations:.0f} s")


def staging() -> None:
    """Through the tests' stand-in for CuPy, with a device that does nothing."""
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests/cuda_double"))
    state = importlib.import_module("cupy").state
    state.free_bytes, state.idle = 8 << 30, True
    events, settings = bench_events(4_000_000), kernel_settings(PRESETS["quadra"], DEFAULT_ITERATIONS, np.dtype(float))
    backends_timed = Cuda(), Native()
    for kind in (np.float64, np.float32):
        arrays = events.positions_mm.astype(kind), events.times_ps, events.energies_kev.astype(kind)
        calls = [partial(each.vertices, "trio", settings, arrays, None) for each in backends_timed]
        staged, solved = (rate(call, len(events)) / 1e6 for call in calls)
        print(f"{kind.__name__}: staging {staged:.0f} M/s, which is {staged / solved:.1f}x native's {solved:.1f}")


def verdicts() -> None:
    events, fit = bench_events(1_000_000), Fit(PRESETS["quadra"])
    share = rate(partial(reconstruct, events), 1) / rate(partial(verdict, events, fit.solve(events).chi2, fit), 1)
    print(f"the verdict is {share:.2%} of a call with 1 M events")


if __name__ == "__main__":
    measures = kernel, service, files, hits, scans, transport, singles, fractions, mlem, corrections, staging, verdicts
    parts = {part.__name__: part for part in measures}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--baseline", metavar="FOLDER")
    arguments = parser.parse_args()
    if arguments.baseline:
        sys.path.append(arguments.baseline)
        importlib.import_module("speed")
    parts[arguments.part]()
