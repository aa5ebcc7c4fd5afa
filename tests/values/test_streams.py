"""Keyed random numbers."""

import numpy as np
import pytest
from scipy import stats

from trio_gpu.values.streams import Streams, streams_for

N = 200_000


def test_the_generator_is_splitmix64():
    def output(state, number):
        word = (state + (number + 1) * 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        return word ^ word >> 31

    assert streams_for(0).state.tolist() == [0xE220A8397B1DCDAF]  # its well-known first output from a state of 0
    assert Streams(np.array([77], np.uint64)).split(np.arange(9)).state.tolist() == [output(77, k) for k in range(9)]


@pytest.mark.parametrize(
    "keys", [np.arange(N), np.arange(N) << 32, np.arange(N, dtype="f4")], ids=["low", "high", "f4"]
)
def test_draws_have_their_distributions_and_are_independent(keys):
    streams = streams_for("test", keys)
    uniforms, normals, directions = streams.uniforms("a", 3), streams.normals("b", 3), streams.directions("c")
    assert uniforms.min() > 0 and uniforms.max() < 1
    np.testing.assert_allclose(np.linalg.norm(directions, axis=0), 1, atol=1e-6)
    made_even = [*uniforms, *stats.norm.cdf(normals), *(directions + 1) / 2, stats.expon.cdf(streams.exponential("d"))]
    assert min(stats.kstest(each, "uniform").pvalue for each in made_even) > 1e-7
    correlations = np.corrcoef([*made_even, np.roll(uniforms[0], 1)])
    assert np.abs(correlations - np.eye(len(correlations))).max() < 6 / N**0.5


def test_an_item_s_draws_do_not_depend_on_the_others():
    some = np.random.default_rng(0).permutation(1000)[:37]
    assert np.array_equal(
        streams_for(5, some).normals("a", 3), streams_for(5, np.arange(1000)).normals("a", 3)[:, some]
    )
