"""Samples of the triples before and after the selection, gathered for its picture."""

from pathlib import Path

import numpy as np

from ..coincidences.sorter import Sorted, window_candidates
from ..fit.selection import completed
from ..fit.solver import Fit
from ..plots.selection import Measures, measures, selection_figure
from ..values.account import Account
from ..values.events import Events
from ..values.selection import Selection
from ..values.vertices import Status, Vertices
from .image_output import save_png

_ENOUGH = 200_000


def _count(sample: list[Measures]) -> int:
    return sum(each.shape[1] for each in sample)


class SelectionPicture:
    def __init__(self, fit: Fit) -> None:
        self._fit, self._windowed = fit, False
        self._before: list[Measures] = [np.empty((3, 0))]
        self._after: list[Measures] = [np.empty((3, 0))]

    def _measured(self, events: Events) -> Measures:
        return measures(events, self._fit.plain("trio", events.arrays).chi2)

    def see_singles(self, found: Sorted, selection: Selection | None) -> None:
        self._windowed = True
        if _count(self._before) < _ENOUGH:
            window_ps = completed(selection or Selection(), self._fit.scanner).window_ps or 0
            self._before.append(
                self._measured(window_candidates(found.piece.hits[found.piece.own][:_ENOUGH], window_ps))
            )

    def see_triples(self, events: Events, found: Vertices) -> None:
        if not self._windowed and _count(self._before) < _ENOUGH:
            self._before.append(self._measured(events))
        if _count(self._after) < _ENOUGH:
            self._after.append(self._measured(events[found.status == Status.OK]))

    def save(self, path: Path, account: Account) -> None:
        totals = account.triples + account.rejected.total(), account.statuses["ok"]
        samples = np.concatenate(self._before, axis=1), np.concatenate(self._after, axis=1)
        save_png(selection_figure(*samples, totals, self._fit.scanner), path)
