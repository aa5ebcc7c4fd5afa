"""`python scripts/kills.py` does the same with a hundred kills."""

import kills
import pytest


@pytest.mark.slow
def test_kills_lose_and_double_nothing():
    assert kills.with_kills(15, seed=1)[0]


@pytest.mark.slow
def test_a_full_disk_loses_and_doubles_nothing():
    is_whole, refusals = kills.with_full_disk(seed=1)
    assert is_whole and refusals >= 3
