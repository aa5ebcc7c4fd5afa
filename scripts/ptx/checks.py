"""Every kernel's PTX against NumPy, and what it executes on typical work."""

from collections.abc import Iterator

import numpy as np

from trio_gpu import Scanner, Selection, reconstruct, simulate
from trio_gpu.backends.cuda_source import SIGNATURES
from trio_gpu.backends.numpy_backend import NumPy
from trio_gpu.backends.settings import DEFAULT_ITERATIONS, kernel_settings
from trio_gpu.backends.trials import SELF_TEST_ITEMS, check, self_test, vertex_trials
from trio_gpu.backends.world import Decay, new_key, world_of
from trio_gpu.coincidences.sorter import Sorter
from trio_gpu.fit.selection import completed, kernel_rules
from trio_gpu.fit.solver import Fit
from trio_gpu.imaging.listmode import Gaussians, good_vertices, pair_gaussians
from trio_gpu.imaging.mlem import rows_of
from trio_gpu.physics.body import water_cylinder
from trio_gpu.physics.materials import transport_tables
from trio_gpu.physics.mu_map import WATER_PER_CM
from trio_gpu.simulation import Cylinder
from trio_gpu.values.account import Account
from trio_gpu.values.grid import Grid
from trio_gpu.values.presets import preset
from trio_gpu.workflows.scans import simulate_scan

from .backend import PtxBackend
from .module import Cost, Error, Module

LEAST_LANE_SHARE, LEAST_VOXELS_A_SECTOR = 0.55, 2.0  # a sector holds four of the projector's sums
SCANNERS = {
    "Quadra": Scanner(),
    "550 ps": Scanner(crt_ps=550),
    "3 ns, eta 0.1": Scanner(crt_ps=3000, energy_eta=0.1),
    "as built": preset("quadra-as-built"),
}
_SOURCE = Cylinder(100, 200)


def agree_with_numpy(ptx: str) -> Module:
    """Plain, and then with fused products and every approximation off by as much as it may be."""
    plain = Module(ptx)
    for module, error in ((plain, Error.NONE), (Module(ptx, fuse=True), Error.MIXED)):
        backend = PtxBackend(module, error)
        self_test(backend, NumPy())
        if untried := set(SIGNATURES) - set(backend.device.costs):
            raise AssertionError(f"the self-test leaves out {untried}")
        check(backend, NumPy(), vertex_trials("550 ps", SCANNERS["550 ps"], False, SELF_TEST_ITEMS))
    return plain


def _projection(module: Module, events: Gaussians) -> dict[str, Cost]:
    grid, backend = Grid.covering((160, 160, 160), 2, (0, 0, 0)), PtxBackend(module)
    centred = Gaussians(events.position_mm[:48] / 10, events.terms_mm2[:48])
    ones = np.ones(grid.shape, np.float32)
    estimate = backend.estimate(ones, ones, None)
    estimate.projector(rows_of(centred, grid)).run(2, backend.device.upload(ones))  # type: ignore[arg-type]
    return backend.device.costs


def costs(module: Module) -> Iterator[tuple[str, Cost, int]]:
    """Each piece of work, what it took, and its number of items."""
    for name, scanner in SCANNERS.items():
        events, backend = simulate(512, _SOURCE, scanner), PtxBackend(module)
        backend.vertices("trio", kernel_settings(scanner, DEFAULT_ITERATIONS, events.times_ps.dtype), events.arrays, 1)
        yield f"vertex, {name}", backend.device.costs["vertex_trio"], len(events)
    for name in ("Quadra", "550 ps"):
        found = reconstruct(simulate(64, _SOURCE, SCANNERS[name]), backend="numpy")
        yield (
            f"projector, triples, {name}",
            _projection(module, next(good_vertices([found], None, Account())))["project"],
            48,
        )

    scanner, rng = Scanner(energy_fwhm_at_511=0.1), np.random.default_rng(0)
    for mbq in (10, 100):
        scan = simulate_scan(
            _SOURCE, scanner, activity_mbq=mbq, seconds=2e-3 / mbq, water_cylinder=(100, 200), backend="numpy"
        )
        hits, backend = next(scan.blocks())[0], PtxBackend(module)
        rules = kernel_rules(completed(Selection(), scanner), 0)
        got, wanted = (each.sort(hits, slice(0, len(hits)), rules) for each in (backend, NumPy()))
        np.testing.assert_array_equal(got.counts, wanted.counts)
        yield f"sorter, {mbq} MBq", backend.device.costs["sort"], len(hits)
    pairs = Sorter(Fit(scanner, backend="numpy", selection=Selection())).prompt_pairs(hits, 0)[1]
    yield "projector, pairs", _projection(module, pair_gaussians(pairs, scanner))["project"], 48

    for name in ("Quadra", "as built"):
        world = world_of(SCANNERS[name], water_cylinder((100, 200)), transport_tables(SCANNERS[name], WATER_PER_CM))
        for kind in (Decay.TWO_PHOTONS, Decay.THREE_PHOTONS):
            backend = PtxBackend(module)
            backend.transport(world, kind, _SOURCE.sample(rng, 1024), np.arange(1024), new_key(rng))
            cost = backend.device.costs["transport"]
            cost += backend.device.costs["write_singles"]
            yield f"transport, {int(kind)} photons, {name}", cost, 1024
    backend, ones = PtxBackend(module), np.ones((16, 16, 32), np.float32)
    estimate = backend.estimate(ones, ones, None)
    estimate.step(estimate.projector(np.ones((10, 1), np.float32)), 1, 1e-9, 0.1)
    yield "update, with the prior", backend.device.costs["update"], ones.size


def report(ptx: str) -> tuple[list[str], list[str]]:
    """Lines to print, and the limits that are broken."""
    lines, faults = ["the PTX agrees with NumPy, with no stray access and no race"], []
    for name, cost, items in costs(agree_with_numpy(ptx)):
        busy = cost.instructions / cost.issued / 32
        line = f"  {name:32}{cost.issued / items:9,.1f} warp instructions an item, {busy:4.0%} of lanes"
        if name.startswith("projector"):
            lanes, voxels = cost.atomics / cost.atomic_requests / 32, cost.atomics / cost.atomic_sectors
            line += f"; {cost.atomics / items:,.0f} atomics, on {lanes:.0%} of lanes, {voxels:.1f} a sector"
            if busy < LEAST_LANE_SHARE or voxels < LEAST_VOXELS_A_SECTOR:
                faults.append(name)
        lines.append(line)
    return lines, faults
