"""`make gpu-check`: does each kernel on this GPU agree with the CPU, and how fast is it?"""

import sys
from functools import partial
from typing import Any

import numpy as np

from trio_gpu import Events, Selection, backends, make_image, reconstruct, simulate, simulate_scan
from trio_gpu.backends.settings import METHODS
from trio_gpu.fit.selection import completed, kernel_rules
from trio_gpu.simulation import Cylinder
from trio_gpu.values.hits import join_hits
from trio_gpu.workflows.bench import bench_events, rate


def on_card(events: Events) -> tuple[Any, Any, Any]:
    import cupy

    positions, times, energies = map(cupy.asarray, events.arrays)
    return positions, times, energies


def vertices(n: int, cpu: str) -> bool:
    events, shares = bench_events(n), []
    some = events[:600_000]
    for method in METHODS:
        got, wanted = (reconstruct(some, method=method, backend=name) for name in ("cuda", cpu))
        close = np.isclose(got.position_mm, wanted.position_mm, rtol=0, atol=0.1, equal_nan=True).all(axis=1)
        shares.append((close & (got.status == wanted.status)).mean())
        print(f"{method}: {shares[-1]:.4%} of {len(some):,} events within 0.1 mm of {cpu}, with the same status")

    host, device = reconstruct(some, backend="cuda"), reconstruct(*on_card(some), backend="cuda")
    same = np.array_equal(device.position_mm.get(), host.position_mm, equal_nan=True)  # type: ignore[attr-defined]
    print(f"CuPy arrays in and out: {'the same' if same else 'DIFFERENT'} vertices")
    for label, (positions, times, energies) in (("NumPy", events.arrays), ("CuPy", on_card(events))):
        speed = rate(partial(reconstruct, positions, times, energies, backend="cuda"), n)
        print(f"cuda, {label} arrays: {speed:,.0f} events/s")
    print(f"{cpu}: {rate(partial(reconstruct, some, backend=cpu), len(some)):,.0f} events/s")
    return min(shares) >= 0.999 and same


def images(n: int, cpu: str) -> bool:
    found = reconstruct(simulate(n // 20, Cylinder(40, 60)), backend=cpu)
    image = partial(make_image, found, voxel_mm=4, iterations=3, prior_strength=0.05)
    on_gpu, on_cpu = image(backend="cuda").data, image(backend=cpu).data
    difference = np.abs(on_gpu - on_cpu).max() / on_cpu.max()
    print(f"MLEM with the prior: the largest difference is {difference:.1e} of the peak")
    print(f"cuda: {rate(partial(image, backend='cuda'), 3 * len(found)):,.0f} event-iterations/s")
    return difference < 1e-3


def concentrated_source(n: int, cpu: str) -> bool:
    """All events add to the same few voxels, as a float32 sum cannot bear."""
    rows, ones = np.array([[2.2, 1.9, 2.1, 0.5, 0.5, 0.5, 0, 0, 0, 0]], "f4").T, np.ones((5, 5, 5), "f4")
    one = backends.resolve(cpu).estimate(ones, ones, 1).projector(rows).back(np.ones(1))
    many = backends.resolve("cuda").estimate(ones, ones, None).projector(rows.repeat(n, axis=1)).back(np.ones(n))
    error = many.max() / (n * float(one.max())) - 1
    print(f"{n:,} events from one point: the peak is off by {error:+.4%}")
    return abs(error) < 1e-3


def scans(n: int, cpu: str) -> bool:
    options: dict[str, Any] = {"activity_mbq": 50, "seconds": n / 200e6, "water_cylinder": (100, 200)}
    options["three_photon_fraction"] = 0.3
    made = [simulate_scan(Cylinder(100, 200), backend=name, **options) for name in ("cuda", cpu)]
    got, hits = (join_hits([block for block, _ in scan.blocks()]) for scan in made)
    energy = got.energy_kev.sum(dtype=float) / hits.energy_kev.sum(dtype=float)
    print(f"transport: {len(got):,} singles beside {len(hits):,} on {cpu}, with {energy:.4f} of their energy")
    print(f"cuda: {rate(made[0].to_arrow, n // 4):,.0f} annihilations/s")

    arguments = hits, slice(0, len(hits)), kernel_rules(completed(Selection(), made[0].scanner), 0)
    counts, wanted = (backends.resolve(name).sort(*arguments).counts for name in ("cuda", cpu))
    print(f"sorter: the counts {counts.tolist()} beside {wanted.tolist()}")
    print(f"cuda: {rate(partial(backends.resolve('cuda').sort, *arguments), len(hits)):,.0f} singles/s")
    alike = max(abs(len(got) / len(hits) - 1), abs(energy - 1)) < 4 / np.sqrt(len(hits))
    table = made[1].to_arrow()
    on_gpu, on_cpu = (len(reconstruct(table, backend=name)) for name in ("cuda", cpu))
    print(f"singles to vertices: {on_gpu:,} good triples beside {on_cpu:,}")
    print(f"cuda: {rate(partial(reconstruct, table, backend='cuda'), len(table)):,.0f} singles/s, with the host's part")
    return alike and np.allclose(counts, wanted, rtol=1e-4, atol=1) and abs(on_gpu - on_cpu) <= 1 + 0.002 * on_cpu


def main(n: int = 4_000_000) -> int:
    gpu = backends.probe("cuda")
    if isinstance(gpu, str):
        print(f"no usable GPU: {gpu}")
        return 1
    print(f"{gpu.detail}; {backends.cuda_versions()}: the self-test passed")
    cpu = "numpy" if isinstance(backends.probe("native"), str) else "native"
    checks = {vertices: n, images: n, concentrated_source: 25 * n // 2, scans: n}
    failed = [check.__name__ for check, size in checks.items() if not check(size, cpu)]
    print(f"FAILED: {', '.join(failed)}" if failed else "passed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
