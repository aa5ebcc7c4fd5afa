"""Bad input gets a status or an error, and spoils nothing else."""

import numpy as np
import pytest
from conftest import same
from findings import despite

from trio_gpu import InputError, RefusedError, Status, reconstruct

METHODS = ["trio", "treco", "ereco"]


@pytest.mark.parametrize("method", METHODS)
def test_each_fault_has_its_status_and_spoils_no_other_event(backend, reference, method):
    p, t, e = reference[:333].arrays
    before = reconstruct(p, t, e, method=method, backend=backend)
    p[0, 1, 2], t[17, 0], e[30, 2], p[31, 0, 0], t[32, 1], e[33, 0] = np.nan, np.nan, np.nan, np.inf, -np.inf, np.inf
    p[34, 0, 0], e[64, 1], e[65, 0] = 1e300, 0, -5
    p[100, 2] = p[100, 0]
    p[101, 2] = 0.3 * p[101, 0] + 0.7 * p[101, 1]
    e[200] /= 1000
    t[332] += 1e19
    expected = dict.fromkeys([0, 17, 30, 31, 32, 33, 34], Status.NOT_FINITE)
    expected |= {64: Status.NONPOSITIVE_ENERGY, 65: Status.NONPOSITIVE_ENERGY, 100: Status.COINCIDENT_HITS}
    expected |= {101: Status.COLLINEAR_HITS, 200: Status.ENERGY_LOOKS_LIKE_MEV, 332: Status.TIMES_TOO_COARSE}
    after, bad = reconstruct(p, t, e, method=method, backend=backend), list(expected)
    assert after.status[bad].tolist() == list(expected.values())
    assert all(np.isnan(a[bad]).all() for a in (after.position_mm, after.time_ps, after.chi2, after.covariance_mm2))
    assert same(before, after, np.setdiff1d(np.arange(333), bad))


@pytest.mark.parametrize("method", METHODS)
def test_hit_order_does_not_matter(backend, reference, method):
    order = np.random.default_rng(0).permuted(np.tile([0, 1, 2], (len(reference), 1)), axis=1)
    shuffled = [array[np.arange(len(reference))[:, None], order] for array in reference.arrays]
    assert same(*(reconstruct(*arrays, method=method, backend=backend) for arrays in (reference.arrays, shuffled)))


@pytest.mark.parametrize("offset", [2**62 + 12345, -(2**62)])
def test_an_integer_clock_stays_exact(backend, reference, offset):
    p, t, e = reference.arrays
    e[5] = np.nan
    plain = reconstruct(p, t.round(), e, backend=backend)
    late = reconstruct(p, t.round().astype(np.int64) + offset, e, backend=backend)
    assert np.array_equal(plain.position_mm, late.position_mm, equal_nan=True)
    assert late.time_ps[5] == np.iinfo(np.int64).min
    assert np.abs(np.delete(late.time_ps, 5) - offset - np.delete(plain.time_ps, 5)).max() <= 0.501


def test_a_float_clock_serves_until_it_is_too_coarse(backend, reference):
    p, t, e = reference[:10].arrays
    plain = reconstruct(p, t, e, backend=backend)
    np.testing.assert_allclose(reconstruct(p, t + 1e13, e, backend=backend).position_mm, plain.position_mm, atol=0.1)
    assert reconstruct(p, t.astype("f4"), e, backend=backend).counts() == {"ok": 10}
    assert reconstruct(p, (t + 1e12).astype("f4"), e, backend=backend).counts() == {"times_too_coarse": 10}


def test_a_result_depends_on_nothing_but_its_event(backend, reference):
    many = [np.concatenate([array] * 4) for array in reference.arrays]
    whole = reconstruct(*many, backend=backend, threads=1)
    assert same(whole, reconstruct(*many, backend=backend, threads=3))
    assert same(whole, reconstruct(*map(np.asfortranarray, many), backend=backend))
    assert same(whole, reconstruct(many[0].astype(">f4"), many[1], many[2].astype("f4"), backend=backend))
    for n in (1, 15, 17, 129):
        assert same(whole, reconstruct(*reference[:n].arrays, backend=backend), slice(n))


