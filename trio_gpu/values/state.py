"""What a step of the chain carries from one block to the next, so that it can be stored and taken up again.

A step names those attributes in `KEPT`. They hold numbers, text, arrays and hits, lists and dicts of them, or other
steps. No array among them is ever changed in place, so a state shares its arrays with the step that it came from.

Open acquisitions are stored under these names. Renaming one needs a new format version, and a migration. A name that a
stored state lacks keeps its first value.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from .hits import Hits, from_columns, join_hits

State = dict[str, Any]
_MOST_JOINED = 32_768  # rows


class Backlog(list):
    """Stretches of hits, or of an array's rows, that wait in order. Neighbours may be joined at any time."""

    @property
    def rows(self) -> int:
        return sum(map(len, self))

    def joined(self) -> Any:
        if len(self) > 1:
            self[:] = [join_hits(self) if isinstance(self[0], Hits) else np.concatenate(self)]
        return self[0]

    def taken(self) -> Any:
        """All of it, which leaves it empty."""
        self.joined()
        return self.pop()


def mapped(value: Any, of_array: Callable[[np.ndarray], Any]) -> Any:
    """A copy of the lists and dicts, with each array replaced."""
    if hasattr(value, "KEPT"):
        return state_of(value)
    if isinstance(value, Hits):
        return from_columns(mapped(value.columns(), of_array))
    if isinstance(value, dict):
        return {name: mapped(each, of_array) for name, each in value.items()}
    if isinstance(value, list):
        return type(value)(mapped(each, of_array) for each in value)
    return of_array(value) if isinstance(value, np.ndarray) else value


def state_of(step: Any) -> State:
    return {name.lstrip("_"): mapped(getattr(step, name), lambda array: array) for name in step.KEPT}


def restore(step: Any, state: State) -> None:
    """Into a step that was made with the same options."""
    for name in (name for name in step.KEPT if name.lstrip("_") in state):
        now, value = getattr(step, name), state[name.lstrip("_")]
        if hasattr(now, "KEPT"):
            restore(now, value)
        elif isinstance(now, list) and now and hasattr(now[0], "KEPT"):
            for each, its_state in zip(now, value, strict=True):
                restore(each, its_state)
        else:
            value = mapped(value, lambda array: array)
            setattr(step, name, type(now)(value) if isinstance(now, Counter | Backlog) else value)


def _compact(value: Any) -> None:
    """Joins each backlog's short stretches, so that any row is copied only a few times however short they come."""
    if isinstance(value, Backlog):
        stretches: list[Any] = []
        for each in value:
            while stretches and len(stretches[-1]) <= min(2 * len(each), _MOST_JOINED - len(each)):
                each = Backlog([stretches.pop(), each]).joined()
            stretches.append(each)
        value[:] = stretches
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            _compact(each)


def settled(step: Any) -> State:
    """The step's state, once it holds no view of a block that has gone by."""
    state = state_of(step)
    _compact(state)
    state = mapped(state, lambda array: array if array.base is None else array.copy())
    restore(step, state)
    return state
