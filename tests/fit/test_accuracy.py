"""Every backend against the reference data, the paper's equations and known vertices."""

from functools import cache

import numpy as np
import oracle
import pytest
from conftest import HERE

from trio_gpu import Scanner, Status, reconstruct, simulate
from trio_gpu.physics.decay import three_photons
from trio_gpu.simulation import Point

LIGHT = 0.299792458


def test_reference_maxima(backend, reference):
    maxima = np.loadtxt(HERE / "data/vertices.csv", delimiter=",", skiprows=1)[:, :3]
    found = reconstruct(*reference.arrays, backend=backend)
    assert found.backend == backend
    assert ((np.linalg.norm(found.position_mm - maxima, axis=1) < 0.1) & (found.status == 0)).mean() >= 0.999


@cache
def solved(crt_ps, eta, radius_mm):
    scanner, events = oracle.wide_source(crt_ps, eta, radius_mm, 600)
    return scanner, events, oracle.best_cost(*events.arrays, scanner, events.true_position_mm)


@pytest.mark.parametrize("values", [(60, 0.1, 410), (60, 3.5, 150), (3000, 0.1, 150), (3000, 3.5, 410), (500, 1, 300)])
def test_very_different_scanners(backend, values):
    scanner, events, best = solved(*values)
    found = reconstruct(*events.arrays, scanner, backend=backend)
    noisy = found.status == Status.ILL_CONDITIONED  # the maximum itself must still be right
    assert noisy.mean() <= (0.06 if scanner.crt_ps > 1000 else 0)
    found.status[noisy] = Status.OK
    assert oracle.missed(found, events, scanner, best).mean() <= 0.005


@pytest.mark.parametrize("values", [(3000, 0.1, 150), (3000, 0.1, 410), (3000, 3.5, 410)])
def test_a_covariance_that_depends_on_rounding_is_not_ok(values):
    _, events = oracle.wide_source(*values, 10_000)
    a, b = (reconstruct(events, backend=name) for name in ("auto", "numpy"))
    if a.backend == "numpy":
        pytest.skip("needs a second backend")
    good = (a.status == 0) & (b.status == 0)
    ratio = np.trace(a.covariance_mm2[good], axis1=1, axis2=2) / np.trace(b.covariance_mm2[good], axis1=1, axis2=2)
    assert good.mean() > 0.9 and (np.abs(np.log(ratio)) > 0.2).mean() < 0.0015 and 1 / 9 < ratio.min() < ratio.max() < 9


def exact_events(n=500):
    rng = np.random.default_rng(3)
    direction, energy = three_photons(rng, n)
    keep = energy.min(axis=0) > 50
    vertex, flight = rng.uniform(-100, 100, (n, 3))[keep], rng.uniform(200, 500, (n, 3))[keep]
    positions = vertex[:, None] + flight[..., None] * direction.T[keep]
    return vertex, (positions, 1000 + flight / LIGHT, energy.T[keep])


@pytest.mark.parametrize("method", ["trio", "treco", "ereco"])
@pytest.mark.filterwarnings("ignore:.*radius or length is wrong")
def test_exact_events_give_their_vertex(backend, method):
    vertex, arrays = exact_events()
    found = reconstruct(*arrays, Scanner(20, 0.2), method, backend)
    assert (found.status == 0).all()
    assert np.quantile(np.linalg.norm(found.position_mm - vertex, axis=1), 0.99) < 0.05
    assert np.quantile(np.abs(found.time_ps - 1000), 0.99) < 0.2


def test_chi2_and_time_follow_the_paper(backend, reference):
    found = reconstruct(*reference.arrays, backend=backend)
    at = found.position_mm.astype(float)
    time, energy, _ = oracle.terms(at[:, None], *reference.arrays, Scanner())
    np.testing.assert_allclose(found.chi2, (time + energy)[:, 0], atol=0.01)
    flights = np.linalg.norm(reference.positions_mm - at[:, None], axis=2)
    np.testing.assert_allclose(found.time_ps, (reference.times_ps - flights / LIGHT).mean(axis=1), atol=0.01)


