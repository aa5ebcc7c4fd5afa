"""`make gpu-check`: does this GPU agree with the CPU, and how fast is it?"""

import sys
from functools import partial
from typing import Any

import numpy as np

from trio_gpu import Events, backends, make_image, reconstruct
from trio_gpu.backends.settings import METHODS
from trio_gpu.workflows.bench import bench_events, rate


def main(n: int = 4_000_000) -> int:
    gpu = backends.probe("cuda")
    if isinstance(gpu, str):
        print(f"no usable GPU: {gpu}")
        return 1
    import cupy

    def on_card(events: Events) -> tuple[Any, Any, Any]:
        positions, times, energies = map(cupy.asarray, events.arrays)
        return positions, times, energies

    print(f"{gpu.detail}: the self-test passed")
    events, shares = bench_events(n), []
    some, cpu = events[:600_000], "numpy" if isinstance(backends.probe("native"), str) else "native"
    for method in METHODS:
        got, wanted = (reconstruct(*some.arrays, method=method, backend=name) for name in ("cuda", cpu))
        close = np.isclose(got.position_mm, wanted.position_mm, rtol=0, atol=0.1, equal_nan=True).all(axis=1)
        shares.append((close & (got.status == wanted.status)).mean())
        print(f"{method}: {shares[-1]:.4%} of {len(some):,} events within 0.1 mm of {cpu}, with the same status")

    host = reconstruct(*some.arrays, backend="cuda")
    device = reconstruct(*on_card(some), backend="cuda")
    same = np.array_equal(device.position_mm.get(), host.position_mm, equal_nan=True)  # type: ignore[attr-defined]
    print(f"CuPy arrays in and out: {'the same' if same else 'DIFFERENT'} vertices")

    few = reconstruct(*events[:20_000].arrays, backend=cpu)
    image = partial(make_image, few, voxel_mm=4, iterations=3)
    on_gpu, on_cpu = image(backend="cuda").data, image(backend=cpu).data
    difference = np.abs(on_gpu - on_cpu).max() / on_cpu.max()
    print(f"MLEM: the largest difference is {difference:.1e} of the peak")

    for label, (positions, times, energies) in (("NumPy", events.arrays), ("CuPy", on_card(events))):
        speed = rate(partial(reconstruct, positions, times, energies, backend="cuda"), n)
        print(f"cuda, {label} arrays: {speed:,.0f} events/s")
    print(f"{cpu}: {rate(partial(reconstruct, *some.arrays, backend=cpu), len(some)):,.0f} events/s")
    passed = min(shares) >= 0.999 and same and difference < 1e-3
    print("passed" if passed else "FAILED")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
