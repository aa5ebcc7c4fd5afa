"""From photons to triples: the three of one decay, or three alone in a time window."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..fit.prompts import PROMPT_HIT
from ..values.account import Account
from ..values.events import TRUTH, Events, Kind
from ..values.hits import Hits, label
from ..values.vertices import NO_TIME
from .groups import cluster_starts, starts_of


def _truth(members: Hits) -> dict[str, np.ndarray]:
    """A triple's true vertex and decay are those that its three hits share."""
    known, truth = members.labels, {}
    shared = np.ones(len(members), bool)
    for name in ("true_decay", *TRUTH):
        if name in known:
            shared &= (known[name][:, 0] == known[name][:, 1]) & (known[name][:, 0] == known[name][:, 2])
    if TRUTH[0] in known:
        truth = {name: np.where(shared, known[name][:, 0].astype(float), np.nan) for name in TRUTH}
    if {"true_decay", "true_photons", "true_clean"} <= known.keys():
        photons, clean = known["true_photons"][:, 0], known["true_clean"].all(axis=1)
        kinds = {
            Kind.ACCIDENTAL: ~shared,
            Kind.INTRINSIC: photons == 0,
            Kind.TWO_PHOTON: photons < 3,
            Kind.SCATTERED: ~clean,
        }
        truth["true_kind"] = np.select(list(kinds.values()), list(map(int, kinds)), int(Kind.TRUE)).astype(np.uint8)
    if "true_decay" in known:
        truth["true_decay"] = np.where(shared, known["true_decay"][:, 0], -1)
    return truth


def events_of(hits: Hits, rows: np.ndarray) -> Events:
    """The triples whose hits are in the (N, 3) `rows`."""
    members = hits[rows]
    times = members.time_ps
    if "fraction_ps" in members.labels:
        times = np.where(times == NO_TIME, np.nan, times + members.labels["fraction_ps"].astype(float))
    labels = {}
    if "run" in members.labels:
        labels["run_id"] = members.labels["run"][:, 0].astype(np.int64)
    if "event" in members.labels:
        labels["event_id"] = members.labels["event"][:, 0].copy()
    labels |= {name: members.labels[name][:, 0].copy() for name in PROMPT_HIT if name in members.labels}
    step = members.labels["step_ps"].max(axis=1) if "step_ps" in members.labels else None
    return Events(members.position_mm, times, members.energy_kev, labels | _truth(members), step)


def _count_others(what: str, sizes: np.ndarray, rows: np.ndarray, account: Account) -> None:
    for words, which in (("one hit", sizes == 1), ("two hits", sizes == 2), ("more than three hits", sizes > 3)):
        account.leave_out(f"{what} with {words}", rows[which].sum())


def _sizes(hits: Hits, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's hits, and the rows that they stand for."""
    sizes = np.diff(starts, append=len(hits))
    return sizes, np.add.reduceat(hits.labels["rows"], starts) if "rows" in hits.labels else sizes


def triples_by_id(blocks: Iterable[Hits], account: Account) -> Iterator[Events]:
    for hits in filter(len, blocks):
        starts = starts_of(hits.labels["decay"])
        sizes, rows = _sizes(hits, starts)
        _count_others("decays", sizes, rows, account)
        members, rows = starts[sizes == 3, None] + np.arange(3), rows[sizes == 3]
        mixed = np.zeros(len(members), bool)
        for name in TRUTH if TRUTH[0] in hits.labels else ():
            with np.errstate(invalid="ignore"):
                mixed |= np.ptp(label(hits, name)[members], axis=1) > 1e-3
        account.leave_out("one event id but different true vertices (see --ids)", rows[mixed].sum())
        account.rows_used += int(rows[~mixed].sum())
        yield events_of(hits, members[~mixed])


def isolated_triples(clusters: Iterable[Hits], window: float, account: Account) -> Iterator[Events]:
    """A triple is three hits within the window, with no other hit within a window of them. No block cuts a cluster."""
    for hits in clusters:
        starts = cluster_starts(hits, window)
        sizes, rows = _sizes(hits, starts)
        _count_others("windows", sizes, rows, account)
        firsts, rows = starts[sizes == 3], rows[sizes == 3]
        close = hits.time_ps[firsts + 2] - hits.time_ps[firsts] <= window
        account.leave_out("three hits spread over more than the window", rows[~close].sum())
        account.rows_used += int(rows[close].sum())
        yield events_of(hits, firsts[close, None] + np.arange(3))