def test_an_empty_batch(backend):
    found = reconstruct([], [], [], backend=backend)
    assert (found.position_mm.shape, found.covariance_mm2.shape, found.counts()) == ((0, 3), (0, 3, 3), {})


@pytest.mark.filterwarnings("ignore::trio_gpu.InputWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_good_status_always_comes_with_numbers(backend, method):
    rng = np.random.default_rng(6)
    p, t, e = (
        rng.normal(size=(2000, *s)) * 10 ** rng.uniform(-3, 12, (2000, *[1] * len(s))) for s in [(3, 3), (3,), (3,)]
    )
    found = despite(reconstruct, p, t, np.abs(e), method=method, backend=backend)
    has_vertex = np.isfinite(found.position_mm).all(axis=1) & np.isfinite(found.covariance_mm2).all(axis=(1, 2))
    assert np.array_equal(has_vertex, (found.status == 0) | (found.status >= Status.OUTSIDE_SCANNER))


def test_masked_values_are_missing(reference):
    p, t, e = reference[:2].arrays
    assert reconstruct(p, np.ma.array(t, mask=[[0, 1, 0], [0, 0, 0]]), e).status.tolist() == [Status.NOT_FINITE, 0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"positions_mm": np.zeros((2, 9))}, r"positions_mm must have the shape \(N, 3, 3\), not \(2, 9\)"),
        ({"times_ps": np.zeros((3, 3))}, "same number of events"),
        ({"times_ps": np.zeros(3)}, r"pass \[event\]"),
        ({"times_ps": [[1, 2, 3], [1, 2]]}, "rows differ"),
        ({"times_ps": np.full((2, 3), 2**63, np.uint64)}, "beyond int64"),
        ({"energies_kev": [["a"] * 3] * 2}, "real numbers"),
        ({"method": "best"}, "trio, treco, ereco"),
        ({"backend": "tpu"}, "auto, cuda, native, numpy"),
        ({"scanner": "nope"}, "not a preset"),
        ({"threads": 0}, "threads"),
        ({"iterations": -1}, "iterations"),
        ({"min_probability": 5}, "min_probability"),
    ],
)
def test_wrong_arguments_are_named(reference, change, words):
    arguments = dict(zip(("positions_mm", "times_ps", "energies_kev"), reference[:2].arrays, strict=True))
    with pytest.raises(InputError, match=words):
        reconstruct(**arguments | change)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p, t, e: (p, t / 1000, e), "look like ns or s"),
        (lambda p, t, e: (p, t * 1e-12, e), "look like ns or s"),
        (lambda p, t, e: (p, (t + 1e12).astype("f4").astype(float), e), "too coarse"),
        (lambda p, t, e: (p, t.round(-3), e), "steps of 1000 ps"),
        (lambda p, t, e: (p, t * 1000, e), "far more than any flight"),
        (lambda p, t, e: (p / 10, t, e), "unit of length"),
        (lambda p, t, e: (p, t, e * 1000), "in eV"),
    ],
)
def test_wrong_units_across_a_batch_are_refused(reference, spoil, words):
    with pytest.raises(RefusedError, match=words):
        reconstruct(*spoil(*reference.arrays))


def test_treco_needs_no_energies(backend, reference):
    positions, times, energies = reference[:200].arrays
    blind, seeing = (reconstruct(positions, times, e, method="treco", backend=backend) for e in (None, energies))
    np.testing.assert_array_equal(blind.position_mm, seeing.position_mm)
    assert np.array_equal(blind.status, seeing.status) and np.isnan(blind.chi2).all()
    energies[0, 1] = np.nan
    assert reconstruct(positions, times, energies, method="treco", backend=backend).status[0] == Status.NOT_FINITE
