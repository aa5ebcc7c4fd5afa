"""Timing that depends on the energy, each crystal's own axes, and block readout."""

import dataclasses

import numpy as np
import oracle
import pyarrow as pa
import pytest
from scanners import BARREL, ROW, table_of, turned
from scipy.spatial.transform import Rotation

from trio_gpu import Events, Scanner, Status, reconstruct, simulate, simulate_scan
from trio_gpu.simulation import Cylinder, Kind

SLOW_AND_SOFT = Scanner(crt_ps=300, timing_power=0.5)


def within_ellipsoid(found, true_mm):
    error = found.position_mm - true_mm
    chi2 = (error * np.linalg.solve(found.covariance_mm2.astype(float), error[..., None])[..., 0]).sum(axis=1)
    return (chi2 < 7.815).mean()


def test_each_hit_s_timing_is_weighed_as_the_oracle_weighs_it(backend):
    events = simulate(150, Cylinder(100, 200), SLOW_AND_SOFT)
    best = oracle.best_cost(*events.arrays, SLOW_AND_SOFT, events.true_position_mm)
    assert oracle.missed(reconstruct(events, backend=backend), events, SLOW_AND_SOFT, best).sum() <= 1
    evenly = reconstruct(*events.arrays, Scanner(crt_ps=400), backend=backend)
    assert oracle.missed(evenly, events, SLOW_AND_SOFT, best).mean() > 0.3


@pytest.mark.parametrize("method", ["trio", "treco"])
def test_chi2_and_the_selection_follow_the_timing(method):
    events = simulate(20_000, Cylinder(100, 200), SLOW_AND_SOFT)
    found = reconstruct(events, method=method)
    good = found.status == Status.OK
    assert 0.93 < within_ellipsoid(found[good], events.true_position_mm[good]) < 0.98
    if method == "trio":
        assert np.median(found.chi2) == pytest.approx(2.37, rel=0.08)
        limits = [reconstruct(events[:9], scanner=s, select="standard") for s in (SLOW_AND_SOFT, Scanner(crt_ps=300))]
        assert limits[0].selection.window_ps > limits[1].selection.window_ps


def test_turning_the_scanner_and_its_events_turns_the_covariance(backend):
    events, turn = simulate(300, Cylinder(40, 80), BARREL), Rotation.from_rotvec([0.32, 0.24, 0]).as_matrix()
    tilted = Scanner(crystals=pa.table(turned(table_of(BARREL), 0.4)), energy_fwhm_at_511=0.1)
    upright = dataclasses.replace(tilted, crystals=BARREL.geometry)
    found = reconstruct(events, scanner=upright, backend=backend)
    moved = Events(events.positions_mm @ turn.T, *events.arrays[1:], raw=events.raw)
    again = reconstruct(moved, scanner=tilted, backend=backend)
    assert np.median(np.linalg.norm(again.position_mm - found.position_mm @ turn.T, axis=1)) < 0.1
    change = np.linalg.solve(again.covariance_mm2, turn @ found.covariance_mm2 @ turn.T)
    assert np.median(np.abs(np.linalg.eigvals(change) - 1).max(axis=1)) < 0.05


def test_block_readout_needs_its_model():
    """Hits are read out at mid-depth, but photons stop nearer the front and scatter within their block."""
    scanner, source = Scanner(energy_fwhm_at_511=0.1, intrinsic_mbq=0), Cylinder(100, 200)
    singles = simulate_scan(source, scanner, activity_mbq=1, seconds=0.08, three_photon_fraction=1).to_arrow()
    found = reconstruct(singles)
    found = found[found.labels["true_kind"] == Kind.TRUE]
    true_mm = np.column_stack([found.labels[f"true_{name}"] for name in ROW[0]])
    assert len(found) > 5000 and 0.93 < within_ellipsoid(found, true_mm) < 0.97