def test_ereco_balances_the_momenta(backend, reference):
    found = reconstruct(*reference.arrays, method="ereco", backend=backend)
    good = found.status == 0
    flight = reference.positions_mm[good] - found.position_mm[good, None]
    momentum = (reference.energies_kev[good, :, None] * flight / np.linalg.norm(flight, axis=2, keepdims=True)).sum(1)
    assert np.quantile(np.linalg.norm(momentum, axis=1), 0.99) < 0.1
    assert 0.7 < good.mean() < 0.85 and set(found.status[~good]) == {Status.NO_SOLUTION}


def test_treco_takes_the_later_of_two_roots_and_flags_the_outside(backend):
    hits = np.array([[-100.0, 0, 0], [0, 30, 0], [100, 0, 0]])
    times = np.linalg.norm(hits - (0, 400, 0), axis=1) / LIGHT  # a decay at time 0, which has a nearer twin
    for radius, status in ((410, Status.OK), (20, Status.OUTSIDE_SCANNER)):
        found = reconstruct([hits], [times], [[340] * 3], Scanner(radius_mm=radius), "treco", backend)
        flights = np.linalg.norm(hits - found.position_mm[0], axis=1) / LIGHT
        np.testing.assert_allclose(times - flights, found.time_ps[0], atol=0.5)
        assert found.time_ps[0] > 1000 and found.status[0] == status


@pytest.mark.parametrize("place", [(0, 0, 0), (200, 0, 0), (0, 100, 300)])
def test_the_95_percent_ellipsoid_holds_the_truth(backend, place):
    events = simulate(3000, Point(*place), seed=4)
    found = reconstruct(*events.arrays, backend=backend)
    miss, covariance = (found.position_mm - place)[found.status == 0], found.covariance_mm2[found.status == 0]
    distance = (miss * np.linalg.solve(covariance, miss[..., None])[..., 0]).sum(axis=1)
    assert 0.92 < (distance < 7.815).mean() < 0.98
    assert np.linalg.eigvalsh(covariance.astype(float)).min() > 0


@pytest.mark.parametrize("method", ["trio", "treco", "ereco"])
def test_covariance_agrees_with_numpy(backend, reference, method):
    got, wanted = (reconstruct(*reference.arrays, method=method, backend=name) for name in (backend, "numpy"))
    good = (got.status == 0) & (wanted.status == 0)
    difference = np.abs(got.covariance_mm2 - wanted.covariance_mm2).max(axis=(1, 2))[good]
    assert np.quantile(difference / np.abs(wanted.covariance_mm2).max(axis=(1, 2))[good], 0.99) < 0.01
    assert (got.status == wanted.status).mean() > 0.999


def test_thickness_across_the_plane_comes_from_the_crystals(backend):
    turn = 2 * np.pi / 3 * np.arange(3)
    hits = 420 * np.column_stack([np.cos(turn), np.sin(turn), np.zeros(3)])
    found = reconstruct([hits], [[0, 0, 0]], [[1022 / 3] * 3], backend=backend)
    assert found.covariance_mm2[0, 2, 2] == pytest.approx((1060 / 320) ** 2 / 12 / 3, rel=0.01)  # the mean of three


@pytest.mark.filterwarnings("ignore:the data do not fit")
def test_an_unfinished_search_says_so_and_nelder_mead_finishes_it(reference, monkeypatch):
    maxima = np.loadtxt(HERE / "data/vertices.csv", delimiter=",", skiprows=1)[:, :3]
    monkeypatch.setattr("trio_gpu.backends.numpy_kernels.descent.MAX_STEPS", 1)  # Nelder-Mead gets the bare guess
    for iterations, least, most in ((0, 0.9, 1), (10, 0.05, 0.9), (60, 0, 0.01)):
        found = reconstruct(*reference.arrays, backend="numpy", iterations=iterations)
        assert least <= (found.status == Status.NOT_CONVERGED).mean() <= most
        assert np.quantile(np.linalg.norm(found.position_mm - maxima, axis=1)[found.status == 0], 0.99) < 3


@pytest.mark.filterwarnings("ignore:the data do not fit")
def test_more_iterations_finish_hard_searches(backend):
    events = simulate(3000, accidental=1, seed=5)  # on too sharp a scanner, these have long, curved valleys
    few, many = (reconstruct(*events.arrays, Scanner(5, 0.05), backend=backend, iterations=k) for k in (0, 100))
    unfinished = few.status == Status.NOT_CONVERGED
    assert unfinished.any() and np.isfinite(few.position_mm[unfinished]).all()
    assert (many.chi2[unfinished] < few.chi2[unfinished]).mean() > 0.5
